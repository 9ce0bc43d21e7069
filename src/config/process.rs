//! `[server]`, `[log]`, `[dns]` and `[admin]`: the settings of the process as a whole.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use tracing::Level;

use super::listener::socket_address;
use super::reader::{Item, Table};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Server {
    pub name: String,
    /// `None` is one for each core.
    pub workers: Option<usize>,
    /// After SIGTERM, how long to go on accepting while `/readyz` turns a balancer away.
    pub drain_delay: Duration,
    pub drain: Duration,
    /// After an upgrade, how long the old process keeps the connections it has.
    pub linger: Duration,
    pub watch: bool,
    pub pid_file: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Log {
    pub level: Level,
    pub json: bool,
    pub access: bool,
    pub query_values: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Dns {
    /// Empty means the system's.
    pub servers: Vec<SocketAddr>,
    /// `None` is the system's, if the servers are.
    pub search: Option<Vec<String>>,
    /// `None` is the system's.
    pub hosts: Option<PathBuf>,
    pub timeout: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Admin {
    pub listen: SocketAddr,
    /// `None` allows them on loopback only.
    pub queries: Option<bool>,
    pub line: usize,
}

impl Default for Dns {
    fn default() -> Self {
        Self { servers: Vec::new(), search: None, hosts: None, timeout: Duration::from_secs(2) }
    }
}

pub(crate) fn read_server(mut table: Table<'_>) -> Server {
    Server {
        name: table.get("name").and_then(|item| item.name()).unwrap_or("nomengate").to_owned(),
        workers: table.get("workers").and_then(|item| item.count(1..=1024)),
        drain_delay: table.duration("drain_delay", Duration::ZERO),
        drain: table.duration("drain", Duration::from_secs(10)),
        linger: table.duration("linger", Duration::from_secs(3600)),
        watch: table.flag("watch", true),
        pid_file: table.get("pid_file").and_then(|item| item.path()),
    }
}

pub(crate) fn read_log(mut table: Table<'_>) -> Log {
    let levels = [
        ("error", Level::ERROR),
        ("warn", Level::WARN),
        ("info", Level::INFO),
        ("debug", Level::DEBUG),
    ];
    Log {
        level: table.choice("level", &levels).unwrap_or(Level::INFO),
        json: table.choice("format", &[("text", false), ("json", true)]).unwrap_or(false),
        access: table.flag("access", false),
        query_values: table.flag("query_values", false),
    }
}

pub(crate) fn read_dns(mut table: Table<'_>) -> Dns {
    let server = |item: &Item<'_>| {
        item.parsed("an IP address, with or without a port", |text| {
            text.parse()
                .ok()
                .or_else(|| text.parse::<IpAddr>().ok().map(|ip| SocketAddr::new(ip, 53)))
        })
    };
    let domain = |item: &Item<'_>| {
        let is_label =
            |label: &str| (1..64).contains(&label.len()) && super::reader::is_name(label);
        item.parsed("a domain, such as \"example.edu\"", |text| {
            text.trim_end_matches('.').split('.').all(is_label).then(|| text.to_owned())
        })
    };
    Dns {
        servers: table.list("servers").iter().filter_map(server).collect(),
        search: table.get("search").map(|item| item.list().iter().filter_map(domain).collect()),
        hosts: table.get("hosts").and_then(|item| item.path()),
        timeout: table.duration("timeout", Dns::default().timeout),
    }
}

pub(crate) fn read_admin(item: &Item<'_>) -> Option<Admin> {
    let mut table = item.table()?;
    let queries = table.get("queries").and_then(|item| item.flag());
    let listen = table.require("listen", "\"127.0.0.1:9105\"")?;
    Some(Admin { listen: socket_address(&listen)?, queries, line: listen.line() })
}
