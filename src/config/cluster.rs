//! The keys for an upstream's servers: which there are, and how they are pooled and checked.

use std::net::IpAddr;
use std::time::Duration;

use super::address::Address;
use super::reader::{Item, Table};
use super::tls::{self, ClientTls};
use crate::ir::Protocol;

/// An upstream's servers, and how requests are spread over them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Cluster {
    /// The servers are replicas of each other.
    pub servers: Vec<ServerConfig>,
    /// The index of the server that takes logins and writes.
    pub primary: usize,
    /// The local addresses to connect from, at most one for each family.
    pub source_addresses: Vec<IpAddr>,
    pub balance: Balance,
    pub pool: PoolConfig,
    pub tls: Option<ClientTls>,
    /// The active health checks. With `None`, only the failures of real requests count.
    pub health: Option<HealthCheckConfig>,
    /// The condition of a search that each check makes, which must find a record.
    pub health_query: Option<String>,
    pub ejection: EjectionConfig,
    /// The time in which a server that returns works up to its full share of the requests.
    pub slow_start: Option<Duration>,
    /// Whether to try the servers anyway when all are down.
    pub try_when_down: bool,
    /// The maximum number of further servers that one read may be sent to.
    pub retries: usize,
    /// The limit on retries and hedges, as a percentage of requests.
    pub retry_budget: usize,
    /// The time after which an unanswered request is also sent to a second server.
    pub hedge: Option<Duration>,
    /// The time after which an unanswered request moves to another server.
    pub try_timeout: Option<Duration>,
    /// The maximum number of connections that are each dedicated to one client.
    pub max_pinned: usize,
}

/// One entry of `servers`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ServerConfig {
    pub address: Address,
    /// Whether the host names SRV records, which give the ports, weights and priorities.
    pub srv: bool,
    pub weight: u32,
    pub backup: bool,
    /// This is set if the host is an IP address, or has been resolved once and is not to be looked
    /// up again.
    pub ip: Option<IpAddr>,
}

/// The load-balancing policy that picks a server for each request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Balance {
    RoundRobin,
    LeastRequests,
    Latency,
    Hash,
}

impl Balance {
    /// The name of each policy in the configuration and in `/status`.
    pub(crate) const NAMES: &[(&str, Self)] = &[
        ("round-robin", Self::RoundRobin),
        ("least-requests", Self::LeastRequests),
        ("latency", Self::Latency),
        ("hash", Self::Hash),
    ];
}

/// The limits of a connection pool. Each server has a pool of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PoolConfig {
    /// The maximum number of open connections.
    pub connections: usize,
    /// The maximum number of requests in flight on one connection.
    pub pipeline: usize,
    /// Whether quick requests are pipelined in batches, which is so unless `pipeline` is set.
    pub may_batch: bool,
    /// The maximum number of requests that wait for a connection.
    pub queue: usize,
    pub connect_timeout: Duration,
    pub idle_timeout: Duration,
    pub lifetime: Duration,
    /// The size in bytes at which a reply is cut off.
    pub max_answer: usize,
}

/// The schedule and thresholds of active health checks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct HealthCheckConfig {
    pub interval: Duration,
    pub timeout: Duration,
    /// The number of consecutive failed checks that marks a server down.
    pub fall: usize,
    /// The number of consecutive passed checks that marks it up again.
    pub rise: usize,
}

/// When a server that fails real requests is taken out of rotation, and for how long.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct EjectionConfig {
    /// The number of consecutive failures that ejects a server.
    pub after: usize,
    /// The share of its recent requests that a server may fail, if that is at least `after` of them.
    pub percent: usize,
    /// The length of the first ejection. It doubles with each consecutive one, up to `max_time`.
    pub time: Duration,
    pub max_time: Duration,
}

const DEFAULT_HEALTH: HealthCheckConfig = HealthCheckConfig {
    interval: Duration::from_secs(5),
    timeout: Duration::from_secs(2),
    fall: 2,
    rise: 2,
};

impl From<Address> for ServerConfig {
    fn from(address: Address) -> Self {
        Self { ip: address.host.parse().ok(), address, srv: false, weight: 1, backup: false }
    }
}

