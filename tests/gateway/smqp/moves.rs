//! A subscriber whose server goes silent, or is taken out, is moved or told BYE.

use crate::doubles::Double;
use crate::doubles::relay::{Fault, Relay};
use crate::support::smqp::{EMBEDDED, SMQP, Session, remote, route};
use crate::support::{CONTROL, Gateway, Protocol};

/// Returns a broker, two relays to it, and a gateway with a subscriber on the first relay.
fn subscribed() -> (Gateway, [Relay; 2], Gateway, Session) {
    let broker = Gateway::broker("/news", EMBEDDED);
    let relays = [(); 2].map(|()| Relay::start(broker.address(SMQP), SMQP, "PUB MESSAGE"));
    let servers = relays.each_ref().map(|relay| relay.address);
    let second = format!("\"{}\"", servers[1]);
    let far =
        remote("far", &servers, "health = { interval = \"50ms\" }\nconnect_timeout = \"500ms\"")
            .replace(&second, &format!("{{ address = {second}, backup = true }}"));
    let gateway = Gateway::smqp(&(far + &route("/*", "far") + CONTROL));
    let mut bob = gateway.log_in("bob");
    bob.play("SUB MESSAGE /news => 200…");
    (broker, relays, gateway, bob)
}

#[test]
fn a_subscriber_is_moved_from_a_server_that_is_silent_removed_or_drained() {
    for cause in ["silent", "removed", "weight", "drained"] {
        let (broker, [first, _second], gateway, mut bob) = subscribed();
        let entry = format!("\"{}\", ", first.address);
        let weightless = format!("{{ address = \"{}\", weight = 0 }}, ", first.address);
        match cause {
            "silent" => first.set(Fault::Silent),
            "removed" => assert!(gateway.reload(&gateway.config().replace(&entry, ""))),
            "weight" => assert!(gateway.reload(&gateway.config().replace(&entry, &weightless))),
            _ => drop(gateway.ctl(&["drain", "far", &first.address.to_string(), "--wait"])),
        }
        first.forget_connections();
        broker.log_in("ann").publish("/news", "", cause);
        assert_eq!(bob.receive().text(), cause);
    }
}

#[test]
fn a_subscriber_that_no_server_takes_is_told_bye() {
    let (_broker, relays, _gateway, mut bob) = subscribed();
    for relay in &relays {
        relay.set(Fault::Silent);
    }
    assert_eq!(bob.0.rest_text(), "NOTIFY SERVER BYE\r\n\r\n");
}

#[test]
fn an_idle_subscriber_is_told_bye_when_a_reload_gives_its_topic_to_another_upstream() {
    let (_broker, _relays, gateway, mut bob) = subscribed();
    let renamed =
        gateway.config().replace("upstream.far", "upstream.new").replace("\"far\"", "\"new\"");
    assert!(gateway.reload(&renamed));
    assert_eq!(bob.0.rest_text(), "NOTIFY SERVER BYE\r\n\r\n");
}

#[test]
fn a_server_that_greets_and_then_fails_the_login_is_passed_over() {
    let broken = Double::start(Protocol::Ccso, |conn| {
        conn.send("SMQP/1.0 Ready.\r\n")?;
        conn.line()?;
        conn.send("503 Service unavailable\r\n")
    });
    let broker = Gateway::broker("/news", EMBEDDED);
    let far = remote("far", &[broken.address, broker.address(SMQP)], "health = false");
    let gateway = Gateway::smqp(&(far + &route("/*", "far")));
    for _ in 0..4 {
        gateway.log_in("ann").publish("/news", "", "x");
    }
    assert!(broken.accepted() > 0);
}
