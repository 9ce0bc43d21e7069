//! What operators rely on: balancing, health, DNS, TLS, reloads, limits and monitoring.

mod balancing;
mod control;
mod dns;
pub(crate) mod failover;
mod half_working;
mod health;
mod includes;
mod lifecycle;
mod limits;
mod logs;
mod maintenance;
mod monitoring;
mod outages;
mod pools;
mod proxies;
mod reload;
mod tls;

use std::fmt::Display;

use crate::doubles::Double;
use crate::doubles::relay::Relay;
use crate::support::{Gateway, Protocol, people};

fn replicas<const N: usize>(protocol: Protocol) -> [Double; N] {
    std::array::from_fn(|_| Double::of(protocol, people("far")))
}

/// Starts one double, and relays in front of it that stand for replicas.
fn relays<const N: usize>(protocol: Protocol) -> (Double, [Relay; N]) {
    let double = Double::of(protocol, people("far"));
    let name = protocol.of(["snqp", "ccso", "cnrp"]);
    let relays = std::array::from_fn(|_| Relay::start(double.address, name, "thorne"));
    (double, relays)
}

/// Returns an upstream's configuration. Each server is an address or an inline table.
fn upstream(protocol: Protocol, servers: &[&dyn Display], rest: &str) -> String {
    let entry = |server: &&dyn Display| match server.to_string() {
        table if table.starts_with('{') => table,
        address => format!("\"{address}\""),
    };
    format!(
        "protocol = \"{protocol}\"\nservers = [{}]\n{rest}",
        servers.iter().map(entry).collect::<Vec<_>>().join(", ")
    )
}

fn over(protocol: Protocol, servers: &[&dyn Display], rest: &str) -> Gateway {
    Gateway::over(&[("far", &upstream(protocol, servers, rest))])
}

/// Makes that many searches, each of which must succeed, and returns how many each double got.
#[track_caller]
fn spread<const N: usize>(gateway: &Gateway, doubles: &[Double; N], count: usize) -> [usize; N] {
    let before = doubles.each_ref().map(|double| double.searches().len());
    for _ in 0..count {
        assert_eq!(gateway.find(Protocol::Ccso, "thorne").complete(), "far4");
    }
    std::array::from_fn(|at| doubles[at].searches().len() - before[at])
}