impl Cluster {
    /// Returns a cluster of `servers` with every other key at its default.
    pub(crate) fn new(servers: Vec<ServerConfig>) -> Self {
        let seconds = Duration::from_secs;
        let uses_tls = servers.iter().any(|server| server.address.tls);
        Self {
            tls: if uses_tls { Some(ClientTls::default()) } else { None },
            servers,
            primary: 0,
            source_addresses: Vec::new(),
            balance: Balance::LeastRequests,
            pool: PoolConfig {
                connections: 64,
                pipeline: 1,
                may_batch: false,
                queue: 4096,
                connect_timeout: seconds(2),
                idle_timeout: seconds(60),
                lifetime: seconds(3600),
                max_answer: 32 << 20,
            },
            health: Some(DEFAULT_HEALTH),
            health_query: None,
            slow_start: None,
            ejection: EjectionConfig {
                after: 3,
                percent: 25,
                time: seconds(5),
                max_time: seconds(120),
            },
            try_when_down: true,
            retries: 2,
            retry_budget: 20,
            hedge: None,
            try_timeout: None,
            max_pinned: 256,
        }
    }
}

/// Reads the keys of a cluster from the table of an upstream or a broker link.
pub(super) fn read(table: &mut Table<'_>, protocol: Protocol) -> Cluster {
    let mut cluster = Cluster::new(read_servers(table, protocol));
    // qi's process for a connection goes on answering from the database that it first opened.
    if protocol == Protocol::Ccso {
        cluster.pool.lifetime = Duration::from_secs(1);
    }
    // An SMQP session has a dedicated connection, so there is nothing to pool, retry or hedge.
    if protocol == Protocol::Smqp {
        cluster.pool.connections = 16_384;
    } else {
        read_request_keys(table, protocol, &mut cluster);
    }
    let mut eject = table.section("eject");
    cluster.balance = table.choice("balance", Balance::NAMES).unwrap_or(cluster.balance);
    cluster.pool = read_pool(table, cluster.pool);
    if let Some(item) = table.get("tls") {
        if item.as_flag() == Some(false) && cluster.tls.is_some() {
            item.warn_ignored("the scheme of the servers' addresses asks for TLS");
        }
        if let Some(tls) = tls::read_client(&item) {
            cluster.tls = Some(tls);
        }
    }
    if let Some(item) = table.get("health") {
        read_health(&item, protocol, &mut cluster);
    }
    if protocol == Protocol::Ccso
        && let Some(item) = table.get("primary")
    {
        cluster.primary = read_primary(&item, protocol, &cluster.servers).unwrap_or(0);
    }
    cluster.source_addresses = read_source_addresses(table);
    cluster.slow_start = table.get("slow_start").and_then(|item| item.duration());
    cluster.ejection = EjectionConfig {
        after: eject.count("after", 1..=1_000_000, cluster.ejection.after),
        percent: eject.count("percent", 1..=100, cluster.ejection.percent),
        time: eject.duration("time", cluster.ejection.time),
        max_time: eject.duration("max_time", cluster.ejection.max_time),
    };
    cluster.try_when_down =
        table.choice("when_down", &[("try", true), ("fail", false)]).unwrap_or(true);
    cluster
}

fn read_servers(table: &mut Table<'_>, protocol: Protocol) -> Vec<ServerConfig> {
    let example = match protocol {
        Protocol::Cnrp => "\"http://127.0.0.1:1096/\"".to_owned(),
        _ => format!("\"127.0.0.1:{}\"", protocol.default_port()),
    };
    let Some(list) = table.require("servers", &format!("[{example}]")) else { return Vec::new() };
    let mut servers: Vec<ServerConfig> = Vec::new();
    for item in list.non_empty_list() {
        let Some(server) = read_server(&item, protocol, &example) else { continue };
        if servers.iter().any(|previous| previous.address == server.address) {
            item.report(
                format!("{} is listed twice", server.address),
                "to send it more, give it a weight",
            );
        } else if servers.iter().any(|previous| previous.address.tls != server.address.tls) {
            item.report("some servers use TLS and some do not", "write the same scheme for all");
        }
        servers.push(server);
    }
    servers
}

