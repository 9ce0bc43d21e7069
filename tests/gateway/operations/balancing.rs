//! Which server gets a request, and what happens when it fails there.

use super::{over, replicas, spread};
use crate::doubles::{Behavior, ClosedPort};
use crate::support::Protocol::Ccso;
use crate::support::load::under_load;
use crate::support::{Gateway, Protocol, wait_until};

#[test]
fn round_robin_follows_the_weights() {
    for protocol in Protocol::ALL {
        let doubles = replicas::<2>(protocol);
        let heavy = format!("{{ address = \"{}\", weight = 3 }}", doubles[0].address);
        let gateway = over(protocol, &[&heavy, &doubles[1].address], "balance = \"round-robin\"");
        assert_eq!(spread(&gateway, &doubles, 40), [30, 10]);
    }
}

#[test]
fn least_requests_passes_over_a_server_that_is_busy() {
    let doubles = replicas::<2>(Ccso);
    let gateway =
        over(Ccso, &[&doubles[0].address, &doubles[1].address], "timeout = \"1h\"\nhealth = false");
    assert_eq!(spread(&gateway, &doubles, 10), [5, 5]);
    doubles[1].set(Behavior::Hang);
    let mut stuck = gateway.connect(Ccso);
    stuck.send("query varga\nquery varga\n");
    wait_until("a search is stuck", || doubles[1].searches().len() == 6);
    assert_eq!(spread(&gateway, &doubles, 10), [10, 0]);
}

#[test]
fn latency_balancing_avoids_a_server_that_was_slow() {
    let doubles = replicas::<2>(Ccso);
    let gateway = over(
        Ccso,
        &[&doubles[0].address, &doubles[1].address],
        "balance = \"latency\"\ntimeout = \"1h\"",
    );
    doubles[1].set(Behavior::Hang);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for _ in (0..500).take_while(|_| doubles[1].searches().is_empty()) {
                gateway.find(Ccso, "x*x");
            }
        });
        wait_until("a search is stuck", || !doubles[1].searches().is_empty());
        // The slowness itself, not a wait for something to happen.
        std::thread::sleep(std::time::Duration::from_secs(2));
        doubles[1].set(Behavior::Normal);
    });
    assert_eq!(spread(&gateway, &doubles, 20), [20, 0]);
}

#[test]
fn hashing_keeps_a_query_on_one_server_and_moves_only_those_of_a_lost_one() {
    let doubles = replicas::<3>(Ccso);
    let gateway = over(
        Ccso,
        &[&doubles[0].address, &doubles[1].address, &doubles[2].address],
        "balance = \"hash\"",
    );
    let round = || {
        let before = doubles.each_ref().map(|double| double.searches().len());
        for n in 0..60 {
            assert_eq!(gateway.find(Ccso, &format!("name{n}")).complete(), "");
        }
        [0, 1, 2].map(|at| doubles[at].searches().split_off(before[at]))
    };
    let first = round();
    assert!(first.iter().all(|searches| searches.len() > 4), "{first:?}");
    assert_eq!(round(), first);
    assert!(
        gateway.reload(&gateway.config().replace(&format!(", \"{}\"", doubles[2].address), ""))
    );
    let after = round();
    assert!(
        after[2].is_empty()
            && (0..2).all(|at| first[at].iter().all(|search| after[at].contains(search)))
    );
}

#[test]
fn a_backup_is_used_only_while_no_other_server_is() {
    let doubles = replicas::<2>(Ccso);
    let backup = format!("{{ address = \"{}\", backup = true }}", doubles[0].address);
    let gateway = over(Ccso, &[&backup, &doubles[1].address], "");
    assert_eq!(spread(&gateway, &doubles, 10), [0, 10]);
    doubles[1].set(Behavior::CutAt("200:Ok"));
    // The first query that is cut short is sent again, since its connection was a reused one.
    let [backup, primary] = spread(&gateway, &doubles, 10);
    assert!(backup == 10 && (3..=4).contains(&primary), "{backup} {primary}");
}

#[test]
fn a_read_is_retried_on_another_replica_without_duplicates() {
    for protocol in Protocol::ALL {
        let doubles = replicas::<2>(protocol);
        let port = ClosedPort::new();
        let busy = protocol.of([
            "420 Busy\r\n",
            "475:Try later.\n",
            "HTTP/1.1 503 Busy\r\nContent-Length: 0\r\n\r\n",
        ]);
        for behavior in [Behavior::CutAt("science"), Behavior::Reply(busy.into())] {
            doubles[0].set(behavior);
            let gateway = over(
                protocol,
                &[&port.address, &doubles[0].address, &doubles[1].address],
                "health = false",
            );
            for _ in 0..6 {
                assert_eq!(gateway.find(Ccso, "varga").complete(), "far1 far2 far3");
            }
            assert!(
                gateway.metric("server_failures_total", &[&doubles[0].address.to_string()]) > 0.0
            );
        }
    }
}

#[test]
fn a_hedge_answers_for_a_server_that_hangs() {
    for protocol in Protocol::ALL {
        let doubles = replicas::<2>(protocol);
        doubles[0].set(Behavior::StallAt("science"));
        let gateway = over(
            protocol,
            &[&doubles[0].address, &doubles[1].address],
            "hedge = \"20ms\"\ntimeout = \"1h\"",
        );
        for _ in 0..6 {
            assert_eq!(gateway.find(Ccso, "varga").complete(), "far1 far2 far3");
        }
        assert!(gateway.metric("upstream_retries_total", &["hedge"]) > 0.0);
        assert!(gateway.servers("failures")[0].as_u64() > Some(0));
    }
}

#[test]
fn a_thousand_failures_cause_retries_only_within_the_budget() {
    let doubles = replicas::<3>(Ccso);
    for double in &doubles {
        double.set(Behavior::CutAt("200:Ok"));
    }
    let gateway = over(
        Ccso,
        &[&doubles[0].address, &doubles[1].address, &doubles[2].address],
        "retry_budget = 10",
    );
    let mut conns: Vec<_> = (0..100).map(|_| gateway.connect(Ccso)).collect();
    for conn in &mut conns {
        conn.send("query thorne\n".repeat(10));
    }
    for conn in &mut conns {
        for _ in 0..10 {
            conn.answer(Ccso).fault("475");
        }
    }
    let sent: usize = doubles.iter().map(|double| double.searches().len()).sum();
    // A query is also sent again if it meets one of the few connections that a check left open.
    let checked_connections = 12;
    assert!((1100..=1000 + 100 + 100 + checked_connections).contains(&sent), "{sent}");
    assert!(gateway.metric("upstream_retries_total", &["denied"]) > 800.0);
}

#[test]
fn killing_one_of_two_replicas_under_load_fails_no_query() {
    for protocol in Protocol::ALL {
        let mut doomed = Gateway::origin();
        let other = Gateway::origin();
        let gateway = over(protocol, &[&doomed.address(protocol), &other.address(protocol)], "");
        let queries = under_load(&gateway.listeners(), "file4", || doomed.process.kill().unwrap());
        println!("{protocol}: {queries} queries, none failed");
        assert!(gateway.servers("requests")[0].as_u64() > Some(10));
        assert_ne!(gateway.servers("state")[0], "up");
    }
}
