//! Servers that pass their checks, or that work for some requests, and fail others.

use super::{over, relays, replicas, spread, upstream};
use crate::doubles::relay::Fault;
use crate::doubles::{Behavior, ClosedPort, Double};
use crate::support::Protocol::{Ccso, Snqp};
use crate::support::{
    Gateway, LISTENERS, PEOPLE, Protocol, assert_contains, client, people, wait_until,
};

#[test]
fn a_replica_that_answers_every_query_with_an_error_is_passed_over_and_ejected() {
    for protocol in Protocol::ALL {
        let (_double, [broken, good]) = relays(protocol);
        broken.set(Fault::Errors);
        let gateway = over(protocol, &[&broken.address, &good.address], "eject.time = \"1h\"");
        for _ in 0..12 {
            assert_eq!(gateway.find(Ccso, "thorne").complete(), "far4");
        }
        assert_eq!(gateway.servers("state"), ["ejected", "up"], "{protocol}");
        assert_eq!(broken.searches(), 3, "{protocol}");
    }
}

#[test]
fn an_error_that_every_replica_gives_is_the_answer_and_counts_against_none() {
    let doubles = replicas::<2>(Ccso);
    let gateway = over(Ccso, &[&doubles[0].address, &doubles[1].address], "");
    for (reply, searches_each) in [("500:Odd query.\n", 2), ("502:Too many matches.\n", 1)] {
        let searches = || doubles[0].searches().len() + doubles[1].searches().len();
        let before = searches();
        for double in &doubles {
            double.set(Behavior::Reply(reply.into()));
        }
        for _ in 0..8 {
            assert_contains(gateway.find(Snqp, "thorne").fault("660"), &reply[4..12]);
        }
        assert_eq!(searches() - before, 8 * searches_each);
    }
    assert_eq!(gateway.servers("failures"), [0, 0]);
}

#[test]
fn a_replica_that_hangs_on_every_other_query_is_ejected() {
    let (_double, [flaky, good]) = relays(Ccso);
    flaky.set(Fault::DropsSearches(2));
    let rules = "timeout = \"300ms\"\neject.time = \"1h\"";
    let gateway = over(Ccso, &[&flaky.address, &good.address], rules);
    wait_until("it is ejected", || {
        gateway.find(Ccso, "thorne");
        gateway.servers("state")[0] == "ejected"
    });
    assert!(flaky.searches() <= 10, "{}", flaky.searches());
}

#[test]
fn the_backup_stays_through_slow_queries_while_the_primary_is_down() {
    let (_double, [primary, backup]) = relays(Ccso);
    primary.set(Fault::Silent);
    let entry = format!("{{ address = \"{}\", backup = true }}", backup.address);
    let rules = "timeout = \"400ms\"\nhealth = { interval = \"50ms\" }\neject.time = \"1h\"";
    let gateway = over(Ccso, &[&primary.address, &entry], rules);
    wait_until("the primary is down", || gateway.servers("state") == ["down", "up"]);
    backup.set(Fault::DropsSearches(1));
    for _ in 0..3 {
        gateway.find(Ccso, "thorne").fault("475");
    }
    backup.set(Fault::None);
    assert_eq!(gateway.servers("state"), ["down", "up"]);
    assert_eq!(gateway.find(Ccso, "thorne").complete(), "far4");
}

#[test]
fn an_ejected_server_is_preferred_to_one_that_is_down() {
    for when_down in ["try", "fail"] {
        let (_double, [first, second]) = relays(Ccso);
        second.set(Fault::Errors);
        let rules = format!(
            "health = {{ interval = \"50ms\" }}\neject.time = \"1h\"\nwhen_down = \"{when_down}\""
        );
        let gateway = over(Ccso, &[&first.address, &second.address], &rules);
        wait_until("it is ejected", || {
            gateway.find(Ccso, "thorne");
            gateway.servers("state")[1] == "ejected"
        });
        first.set(Fault::Silent);
        second.set(Fault::None);
        wait_until("the other is down", || gateway.servers("state") == ["down", "ejected"]);
        assert_eq!(gateway.find(Ccso, "thorne").complete(), "far4");
    }
}

