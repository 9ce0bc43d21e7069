//! The settings of an upstream's servers: which there are, and how they are pooled and checked.

use std::net::IpAddr;
use std::time::Duration;

use super::reader::{Item, Table};
use super::{Address, ClientTls, tls};
use crate::ir::Protocol;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Cluster {
    /// Replicas of each other. The first gives the upstream its location.
    pub servers: Vec<Replica>,
    pub balance: Balance,
    pub pool: Pooling,
    pub tls: Option<ClientTls>,
    /// `None` leaves health to the failures of real requests.
    pub health: Option<HealthChecks>,
    pub ejection: Ejection,
    /// Whether to try the servers anyway when all are down.
    pub try_when_down: bool,
    /// The most other servers that one read may be sent to.
    pub retries: usize,
    /// Retries and hedges, as a percentage of requests.
    pub retry_budget: usize,
    pub hedge: Option<Duration>,
    /// The most connections that belong to one client each.
    pub max_pinned: usize,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Replica {
    pub address: Address,
    /// The host is the name of SRV records, which give the ports, weights and priorities.
    pub srv: bool,
    pub weight: u32,
    pub backup: bool,
    /// Set when the host is an IP address, or has been looked up once and for all.
    pub ip: Option<IpAddr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Balance {
    RoundRobin,
    LeastRequests,
    Latency,
    Hash,
}

impl Balance {
    pub(crate) const NAMES: &[(&str, Self)] = &[
        ("round-robin", Self::RoundRobin),
        ("least-requests", Self::LeastRequests),
        ("latency", Self::Latency),
        ("hash", Self::Hash),
    ];
}

/// For each server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Pooling {
    pub connections: usize,
    pub pipeline: usize,
    pub queue: usize,
    pub connect_timeout: Duration,
    pub idle_timeout: Duration,
    pub lifetime: Duration,
    pub max_answer: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct HealthChecks {
    pub interval: Duration,
    pub timeout: Duration,
    pub fall: usize,
    pub rise: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ejection {
    /// Failures in a row.
    pub after: usize,
    /// Doubles with each ejection in a row.
    pub time: Duration,
    pub max_time: Duration,
}

const HEALTH: HealthChecks = HealthChecks {
    interval: Duration::from_secs(5),
    timeout: Duration::from_secs(2),
    fall: 2,
    rise: 2,
};

impl From<Address> for Replica {
    fn from(address: Address) -> Self {
        Self { ip: address.host.parse().ok(), address, srv: false, weight: 1, backup: false }
    }
}

impl Cluster {
    /// With every setting at its default.
    pub(crate) fn new(servers: Vec<Replica>) -> Self {
        let seconds = Duration::from_secs;
        Self {
            tls: servers.iter().any(|server| server.address.tls).then(ClientTls::default),
            servers,
            balance: Balance::LeastRequests,
            pool: Pooling {
                connections: 64,
                pipeline: 1,
                queue: 4096,
                connect_timeout: seconds(2),
                idle_timeout: seconds(60),
                lifetime: seconds(3600),
                max_answer: 32 << 20,
            },
            health: Some(HEALTH),
            ejection: Ejection { after: 3, time: seconds(5), max_time: seconds(120) },
            try_when_down: true,
            retries: 2,
            retry_budget: 20,
            hedge: None,
            max_pinned: 256,
        }
    }
}

pub(crate) fn read(table: &mut Table<'_>, protocol: Protocol) -> Cluster {
    let example = match protocol {
        Protocol::Cnrp => "\"http://127.0.0.1:1096/\"".to_owned(),
        _ => format!("\"127.0.0.1:{}\"", protocol.default_port()),
    };
    let listed = table.require("servers", &format!("[{example}]"));
    let mut servers: Vec<Replica> = Vec::new();
    for item in listed.iter().flat_map(Item::filled_list) {
        let Some(replica) = read_replica(&item, protocol, &example) else { continue };
        if servers.iter().any(|other| other.address == replica.address) {
            item.report(
                format!("{} is listed twice", replica.address),
                "to send it more, give it a weight",
            );
        } else if servers.iter().any(|other| other.address.tls != replica.address.tls) {
            item.report("some servers use TLS and some do not", "write the same scheme for all");
        }
        servers.push(replica);
    }
    let mut default = Cluster::new(servers);
    // A session has a connection of its own, so there is nothing to pool, repeat or hedge.
    if protocol == Protocol::Smqp {
        default.pool.connections = 16_384;
    } else {
        read_sharing(table, protocol, &mut default);
    }
    let mut eject = table.section("eject");
    Cluster {
        balance: table.choice("balance", Balance::NAMES).unwrap_or(default.balance),
        pool: read_pooling(table, default.pool),
        tls: table
            .get("tls")
            .map_or(default.tls.clone(), |item| tls::read_client(&item).or(default.tls.clone())),
        health: table.get("health").map_or(default.health, |item| read_health(&item)),
        ejection: Ejection {
            after: eject.count("after", 1..=1_000_000, default.ejection.after),
            time: eject.duration("time", default.ejection.time),
            max_time: eject.duration("max_time", default.ejection.max_time),
        },
        try_when_down: table.choice("when_down", &[("try", true), ("fail", false)]).unwrap_or(true),
        ..default
    }
}

fn read_replica(item: &Item<'_>, protocol: Protocol, example: &str) -> Option<Replica> {
    let address = |item: &Item<'_>| {
        item.parsed(&format!("an address such as {example}"), |text| Address::parse(text, protocol))
    };
    if !item.is_table() {
        return address(item).map(Replica::from);
    }
    let mut table = item.table()?;
    let backup = table.flag("backup", false);
    if let Some(srv) = table.get("srv") {
        return Some(Replica { srv: true, ip: None, backup, ..address(&srv)?.into() });
    }
    let weight = u32::try_from(table.count("weight", 1..=1000, 1)).ok()?;
    Some(Replica { weight, backup, ..address(&table.require("address", example)?)?.into() })
}

fn read_sharing(table: &mut Table<'_>, protocol: Protocol, cluster: &mut Cluster) {
    let pool = &mut cluster.pool;
    // LDAP could have several requests in flight too, but OpenLDAP keeps the place of only one paged search.
    if matches!(protocol, Protocol::Snqp | Protocol::Ccso) {
        pool.pipeline = table.count("pipeline", 1..=1024, pool.pipeline);
    } else if let Some(item) = table.get("pipeline").filter(|item| item.as_number() != Some(1)) {
        item.report(
            format!("{protocol} servers take one request at a time"),
            "`pipeline` is for SNQP and CCSO",
        );
    }
    pool.queue = table.count("queue", 0..=1_000_000, pool.queue);
    pool.idle_timeout = table.duration("idle_timeout", pool.idle_timeout);
    pool.lifetime = table.duration("lifetime", pool.lifetime);
    cluster.retries = table.count("retries", 0..=10, cluster.retries);
    cluster.retry_budget = table.count("retry_budget", 0..=100, cluster.retry_budget);
    cluster.hedge = table.get("hedge").and_then(|item| item.duration());
}

fn read_pooling(table: &mut Table<'_>, default: Pooling) -> Pooling {
    Pooling {
        connections: table.count("connections", 1..=100_000, default.connections),
        connect_timeout: table.duration("connect_timeout", default.connect_timeout),
        max_answer: table
            .get("max_answer")
            .and_then(|item| item.size(1 << 30))
            .unwrap_or(default.max_answer),
        ..default
    }
}

fn read_health(item: &Item<'_>) -> Option<HealthChecks> {
    if let Some(enabled) = item.as_flag() {
        return enabled.then_some(HEALTH);
    }
    let mut table = item.table()?;
    let interval = table.duration("interval", HEALTH.interval);
    Some(HealthChecks {
        interval,
        timeout: table.duration("timeout", interval.clamp(HEALTH.timeout / 4, HEALTH.timeout)),
        fall: table.count("fall", 1..=100, HEALTH.fall),
        rise: table.count("rise", 1..=100, HEALTH.rise),
    })
}
