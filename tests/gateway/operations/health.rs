//! Active checks and passive ejection.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::{over, replicas, spread};
use crate::doubles::{Behavior, ClosedPort, Double, qi};
use crate::support::Protocol::{Ccso, Snqp};
use crate::support::{Protocol, assert_contains, people, wait_until};

const QUICK: &str = "health = { interval = \"50ms\", timeout = \"1s\", fall = 2, rise = 2 }\n";

#[test]
fn a_server_that_accepts_but_does_not_speak_is_down() {
    for protocol in Protocol::ALL {
        let mute = Double::start(protocol, |conn| {
            loop {
                conn.line()?;
            }
        });
        let [good] = replicas(protocol);
        let gateway =
            over(protocol, &[&mute.address, &good.address], &format!("{QUICK}timeout = \"1h\""));
        wait_until("it is down", || gateway.servers("state") == ["down", "up"]);
        assert_eq!(spread(&gateway, &[good], 5), [5]);
        assert_eq!(gateway.metric("upstream_servers_up", &[]), 1.0);
    }
}

#[test]
fn a_server_falls_and_rises_with_its_checks() {
    let unwell = Arc::new(AtomicBool::new(false));
    let flag = Arc::clone(&unwell);
    let qi = qi::Qi { fields: qi::fields(), entries: people("far") };
    let flaky = Double::start(Ccso, move |conn| {
        loop {
            match conn.line()? {
                line if line == "status" && flag.load(Ordering::SeqCst) => {
                    conn.send("475:Rebuilding.\n")?
                }
                line if line.starts_with("query") => {
                    conn.answer(&line, qi.reply(&line).as_bytes())?
                }
                line => conn.send(qi.reply(&line))?,
            }
        }
    });
    let doubles = [flaky, Double::of(Ccso, people("far"))];
    let gateway = over(
        Ccso,
        &[&doubles[0].address, &doubles[1].address],
        &format!("{QUICK}balance = \"round-robin\""),
    );
    for (is_unwell, state, expected) in [(true, "down", [0, 10]), (false, "up", [5, 5])] {
        unwell.store(is_unwell, Ordering::SeqCst);
        wait_until(state, || gateway.servers("state")[0] == state);
        assert_eq!(spread(&gateway, &doubles, 10), expected);
    }
    assert_contains(&gateway.log(), "Rebuilding");
}

#[test]
fn a_server_that_fails_requests_is_ejected_and_later_tried_again() {
    let doubles = replicas::<2>(Ccso);
    doubles[0].set(Behavior::CutAt("200:Ok"));
    let rules = "health = false\neject = { after = 2, time = \"1500ms\" }";
    let gateway = over(Ccso, &[&doubles[0].address, &doubles[1].address], rules);
    spread(&gateway, &doubles, 6);
    assert_eq!(gateway.servers("state"), ["ejected", "up"]);
    assert_eq!(gateway.servers("failures")[0], 2);
    doubles[0].set(Behavior::Normal);
    wait_until("its time is up", || gateway.servers("state")[0] == "up");
    assert_eq!(spread(&gateway, &doubles, 10), [5, 5]);
}

#[test]
fn when_every_server_is_down_the_policy_decides() {
    for (policy, error) in [
        ("try", "Connection refused with"),
        ("fail", "Every server is down (Connection refused) with"),
    ] {
        let port = ClosedPort::new();
        let gateway = over(Ccso, &[&port.address], &format!("when_down = \"{policy}\""));
        wait_until("it is down", || gateway.servers("state") == ["down"]);
        assert!(gateway.find(Snqp, "varga").fault("653").starts_with(error));
        assert_eq!(gateway.get("/readyz"), "ok\n");
    }
}

#[test]
fn one_query_can_neither_eject_every_server_nor_show_up_in_the_log() {
    let doubles = replicas::<2>(Ccso);
    let gateway = over(
        Ccso,
        &[&doubles[0].address, &doubles[1].address],
        "when_down = \"fail\"\neject.time = \"1h\"",
    );
    for double in &doubles {
        double.set(Behavior::Reply("400:Cannot run secret\n".into()));
    }
    for _ in 0..6 {
        gateway.find(Ccso, "secret").fault("475");
    }
    for double in &doubles {
        double.set(Behavior::Normal);
    }
    spread(&gateway, &doubles, 2);
    assert!(!(gateway.log() + &gateway.get("/status")).contains("secret"));
}
