//! Changing a running gateway.

use std::net::TcpStream;
use std::os::unix::fs::symlink;

use super::{over, replicas, spread};
use crate::doubles::{Behavior, ClosedPort};
use crate::support::Protocol::{Ccso, Snqp};
use crate::support::load::under_load;
use crate::support::{Folder, Gateway, LISTENERS, PEOPLE, assert_contains, people, wait_until};

#[test]
fn a_reload_reaches_an_open_connection_at_its_next_request() {
    let [double] = replicas(Ccso);
    let port = ClosedPort::new();
    let gateway = Gateway::origin();
    let mut conn = gateway.connect(Ccso);
    assert_eq!(conn.send("query thorne\n").answer(Ccso).complete(), "file4");
    let routed = Gateway::routed(&[("far", &double.upstream()), ("dead", &port.upstream(Snqp))]);
    assert!(
        gateway
            .reload(&format!("{LISTENERS}{}{routed}", PEOPLE.replace("\"Notes\"", "\"Nickname\"")))
    );
    let answer = conn.send("query thorne\n").answer(Ccso);
    assert_eq!((answer.values("nickname"), answer.faults.len()), (vec!["Wendy"], 1));
}

#[test]
fn an_invalid_file_leaves_the_old_state_and_says_so_everywhere() {
    let gateway = Gateway::origin();
    let good = gateway.config();
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let clash = format!(
        "{good}[[listener]]\nprotocol = \"ccso\"\nlisten = \"{}\"\n",
        taken.local_addr().unwrap()
    );
    let renamed = |config: &str| config.replace("[admin]", "[server]\nname = \"renamed\"\n[admin]");
    for (bad, cause) in [
        (good.replace("path", "paht"), "unknown key `paht`"),
        (good.replace("people.json", "absent.json"), "absent.json"),
        (clash, "cannot listen"),
    ] {
        assert!(!gateway.reload(&renamed(&bad)));
        assert_eq!(gateway.find(Snqp, "thorne").complete(), "file4");
        assert_eq!(gateway.status()["name"], "nomengate");
        assert_contains(gateway.status()["reload"]["error"].as_str().unwrap(), cause);
        assert_contains(&gateway.log(), cause);
        assert_eq!(gateway.metric("config_last_reload_successful", &[]), 0.0);
    }
    assert!(gateway.reload(&good));
    assert_eq!(gateway.metric("config_last_reload_successful", &[]), 1.0);
}

#[test]
fn listeners_come_and_go() {
    let gateway = Gateway::origin();
    let before = gateway.config();
    let kept = gateway.address(Ccso);
    assert!(gateway.reload(&format!(
        "[[listener]]\nname = \"extra\"\nprotocol = \"ccso\"\nlisten = \"127.0.0.1:0\"\n{before}"
    )));
    let address = gateway.address("extra");
    let mut conn = gateway.connect("extra");
    assert_eq!(conn.send("query thorne\n").answer(Ccso).complete(), "file4");
    assert!(gateway.reload(&before));
    assert_contains(&conn.rest_text(), "475:Shutting down");
    wait_until("the port is closed", || TcpStream::connect(address).is_err());
    assert_eq!(gateway.address(Ccso), kept);
}

#[test]
fn changed_files_are_picked_up_without_a_signal() {
    let gateway = Gateway::origin();
    gateway.replace("people.json", "[{\"alias\": \"new");
    wait_until("the damage is reported", || gateway.status()["reload"]["ok"] == false);
    assert_eq!(gateway.find(Ccso, "thorne").complete(), "file4");
    std::fs::write(
        gateway.folder.path("people.json"),
        serde_json::to_string(&people("new")).unwrap(),
    )
    .unwrap();
    wait_until("the data is new", || gateway.find(Ccso, "thorne").complete() == "new4");
    gateway.replace("gateway.toml", format!("[server]\nname = \"renamed\"\n{}", gateway.config()));
    wait_until("the name is new", || gateway.status()["name"] == "renamed");
}

#[test]
fn each_kubernetes_style_swap_applies() {
    let publish = |folder: &Folder, version: &str| {
        let config = format!(
            "[server]\nname = \"{version}\"\n{LISTENERS}{PEOPLE}{}",
            Gateway::routed(&[Gateway::FILE])
        );
        std::fs::create_dir(folder.path(version)).unwrap();
        std::fs::write(folder.path(version).join("gateway.toml"), config).unwrap();
        symlink(version, folder.path("..data_tmp")).unwrap();
        std::fs::rename(folder.path("..data_tmp"), folder.path("..data")).unwrap();
    };
    let folder = Folder::new().with("people.json", "[]");
    publish(&folder, "v1");
    symlink("..data/gateway.toml", folder.path("gateway.toml")).unwrap();
    let gateway = Gateway::run(folder);
    for (old, new) in [("v1", "v2"), ("v2", "v3")] {
        publish(&gateway.folder, new);
        std::fs::remove_dir_all(gateway.folder.path(old)).unwrap();
        wait_until(new, || gateway.status()["name"] == new);
    }
}

#[test]
fn an_ejected_server_stays_ejected_and_pools_survive() {
    let doubles = replicas::<3>(Snqp);
    doubles[0].set(Behavior::CutAt("250 "));
    let gateway = over(
        Snqp,
        &[&doubles[0].address, &doubles[1].address],
        "health = false\neject = { after = 1, time = \"1h\" }",
    );
    spread(&gateway, &doubles, 4);
    let config = gateway.config();
    let connections = doubles[1].accepted();
    let grown = config.replace("servers = [", &format!("servers = [\"{}\", ", doubles[2].address));
    for (config, expected) in [(config, [0, 6, 0]), (grown, [0, 3, 3])] {
        assert!(gateway.reload(&config));
        // An added server gets no query until the gateway has found that it answers.
        wait_until("the queries are shared out", || spread(&gateway, &doubles, 6) == expected);
        assert_eq!(doubles[1].accepted(), connections);
    }
}

#[test]
fn a_hundred_reloads_under_load_fail_no_query() {
    let origin = Gateway::origin();
    let versions = crate::support::Protocol::ALL.map(|protocol| {
        format!(
            "[server]\nwatch = false\n{LISTENERS}{PEOPLE}{}",
            Gateway::routed(&[("far", &origin.upstream(protocol))])
        )
    });
    let gateway = Gateway::run(Gateway::folder(&versions[2]));
    let reloads = || {
        for config in versions.iter().cycle().take(100) {
            assert!(gateway.reload(config));
        }
    };
    println!("{} queries, none failed", under_load(&gateway.listeners(), "file4", reloads));
    assert_eq!(gateway.metric("reloads_total", &["success"]), 100.0);
}
