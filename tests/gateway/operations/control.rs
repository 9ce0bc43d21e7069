//! The control socket and `nomengate ctl`.

use std::os::unix::fs::PermissionsExt;

use serde_json::Value;

use super::{relays, replicas, spread, upstream};
use crate::doubles::{Behavior, Double};
use crate::support::Protocol::{Ccso, Snqp};
use crate::support::{
    CONTROL, Gateway, Output, Successor, assert_contains, binary, nomengate, wait_until,
};

fn controlled(doubles: &[Double; 2], rest: &str) -> Gateway {
    let far = upstream(Ccso, &[&doubles[0].address, &doubles[1].address], rest);
    let server = format!("{CONTROL}pid_file = \"pid\"\nwatch = false\n");
    Gateway::start(&(Gateway::routed(&[("far", &far)]) + &server))
}

#[test]
fn the_socket_is_its_owners_and_is_found_in_three_ways() {
    let doubles = replicas(Ccso);
    let mut gateway = controlled(&doubles, "");
    let socket = gateway.folder.path("control");
    assert_eq!(socket.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let table = gateway.ctl(&["status"]);
    let row = table.lines().find(|line| line.contains(&doubles[1].address.to_string())).unwrap();
    assert_eq!(row.split_whitespace().step_by(2).take(2).collect::<Vec<_>>(), ["far", "up"]);
    let json =
        nomengate(&["ctl", "--socket", socket.to_str().unwrap(), "status", "--format", "json"]);
    assert_eq!(serde_json::from_str::<Value>(&json.stdout).unwrap()["pid"], gateway.process.id());
    let config = gateway.folder.path("gateway.toml");
    let level = Output::of(binary().env("NOMENGATE_CONFIG", config).args(["ctl", "log-level"]));
    assert_eq!(level.stdout, "info\n");

    assert_contains(&gateway.folder.run(&["run"]).stderr, "another process is serving it");
    gateway.ctl(&["status"]);
    gateway.signal("TERM");
    gateway.process.wait().unwrap();
    assert!(!socket.exists());
    assert_contains(&gateway.try_ctl(&["status"]).stderr, "must be running");
}

#[test]
fn a_drain_outlives_a_reload_and_an_upgrade() {
    let doubles = replicas(Ccso);
    let gateway = controlled(&doubles, "");
    let _successor = Successor(gateway.folder.path("pid"));
    let address = doubles[0].address.to_string();
    assert_eq!(gateway.ctl(&["drain", "far", &address]), format!("far {address}: drained\n"));
    assert!(gateway.reload(&gateway.config().replace("servers =", "connections = 9\nservers =")));
    assert_eq!(spread(&gateway, &doubles, 6), [0, 6]);
    let mut old_conn = gateway.connect(Ccso);
    old_conn.send("query thorne\n").answer(Ccso);
    gateway.signal("USR2");
    wait_until("it is upgraded", || gateway.log().contains("upgraded"));
    wait_until("the successor answers", || gateway.status()["pid"] != gateway.process.id());
    assert_eq!(spread(&gateway, &doubles, 6), [0, 6]);
    assert_eq!(gateway.servers("state"), ["drained", "up"]);
    assert_eq!(gateway.metric("server_state", &[&address, "drained"]), 1.0);
    assert_eq!(gateway.metric("upstream_servers_up", &[]), 1.0);

    assert_contains(
        &gateway.try_ctl(&["drain", "far", "127.0.0.1"]).stderr,
        "no server of far is up",
    );
    assert_contains(gateway.find(Ccso, "thorne").fault("475"), "Every server is drained");
    wait_until("the old process knows too", || {
        old_conn.send("query thorne\n").answer(Ccso).raw.contains("Every server is drained")
    });
    gateway.ctl(&["enable", "far", &format!("ccso://{address}")]);
    assert!(spread(&gateway, &doubles, 6).iter().all(|count| *count > 0));
    for (arguments, message) in
        [(["drain", "fra", "x"], "did you mean `far`"), (["enable", "far", "x"], &address)]
    {
        let output = gateway.try_ctl(&arguments);
        assert_eq!(output.status, 1);
        assert_contains(&output.stderr, message);
    }
}

#[test]
fn a_drain_can_wait_for_the_queries_in_flight() {
    let doubles = replicas(Ccso);
    let gateway = controlled(&doubles, "timeout = \"1h\"");
    let [address, other] = doubles.each_ref().map(|double| double.address.to_string());
    gateway.ctl(&["drain", "far", &other]);
    doubles[0].set(Behavior::Hang);
    let mut conn = gateway.connect(Ccso);
    conn.send("query thorne\n");
    wait_until("it is in flight", || doubles[0].searches().len() == 1);
    let output = gateway.try_ctl(&["drain", "far", &address, "--wait", "--timeout", "100ms"]);
    assert_eq!(output.status, 1);
    assert_contains(&output.stderr, "still has requests");
    doubles[0].set(Behavior::Normal);
    assert_contains(&gateway.ctl(&["drain", "far", &address, "--wait"]), "idle");
    assert_eq!(conn.answer(Ccso).complete(), "far4");
}

#[test]
fn a_refused_reload_prints_its_problems_and_keeps_the_log_level() {
    let doubles = replicas(Ccso);
    let gateway = controlled(&doubles, "");
    let config = gateway.config();
    assert_eq!(gateway.ctl(&["log-level", "debug"]), "debug\n");
    for (broken, problem) in
        [("balanse = 1\nservers =", "did you mean `balance`"), ("servers", "not valid TOML")]
    {
        gateway.replace("gateway.toml", config.replace("servers =", broken));
        let output = gateway.try_ctl(&["reload"]);
        assert_eq!(output.status, 1);
        assert_contains(&output.stderr, problem);
        assert_contains(&gateway.ctl(&["status"]), problem);
    }
    gateway.replace("gateway.toml", &config);
    assert_eq!(gateway.ctl(&["reload"]), "reloaded\n");
    assert_eq!(gateway.status()["log_level"], "debug");
    gateway.replace(
        "gateway.toml",
        config.replace("\"control\"", "\"moved\"") + "[log]\nlevel = \"warn\"",
    );
    gateway.signal("HUP");
    wait_until("the socket has moved", || !gateway.folder.path("control").exists());
    assert_eq!(gateway.ctl(&["log-level"]), "warn\n");
}

#[test]
fn purge_empties_the_cache_reconnect_replaces_the_pool_and_sessions_lists_clients() {
    let (_double, [relay]) = relays(Snqp);
    let far = upstream(Snqp, &[&relay.address], "cache = { ttl = \"1h\" }\nhealth = false");
    let gateway = Gateway::start(&(Gateway::routed(&[("far", &far)]) + CONTROL));
    let mut conn = gateway.connect(Ccso);
    let mut search_thrice = || {
        for _ in 0..3 {
            assert_eq!(conn.send("query thorne\n").answer(Ccso).complete(), "far4");
        }
        (relay.searches(), relay.peers().len())
    };
    assert_eq!(search_thrice(), (1, 1));
    assert_eq!(gateway.ctl(&["purge"]), "far: cache purged\n");
    assert_eq!(gateway.metric("cache_bytes", &[]), 0.0);
    assert_eq!(search_thrice(), (2, 1));
    gateway.ctl(&["reconnect", "far"]);
    wait_until("the old connection is closed", || relay.connections() == 0);
    gateway.ctl(&["purge", "far"]);
    assert_eq!(search_thrice(), (3, 2));

    let client = conn.0.get_ref().local_addr().unwrap().to_string();
    assert_contains(&gateway.ctl(&["sessions"]), &client);
    let sessions: Value =
        serde_json::from_str(&gateway.ctl(&["sessions", "--format", "json"])).unwrap();
    assert_eq!(
        (&sessions[0]["client"], &sessions[0]["queries"]),
        (&client.as_str().into(), &9.into())
    );
    drop(conn);
    wait_until("it is gone", || !gateway.ctl(&["sessions"]).contains(&client));
}
