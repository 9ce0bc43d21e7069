//! The embedded store on a small file system of its own.

use std::process::Command;

use crate::smqp::capacity::fill;
use crate::support::smqp::{SMQP_LISTENER, broker, route};
use crate::support::{Gateway, binary, wait_long_until, wait_until};

fn broker_on_small_disk() -> Gateway {
    let folder = Gateway::folder(&format!(
        "[admin]\nlisten = \"127.0.0.1:0\"\n{SMQP_LISTENER}{}{}",
        broker("local", "/a /b", "path = \"disk/broker.db\""),
        route("/*", "local")
    ));
    std::fs::create_dir(folder.path("disk")).unwrap();
    let script = "mount -t tmpfs -o size=32m tmpfs disk && exec \"$0\" run --config gateway.toml";
    let mut command = Command::new("unshare");
    command.current_dir(folder.path("")).args(["--map-root-user", "--mount", "sh", "-c", script]);
    Gateway::spawn(command.arg(binary().get_program()), folder)
}

/// Fills the disk with messages that bob is owed, and returns their number.
fn fill_disk(gateway: &Gateway) -> usize {
    gateway.log_in("bob").play("SUB MESSAGE /a => 200…");
    let (count, refusal) = fill(&mut gateway.log_in("ann"), "/a", 50_000);
    assert!(count > 100 && refusal.starts_with("503 "), "{count} {refusal}");
    wait_until("it says so", || gateway.status()["upstreams"][0]["state"] == "full");
    count
}

fn await_room(gateway: &Gateway) {
    wait_long_until("there is room", || gateway.status()["upstreams"][0]["state"] == "up");
    gateway.log_in("ann").publish("/b", "", &"x".repeat(50_000));
}

#[test]
fn a_full_disk_is_emptied_by_acknowledging() {
    let gateway = broker_on_small_disk();
    let count = fill_disk(&gateway);
    let mut bob = gateway.log_in("bob");
    for _ in 0..count {
        assert_eq!(bob.receive().text().len(), 50_000);
    }
    await_room(&gateway);
}

#[test]
fn a_full_disk_is_emptied_by_removing() {
    let gateway = broker_on_small_disk();
    fill_disk(&gateway);
    gateway
        .log_in("ann")
        .play("REMOVE MESSAGE /a 1-100000 => 200…\nCOUNT MESSAGE /a => 200-OK|200 0");
    await_room(&gateway);
}
