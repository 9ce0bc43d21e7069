//! Three replicas under steady load, of which one misbehaves. No query may fail.

use std::time::Duration;

use super::relays;
use crate::doubles::relay::{Fault, Relay};
use crate::support::load::under_load;
use crate::support::{CONTROL, Gateway, Protocol, wait_until};

/// Something that happens to one replica.
type Event = Box<dyn Fn(&Gateway, &Relay)>;

/// Puts one replica through each fault. `upstream` is the configuration without its servers, and
/// `expected` is the alias of Thorne.
pub(crate) fn check_every_fault(relays: &[Relay; 3], upstream: &str, expected: &str) {
    let servers: Vec<String> = relays.iter().map(|relay| relay.address.to_string()).collect();
    let upstream = format!("{upstream}\nservers = {servers:?}\ntry_timeout = \"400ms\"");
    let mut events: Vec<Event> = Vec::new();
    for fault in Fault::ALL {
        events.push(Box::new(move |_, relay| relay.set(fault)));
    }
    events.push(Box::new(|_, relay| relay.forget_connections()));
    events.push(Box::new(|_, relay| {
        for fault in [Fault::Closes, Fault::None].repeat(10) {
            relay.set(fault);
            // This is the rhythm of the flapping, not a wait for something to happen.
            std::thread::sleep(Duration::from_millis(15));
        }
    }));
    events.push(Box::new(|gateway, relay| {
        gateway.ctl(&["drain", "far", &relay.address.to_string(), "--wait"]);
    }));
    let mut queries = 0;
    for (number, event) in events.iter().enumerate() {
        // Each event gets a new gateway, which has not yet learnt to avoid any replica.
        let gateway = Gateway::start(&(Gateway::routed(&[("far", &upstream)]) + CONTROL));
        let relay = &relays[number % 3];
        let before = relay.searches();
        queries += under_load(&gateway.listeners(), expected, || {
            wait_until("the replica gets queries", || relay.searches() > before);
            event(&gateway, relay);
        });
        relay.set(Fault::None);
    }
    println!("{queries} queries, none failed");
}

fn check_protocol(protocol: Protocol) {
    let (_double, relays) = relays(protocol);
    check_every_fault(&relays, &format!("protocol = \"{protocol}\""), "far4");
}

#[test]
fn no_query_fails_whatever_one_ccso_replica_does() {
    check_protocol(Protocol::Ccso);
}

#[test]
fn no_query_fails_whatever_one_snqp_replica_does() {
    check_protocol(Protocol::Snqp);
}

#[test]
fn no_query_fails_whatever_one_cnrp_replica_does() {
    check_protocol(Protocol::Cnrp);
}