#[test]
fn after_a_firewall_forgets_the_pool_one_query_times_out() {
    let (double, [relay]) = relays(Snqp);
    let gateway = over(Snqp, &[&relay.address], "timeout = \"2s\"\nhealth = false");
    double.set(Behavior::Hang);
    let mut conns: Vec<_> = (0..8).map(|_| gateway.connect(Ccso)).collect();
    for conn in &mut conns {
        conn.send("query thorne\n");
    }
    wait_until("the pool has eight connections", || double.searches().len() == 8);
    double.set(Behavior::Normal);
    for conn in &mut conns {
        assert_eq!(conn.answer(Ccso).complete(), "far4");
    }
    relay.forget_connections();
    assert_contains(gateway.find(Ccso, "thorne").fault("475"), "Timed out");
    for _ in 0..8 {
        assert_eq!(gateway.find(Ccso, "thorne").complete(), "far4");
    }
}

#[test]
fn queries_wait_for_the_connections_that_a_capped_server_takes() {
    for protocol in Protocol::ALL {
        let (double, [relay]) = relays(protocol);
        relay.set(Fault::Capped(4));
        let gateway = over(protocol, &[&relay.address], "timeout = \"30s\"");
        double.set(Behavior::Hang);
        let mut conns: Vec<_> = (0..100).map(|_| gateway.connect(Ccso)).collect();
        for conn in &mut conns {
            conn.send("query thorne\n");
        }
        wait_until("the rest wait", || gateway.metric("pool_waiting_requests", &[]) >= 96.0);
        assert_eq!(gateway.metric("pool_limit_reduced", &[]), 1.0);
        double.set(Behavior::Normal);
        for conn in &mut conns {
            assert_eq!(conn.answer(Ccso).complete(), "far4", "{protocol}");
        }
        assert_eq!(gateway.servers("failures"), [0]);
        relay.set(Fault::None);
        wait_until("the limit rises", || {
            gateway.find(Ccso, "thorne");
            gateway.servers("connection_limit")[0].as_u64() > Some(6)
        });
    }
}

#[test]
fn queries_that_were_stopped_still_count_against_connections() {
    for protocol in Protocol::ALL {
        let doubles = replicas::<1>(protocol);
        let rules = "connections = 2\ntimeout = \"1h\"\nhealth = false";
        let gateway = over(protocol, &[&doubles[0].address], rules);
        spread(&gateway, &doubles, 1);
        doubles[0].set(Behavior::Hang);
        let mut conn = gateway.connect(Snqp);
        for round in 1..=20 {
            conn.send(client::name_request(Snqp, "thorne"));
            wait_until("the query is sent or queued", || {
                doubles[0].searches().len() > round || gateway.servers("waiting")[0] == 1
            });
            conn.send("stop\r\n").until("251 ");
        }
        assert_eq!((doubles[0].searches().len(), doubles[0].accepted()), (3, 2), "{protocol}");
        doubles[0].set(Behavior::Normal);
        assert_eq!(gateway.find(Ccso, "varga").complete(), "far1 far2 far3");
    }
}

#[test]
fn a_server_gets_no_query_until_it_is_checked_while_another_has_been() {
    let (_double, [hung, good, added]) = relays(Ccso);
    hung.set(Fault::Silent);
    added.set(Fault::Silent);
    let rules = "timeout = \"1h\"\nhealth = { timeout = \"1h\" }";
    let gateway = over(Ccso, &[&hung.address, &good.address], rules);
    let grown =
        gateway.config().replace("servers = [", &format!("servers = [\"{}\", ", added.address));
    assert!(gateway.reload(&grown));
    assert_eq!(gateway.servers("state"), ["unchecked", "unchecked", "up"]);
    for _ in 0..10 {
        assert_eq!(gateway.find(Ccso, "thorne").complete(), "far4");
    }
}

