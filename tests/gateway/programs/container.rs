//! The gateway as process 1 of a PID namespace, as it is in a container.

use std::process::Command;

use super::succeed;
use crate::support::Protocol::Ccso;
use crate::support::{Gateway, LISTENERS, PEOPLE, binary, wait_until};

#[test]
fn process_one_outlives_its_upgrades_and_passes_signals_on() {
    let folder =
        Gateway::folder(&format!("{LISTENERS}{PEOPLE}{}", Gateway::routed(&[Gateway::FILE])));
    let mut command = Command::new("unshare");
    command.args(["--map-root-user", "--pid", "--kill-child"]).arg(binary().get_program());
    let mut gateway =
        Gateway::spawn(command.args(["run", "--config"]).arg(folder.path("gateway.toml")), folder);
    assert_eq!(gateway.status()["pid"], 1);
    let parent = gateway.process.id();
    let process_one = succeed(Command::new("pgrep").args(["-P", &parent.to_string()]));
    let signal = |name: &str| succeed(Command::new("kill").args(["-s", name, process_one.trim()]));
    for upgrades in 1..=2 {
        signal("USR2");
        wait_until("the old process has drained", || {
            gateway.log().matches("draining").count() == upgrades
        });
        assert_ne!(gateway.status()["pid"], 1);
        assert_eq!(gateway.find(Ccso, "thorne").complete(), "file4");
    }
    signal("HUP");
    wait_until("the newest process has reloaded", || gateway.status()["reload"]["succeeded"] == 1);
    signal("TERM");
    wait_until("all have ended", || gateway.process.try_wait().unwrap().is_some());
    assert!(gateway.process.wait().unwrap().success());
    assert_eq!(gateway.log().matches("draining").count(), 3);
}
