//! Servers that are known by name.

use super::{replicas, spread, upstream};
use crate::doubles::dns::{DnsServer, RecordData};
use crate::support::Protocol::{Ccso, Snqp};
use crate::support::{Gateway, LISTENERS, PEOPLE, assert_contains, wait_until};

fn address(text: &str) -> RecordData {
    RecordData::Address(text.parse().unwrap())
}

#[test]
fn traffic_follows_a_changed_record_and_survives_an_outage() {
    let doubles = replicas::<2>(Ccso);
    let zone = |at: usize| {
        let service = RecordData::Service(0, 1, doubles[at].address.port(), "host.example.test");
        Some(vec![("_ph._tcp.example.test", service), ("host.example.test", address("127.0.0.1"))])
    };
    let dns = DnsServer::start(zone(0));
    let gateway = Gateway::start(
        &(dns.dns_config()
            + &Gateway::routed(&[(
                "far",
                &upstream(Ccso, &[&"{ srv = \"_ph._tcp.example.test\" }"], ""),
            )])),
    );
    assert_eq!(spread(&gateway, &doubles, 4), [4, 0]);
    dns.set(zone(1));
    wait_until("traffic has moved", || spread(&gateway, &doubles, 4) == [0, 4]);
    assert!(!gateway.get("/metrics").contains(&doubles[0].address.to_string()));
    dns.set(None);
    wait_until("a lookup has failed", || gateway.metric("dns_failures_total", &[]) > 0.0);
    assert!(gateway.reload(&gateway.config().replace("servers = [{", "retries = 1\nservers = [{")));
    assert_eq!(spread(&gateway, &doubles, 4), [0, 4]);
}

#[test]
fn every_address_of_a_name_is_a_server_and_srv_priorities_hold() {
    let doubles = replicas::<3>(Ccso);
    let service = |priority, weight, at: usize| {
        (
            "_ph._tcp.example.test",
            RecordData::Service(priority, weight, doubles[at].address.port(), "one.example.test"),
        )
    };
    let both = |v4| [("two.example.test", address(v4)), ("two.example.test", address("::1"))];
    let zone = |v4| {
        Some(
            [
                service(1, 3, 0),
                service(1, 1, 1),
                service(2, 9, 2),
                ("one.example.test", address("127.0.0.1")),
            ]
            .into_iter()
            .chain(both(v4))
            .collect(),
        )
    };
    let dns = DnsServer::start(zone("127.0.0.1"));
    let start = |server: &str, rest| {
        Gateway::start(
            &(dns.dns_config() + &Gateway::routed(&[("far", &upstream(Ccso, &[&server], rest))])),
        )
    };
    assert_eq!(
        spread(
            &start("{ srv = \"_ph._tcp.example.test\" }", "balance = \"round-robin\""),
            &doubles,
            20
        ),
        [15, 5, 0]
    );
    let port = doubles[0].address.port();
    let gateway = start(&format!("two.example.test:{port}"), "health = false");
    for v4 in ["127.0.0.1", "127.0.0.2"] {
        dns.set(zone(v4));
        wait_until(v4, || {
            gateway.servers("address") == [format!("{v4}:{port}"), format!("[::1]:{port}")]
        });
    }
    dns.set(Some(vec![
        ("two.example.test", RecordData::Failure),
        ("two.example.test", address("::1")),
    ]));
    wait_until("half a lookup has failed", || gateway.metric("dns_failures_total", &[]) > 0.0);
    assert_eq!(gateway.servers("address").len(), 2);
}

#[test]
fn the_hosts_file_comes_first_and_an_unresolvable_upstream_stops_nothing_else() {
    let [double] = replicas(Ccso);
    let dns = DnsServer::start(Some(Vec::new()));
    let listed = upstream(Ccso, &[&format!("ph.example.test:{}", double.address.port())], "");
    let routed = Gateway::routed(&[
        ("far", &listed),
        ("lost", &upstream(Snqp, &[&"lost.example.test"], "")),
    ]);
    let config = format!("{LISTENERS}{PEOPLE}{}hosts = \"hosts\"\n{routed}", dns.dns_config());
    let gateway = Gateway::run(
        Gateway::folder(&config).with("hosts", b"# Jos\xe9's\n127.0.0.1 other PH.example.test\n"),
    );
    for _ in 0..2 {
        let answer = gateway.find(Snqp, "thorne");
        assert_eq!(answer.aliases(), "far4");
        assert_contains(answer.fault("653"), "Cannot resolve lost.example.test (no such name)");
        assert!(gateway.reload(&config));
    }
}

#[test]
fn a_name_stands_for_one_host_whatever_the_search_list_holds() {
    let zone = |near| {
        Some(vec![
            ("ph_1.near.test", near),
            ("ph_1.far.test", address("127.0.0.9")),
            ("ph_1.far.test", address("::1")),
        ])
    };
    let dns = DnsServer::start(zone(address("127.0.0.1")));
    let search = "search = [\"none.test\", \"near.test\", \"far.test\"]\n";
    let routed = Gateway::routed(&[("far", &upstream(Ccso, &[&"ph_1:1"], "health = false"))]);
    let gateway = Gateway::start(&(dns.dns_config() + search + &routed));
    wait_until("it is resolved", || !gateway.servers("address").is_empty());
    assert_eq!(gateway.servers("address"), ["127.0.0.1:1"]);
    dns.set(zone(RecordData::Failure));
    wait_until("a lookup has failed", || gateway.metric("dns_failures_total", &[]) > 0.0);
    assert_eq!(gateway.servers("address"), ["127.0.0.1:1"]);
}

#[test]
fn a_withdrawn_srv_target_goes_even_while_another_cannot_be_looked_up() {
    let service = |target| ("_ph._tcp.example.test", RecordData::Service(0, 1, 1, target));
    let both = [("one.test", address("127.0.0.1")), ("two.test", address("127.0.0.2"))];
    let dns = DnsServer::start(Some([[service("one.test"), service("two.test")], both].concat()));
    let server = upstream(Ccso, &[&"{ srv = \"_ph._tcp.example.test\" }"], "health = false");
    let gateway = Gateway::start(&(dns.dns_config() + &Gateway::routed(&[("far", &server)])));
    wait_until("both are known", || gateway.servers("address").len() == 2);
    dns.set(Some(vec![service("one.test"), ("one.test", RecordData::Failure)]));
    wait_until("one is left", || gateway.servers("address") == ["127.0.0.1:1"]);
    dns.set(Some(vec![service("")]));
    wait_until("none is left", || gateway.servers("address").is_empty());
    assert_contains(gateway.find(Snqp, "thorne").fault("653"), "the service is not offered");
}