#[test]
fn running_out_of_descriptors_counts_against_no_server() {
    let doubles = replicas::<2>(Ccso);
    let rules = "health = { interval = \"20ms\" }\nlifetime = \"10ms\"\neject.after = 1";
    let far = upstream(Ccso, &[&doubles[0].address, &doubles[1].address], rules);
    let config = format!("{LISTENERS}{PEOPLE}{}", Gateway::routed(&[("far", &far)]));
    let gateway = Gateway::run_after("ulimit -n 40", Gateway::folder(&config));
    let mut conn = gateway.connect(Ccso);
    assert_eq!(conn.send("query thorne\n").answer(Ccso).complete(), "far4");
    let idle_conns: Vec<_> = (0..60).map(|_| gateway.connect(Ccso)).collect();
    let mut failed = 0;
    wait_until("queries fail", || {
        let answer = conn.send("query thorne\n").answer(Ccso);
        if !answer.faults.is_empty() {
            assert_contains(answer.fault("475"), "The gateway cannot open a connection");
            failed += 1;
        }
        failed == 10
    });
    drop(idle_conns);
    assert_eq!(gateway.servers("failures"), [0, 0]);
    assert!(!gateway.log().contains("server ejected") && !gateway.log().contains("is down"));
}

#[test]
fn a_health_query_must_find_a_record_at_each_server() {
    for protocol in Protocol::ALL {
        let empty = Double::of(protocol, people("far")[..3].to_vec());
        let doubles = [empty, Double::of(protocol, people("far"))];
        let rules = "health = { query = 'Name = \"Thorne Wen\"' }\ncache = { ttl = \"1h\" }";
        let gateway = over(protocol, &[&doubles[0].address, &doubles[1].address], rules);
        wait_until("it is down", || gateway.servers("state") == ["down", "up"]);
        assert_eq!(gateway.servers("last_error")[0], "The health query found no record");
        assert_eq!(gateway.find(Ccso, "thorne").complete(), "far4");
    }
    let far = upstream(Ccso, &[&ClosedPort::new().address], "health.query = 'Nmae = \"x\"'");
    let config = format!("{LISTENERS}{PEOPLE}{}", Gateway::routed(&[("far", &far)]));
    assert_contains(&Gateway::folder(&config).run(&["check"]).stderr, "\"Nmae\" not found");
}

#[test]
fn a_server_that_lacks_the_health_querys_record_is_no_fallback() {
    let empty = Double::of(Ccso, people("far")[..3].to_vec());
    let (_double, [good]) = relays(Ccso);
    let rules = "connections = 1\nhealth.query = 'Alias = \"nobody\" or Alias = \"far4\"'";
    let gateway = over(Ccso, &[&empty.address, &good.address], rules);
    wait_until("it is down", || gateway.servers("state") == ["down", "up"]);
    good.set(Fault::Closes);
    gateway.find(Ccso, "thorne").fault("475");
}

#[test]
fn a_slow_answer_is_still_used_if_the_server_after_try_timeout_fails() {
    for fault in [Fault::Errors, Fault::Closes, Fault::Silent] {
        let (double, [slow, other]) = relays(Ccso);
        let backup = format!("{{ address = \"{}\", backup = true }}", other.address);
        let rules = "try_timeout = \"50ms\"\ntimeout = \"1h\"\nhealth = false";
        let gateway = over(Ccso, &[&slow.address, &backup], rules);
        gateway.find(Ccso, "varga").complete();
        other.set(fault);
        double.set(Behavior::Hang);
        let before = (other.peers().len(), gateway.servers("failures")[0].clone());
        let mut conn = gateway.connect(Ccso);
        conn.send("query thorne\n");
        wait_until("the other has been asked", || {
            other.peers().len() > before.0 || other.connections() > 0
        });
        double.set(Behavior::Normal);
        assert_eq!(conn.answer(Ccso).complete(), "far4", "{fault:?}");
        assert_eq!(gateway.servers("failures")[0], before.1);
    }
}

#[test]
fn a_request_that_times_out_after_its_client_has_left_counts_as_a_failure() {
    let doubles = replicas::<1>(Ccso);
    let gateway = over(Ccso, &[&doubles[0].address], "timeout = \"2s\"");
    doubles[0].set(Behavior::Hang);
    let mut conn = gateway.connect(Snqp);
    conn.send(client::name_request(Snqp, "thorne"));
    wait_until("it is sent", || doubles[0].searches().len() == 1);
    conn.send("stop\r\n").until("251 ");
    wait_until("it is counted", || gateway.servers("failures") == [1]);
}