/// Reads one entry of `servers`: an address, or a table with either `address` or `srv`.
fn read_server(item: &Item<'_>, protocol: Protocol, example: &str) -> Option<ServerConfig> {
    let read_address = |item: &Item<'_>| {
        let expected = format!("an address such as {example}");
        item.parse_address(&expected, |text| Address::parse(text, protocol))
    };
    if !item.is_table() {
        return read_address(item).map(ServerConfig::from);
    }
    let mut table = item.table()?;
    let backup = table.flag("backup", false);
    if let Some(srv) = table.get("srv") {
        let address = read_address(&srv)?;
        return Some(ServerConfig { srv: true, ip: None, backup, ..ServerConfig::from(address) });
    }
    let weight = u32::try_from(table.count("weight", 0..=1000, 1)).ok()?;
    let address = read_address(&table.require("address", example)?)?;
    Some(ServerConfig { weight, backup, ..ServerConfig::from(address) })
}

/// Reads the keys that apply only where requests share pooled connections.
fn read_request_keys(table: &mut Table<'_>, protocol: Protocol, cluster: &mut Cluster) {
    let pool = &mut cluster.pool;
    // LDAP could have several requests in flight too, but OpenLDAP keeps the position of only one
    // paged search.
    if matches!(protocol, Protocol::Snqp | Protocol::Ccso) {
        pool.may_batch = table.get("pipeline").is_none();
        pool.pipeline = table.count("pipeline", 1..=1024, pool.pipeline);
    } else if let Some(item) = table.get("pipeline")
        && item.as_number() != Some(1)
    {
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
    if let Some(item) = table.get("try_timeout") {
        cluster.try_timeout = item.duration();
        if cluster.hedge.is_some() {
            item.report(
                "`try_timeout` and `hedge` both say when to ask another server",
                "keep one",
            );
        } else if cluster.retries == 0 {
            item.report("`try_timeout` moves a read to another server", "raise `retries` above 0");
        }
    }
}

/// Returns the index of the server that `primary` names.
fn read_primary(item: &Item<'_>, protocol: Protocol, servers: &[ServerConfig]) -> Option<usize> {
    item.parse_address("the address of one of `servers`", |text| {
        let primary = Address::parse(text, protocol)?;
        servers.iter().position(|server| {
            server.address.host == primary.host && server.address.port == primary.port
        })
    })
}

fn read_source_addresses(table: &mut Table<'_>) -> Vec<IpAddr> {
    let mut addresses: Vec<IpAddr> = Vec::new();
    for item in table.list("source_address") {
        let parsed =
            item.parse_address("an IP address with no port", |text| text.parse::<IpAddr>().ok());
        let Some(address) = parsed else { continue };
        if addresses.iter().any(|previous| previous.is_ipv4() == address.is_ipv4()) {
            item.report(
                "two source addresses are of one family",
                "give one for IPv4 and one for IPv6",
            );
        }
        addresses.push(address);
    }
    addresses
}

fn read_pool(table: &mut Table<'_>, default: PoolConfig) -> PoolConfig {
    PoolConfig {
        connections: table.count("connections", 1..=100_000, default.connections),
        connect_timeout: table.duration("connect_timeout", default.connect_timeout),
        max_answer: table.size("max_answer", 1 << 30, default.max_answer),
        ..default
    }
}

/// Reads `health`, which is a table, `true` for the defaults, or `false` for no checks.
fn read_health(item: &Item<'_>, protocol: Protocol, cluster: &mut Cluster) {
    if let Some(has_checks) = item.as_flag() {
        cluster.health = has_checks.then_some(DEFAULT_HEALTH);
        return;
    }
    let Some(mut table) = item.table() else { return };
    if protocol != Protocol::Smqp {
        cluster.health_query = table.text("query");
    }
    let interval = table.duration("interval", DEFAULT_HEALTH.interval);
    let default_timeout = interval.clamp(DEFAULT_HEALTH.timeout / 4, DEFAULT_HEALTH.timeout);
    cluster.health = Some(HealthCheckConfig {
        interval,
        timeout: table.duration("timeout", default_timeout),
        fall: table.count("fall", 1..=100, DEFAULT_HEALTH.fall),
        rise: table.count("rise", 1..=100, DEFAULT_HEALTH.rise),
    });
}
