//! Reads `[server]`, `[log]`, `[dns]` and `[admin]`, which apply to the process as a whole.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use tracing::Level;

use super::diagnostic::Position;
use super::reader::{Item, Table, is_name};

/// The `[server]` section: the name, threads and lifecycle of the process.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ProcessConfig {
    /// The name in greetings.
    pub name: String,
    /// The number of threads. `None` means one for each core.
    pub workers: Option<usize>,
    /// How long to go on accepting after SIGTERM, while `/readyz` turns a load balancer away.
    pub drain_delay: Duration,
    /// How long requests in flight may run on during shutdown.
    pub drain: Duration,
    /// How long the old process keeps its open connections after an upgrade.
    pub linger: Duration,
    /// Whether to reload when a file changes.
    pub watch: bool,
    /// The limit on the total size of the temporary files in which long replies wait.
    pub max_spool: usize,
    pub pid_file: Option<PathBuf>,
    pub control_socket: Option<PathBuf>,
}

/// The `[log]` section.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Log {
    pub level: Level,
    pub json: bool,
    /// Whether to log a line for each query.
    pub access: bool,
    /// Whether those lines include what clients searched for.
    pub query_values: bool,
}

/// The `[dns]` section: how the host names of upstreams are resolved.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Dns {
    /// The name servers. If the list is empty, the system's are used.
    pub servers: Vec<SocketAddr>,
    /// The search domains. `None` means the system's, unless `servers` is set.
    pub search: Option<Vec<String>>,
    /// The hosts file. `None` means the system's.
    pub hosts: Option<PathBuf>,
    pub timeout: Duration,
}

/// The `[admin]` section: the HTTP listener for the status page and the metrics.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Admin {
    pub listen: SocketAddr,
    /// Whether `POST /query` is allowed. `None` allows it on loopback only.
    pub queries: Option<bool>,
    /// The line of `listen` in the configuration file, for diagnostics.
    pub position: Position,
}

impl Default for Dns {
    fn default() -> Self {
        Self { servers: Vec::new(), search: None, hosts: None, timeout: Duration::from_secs(2) }
    }
}

pub(super) fn read_server(mut table: Table<'_>) -> ProcessConfig {
    ProcessConfig {
        name: table.name("name").unwrap_or("nomengate").to_owned(),
        workers: table.get("workers").and_then(|item| item.count(1..=1024)),
        drain_delay: table.duration("drain_delay", Duration::ZERO),
        drain: table.duration("drain", Duration::from_secs(10)),
        linger: table.duration("linger", Duration::from_secs(3600)),
        watch: table.flag("watch", true),
        max_spool: table.size(
            "max_spool",
            usize::try_from(1u64 << 40).unwrap_or(usize::MAX),
            1 << 30,
        ),
        pid_file: table.path("pid_file"),
        control_socket: table.path("control_socket"),
    }
}

pub(super) fn read_log(mut table: Table<'_>) -> (Log, Option<PathBuf>) {
    let levels = [
        ("error", Level::ERROR),
        ("warn", Level::WARN),
        ("info", Level::INFO),
        ("debug", Level::DEBUG),
    ];
    let log = Log {
        level: table.choice("level", &levels).unwrap_or(Level::INFO),
        json: table.choice("format", &[("text", false), ("json", true)]).unwrap_or(false),
        access: table.flag("access", false),
        query_values: table.flag("query_values", false),
    };
    (log, table.path("file"))
}

pub(super) fn read_dns(mut table: Table<'_>) -> Dns {
    Dns {
        servers: table.list("servers").iter().filter_map(read_name_server).collect(),
        search: table
            .get("search")
            .map(|item| item.list().iter().filter_map(read_search_domain).collect()),
        hosts: table.path("hosts"),
        timeout: table.duration("timeout", Dns::default().timeout),
    }
}

fn read_name_server(item: &Item<'_>) -> Option<SocketAddr> {
    item.parse_address("an IP address, with or without a port", |text| {
        match text.parse::<IpAddr>() {
            Ok(ip) => Some(SocketAddr::new(ip, 53)),
            Err(_) => text.parse().ok(),
        }
    })
}

fn read_search_domain(item: &Item<'_>) -> Option<String> {
    let is_label = |label: &str| (1..64).contains(&label.len()) && is_name(label);
    let is_domain = |text: &str| text.trim_end_matches('.').split('.').all(is_label);
    item.text_matching("a domain, such as \"example.edu\"", is_domain).map(str::to_owned)
}

pub(super) fn read_admin(item: &Item<'_>) -> Option<Admin> {
    let mut table = item.table()?;
    let queries = table.get("queries").and_then(|item| item.flag());
    let listen = table.require("listen", "\"127.0.0.1:9105\"")?;
    Some(Admin { listen: listen.socket_address()?, queries, position: listen.position() })
}
