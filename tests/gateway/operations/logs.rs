//! The log file, and the servers in the access log.

use std::process::Stdio;

use super::{relays, upstream};
use crate::doubles::relay::Fault;
use crate::support::Protocol::Ccso;
use crate::support::{Gateway, assert_contains, binary, wait_until};

#[test]
fn the_access_log_names_each_server_that_was_asked_with_its_time() {
    let (_double, [broken, good]) = relays(Ccso);
    broken.set(Fault::Errors);
    let backup = format!("{{ address = \"{}\", backup = true }}", good.address);
    let far = upstream(Ccso, &[&broken.address, &backup], "cache = { ttl = \"1h\" }");
    let log = "[log]\naccess = true\n";
    let gateway = Gateway::start(&(Gateway::routed(&[("far", &far)]) + log));
    for _ in 0..2 {
        assert_eq!(gateway.find(Ccso, "thorne").complete(), "far4");
    }
    wait_until("both are logged", || gateway.log().matches("servers=").count() == 2);
    let log = gateway.log();
    let lists: Vec<&str> =
        log.split("servers=\"").skip(1).map(|rest| rest.split('"').next().unwrap()).collect();
    let words: Vec<&str> = lists[0].split(' ').collect();
    assert_eq!(
        [words[0], words[2], words[3]],
        [&broken.address.to_string(), "failed,", &good.address.to_string()]
    );
    assert!(words[4].strip_suffix("ms").unwrap().parse::<f64>().is_ok());
    assert_eq!(lists[1], "");
}

#[test]
fn the_log_goes_to_its_file_which_usr1_reopens() {
    let gateway = Gateway::origin();
    gateway.signal("USR1");
    let config = gateway.config();
    assert!(!gateway.reload(&format!("[log]\nfile = \"absent/log\"\n{config}")));
    assert_contains(&gateway.log(), "cannot open the log file");
    let read = |name: &str| std::fs::read_to_string(gateway.folder.path(name)).unwrap_or_default();
    gateway.replace("gateway.toml", format!("[log]\nfile = \"log\"\naccess = true\n{config}"));
    wait_until("the file is in use", || read("log").contains("reloaded"));
    std::fs::rename(gateway.folder.path("log"), gateway.folder.path("log.1")).unwrap();
    gateway.signal("USR1");
    wait_until("it is reopened", || read("log").contains("log reopened"));
    assert_eq!(gateway.find(Ccso, "thorne").complete(), "file4");
    wait_until("the query is logged", || read("log").contains("outcome=complete"));
    assert!(!(read("log.1") + &gateway.log()).contains("outcome="));

    let mut second = binary();
    second.arg("run").env("NOMENGATE_CONFIG", gateway.folder.path("gateway.toml"));
    let mut second = second.stderr(Stdio::null()).spawn().unwrap();
    wait_until("a new process appends", || read("log").contains(" ready "));
    second.kill().unwrap();
    second.wait().unwrap();
    assert_contains(&read("log"), "log reopened");
}
