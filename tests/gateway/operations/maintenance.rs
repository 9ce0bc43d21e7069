//! Taking a server out through the configuration, and bringing one back.

use std::net::SocketAddr;

use super::{over, relays, replicas, spread};
use crate::doubles::relay::Fault;
use crate::support::Protocol::{Ccso, Snqp};
use crate::support::{Gateway, assert_contains, wait_until};

fn source_of_thorne(gateway: &Gateway) -> String {
    gateway.find(Snqp, "thorne").values("source")[0].to_owned()
}

#[test]
fn weight_zero_takes_a_server_out_and_changes_neither_source_nor_primary() {
    let doubles = replicas::<2>(Ccso);
    let first = format!("{{ address = \"{}\", weight = 0 }}", doubles[0].address);
    let gateway = over(Ccso, &[&first, &doubles[1].address], "health = false");
    assert_eq!(spread(&gateway, &doubles, 10), [0, 10]);
    assert_eq!(gateway.servers("state"), ["drained", "up"]);
    assert_eq!(source_of_thorne(&gateway), format!("{}/alias=far4", doubles[0].location()));
    let mut conn = gateway.connect(Ccso);
    conn.send("login far4\n");
    wait_until("the login is at the first", || gateway.servers("logins") == [1, 0]);
}

#[test]
fn location_and_primary_can_be_stated() {
    let doubles = replicas::<2>(Ccso);
    let rules = format!("location = \"ph.example.edu\"\nprimary = \"{}\"", doubles[1].address);
    let gateway = over(Ccso, &[&doubles[0].address, &doubles[1].address], &rules);
    assert_eq!(source_of_thorne(&gateway), "ccso://ph.example.edu:105/alias=far4");
    let mut conn = gateway.connect(Ccso);
    conn.send("login far4\n");
    wait_until("the login is at the primary", || gateway.servers("logins") == [0, 1]);
    assert!(!gateway.reload(&gateway.config().replace("primary = \"127.0.0.1", "primary = \"ph9")));
    assert_contains(&gateway.log(), "the address of one of `servers`");
}

#[test]
fn a_server_that_returns_starts_slowly() {
    let (_double, [returning, steady]) = relays(Ccso);
    returning.set(Fault::Closes);
    let rules = "slow_start = \"1h\"\nhealth = { interval = \"20ms\" }";
    let gateway = over(Ccso, &[&returning.address, &steady.address], rules);
    wait_until("it is down", || gateway.servers("state") == ["down", "up"]);
    returning.set(Fault::None);
    wait_until("it is up", || gateway.servers("state") == ["up", "up"]);
    let search = || {
        for _ in 0..100 {
            assert_eq!(gateway.find(Ccso, "thorne").complete(), "far4");
        }
    };
    search();
    assert!(returning.searches() < 20, "{}", returning.searches());
    assert!(gateway.reload(&gateway.config().replace("\"1h\"", "\"1ms\"")));
    search();
    assert!(returning.searches() > 35, "{}", returning.searches());
}

/// Reports whether the loopback socket with these ports has its keepalive timer running.
pub(super) fn has_keepalive(local: SocketAddr, remote: SocketAddr) -> bool {
    let [local, remote] = [local, remote].map(|address| format!(":{:04X}", address.port()));
    std::fs::read_to_string("/proc/net/tcp").unwrap().lines().any(|line| {
        let columns: Vec<&str> = line.split_whitespace().collect();
        // The sixth column is the kind of timer and its hundredths of a second.
        let ticks = columns[5].strip_prefix("02:").map(|hex| u64::from_str_radix(hex, 16).unwrap());
        columns[1].ends_with(&local)
            && columns[2].ends_with(&remote)
            && ticks.is_some_and(|ticks| ticks <= 3000)
    })
}

#[test]
fn upstream_connections_come_from_the_source_address_and_all_have_keepalive() {
    let (_double, [relay]) = relays(Snqp);
    let gateway = over(Snqp, &[&relay.address], "source_address = [\"::1\", \"127.0.0.9\"]");
    let mut conn = gateway.connect(Ccso);
    assert_eq!(conn.send("query thorne\n").answer(Ccso).complete(), "far4");
    let peer = relay.peers()[0];
    assert_eq!(peer.ip().to_string(), "127.0.0.9");
    let client = conn.0.get_ref().local_addr().unwrap();
    wait_until("both have keepalive", || {
        has_keepalive(peer, relay.address) && has_keepalive(gateway.address(Ccso), client)
    });
}
