//! Reads `[[listener]]`: the ports where clients connect, and the limits on those clients.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use jiff::tz::TimeZone;

use super::cip::{self, CipConfig};
use super::declared::DeclaredUpstreams;
use super::diagnostic::Position;
use super::http_listener::{self, HttpListener};
use super::ldap_listener::{self, LdapListener};
use super::reader::{Item, Table, is_name};
use super::relation;
use super::smqp::{self, SmqpConfig};
use super::tls::{self, ServerTls};
use crate::ir::{Protocol, Relation};
use crate::wire::Charset;

/// A port where clients speak one protocol.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Listener {
    /// Listeners that share a name share their routes.
    pub name: String,
    pub protocol: Protocol,
    pub listen: SocketAddr,
    /// The relation for requests that name none. A CCSO, CNRP, LDAP or HTTP listener always has one.
    pub relation: Option<Arc<Relation>>,
    pub charset: Charset,
    /// How long to wait for a request to begin.
    pub idle_timeout: Duration,
    /// How long to wait for the rest of a request, and for a client to read more of a reply.
    pub read_timeout: Duration,
    /// The maximum number of records in an answer that has to be gathered before it is sent.
    pub max_records: usize,
    /// CCSO: the keys and values that the `siteinfo` command returns.
    pub siteinfo: Vec<(String, String)>,
    /// CCSO: the upstream that the listener stands in for, and whose replies it passes on.
    pub present_as: Option<String>,
    /// CCSO: whether to refuse logins and writes.
    pub read_only: bool,
    /// SNQP: the time zone of t-bounds.
    pub time_zone: TimeZone,
    pub smqp: SmqpConfig,
    pub cip: CipConfig,
    pub ldap: LdapListener,
    pub http: HttpListener,
    pub tls: Option<ServerTls>,
    pub access: AccessConfig,
    /// The line of `listen` in the configuration file, for diagnostics.
    pub position: Position,
}

/// Who may connect, and how much they may ask.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct AccessConfig {
    /// The networks that may connect. An empty list allows everyone.
    allow: Vec<IpNet>,
    /// The networks that may not connect, even if `allow` lists them.
    deny: Vec<IpNet>,
    /// The proxies that start each connection with a PROXY protocol header.
    proxies: Vec<IpNet>,
    /// The proxies that name each request's client in an HTTP header.
    http_proxies: Vec<IpNet>,
    pub max_connections: usize,
    pub max_connections_per_address: Option<usize>,
    pub rate: Option<Rate>,
    pub rate_per_address: Option<Rate>,
}

/// A rate limit on queries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Rate {
    /// The time in which one more query becomes allowed.
    pub interval: Duration,
    /// The number of queries that may come at once.
    pub burst: u32,
}

impl AccessConfig {
    /// Returns whether a client at `address` may connect.
    pub(crate) fn allows(&self, address: IpAddr) -> bool {
        let is_in = |networks: &[IpNet]| networks.iter().any(|network| network.contains(&address));
        (self.allow.is_empty() || is_in(&self.allow)) && !is_in(&self.deny)
    }

    /// Returns whether connections from `address` start with a PROXY protocol header.
    pub(crate) fn is_proxy(&self, address: IpAddr) -> bool {
        self.proxies.iter().any(|network| network.contains(&address))
    }

    /// Returns whether `Forwarded` and `X-Forwarded-For` are believed from `address`.
    pub(crate) fn is_http_proxy(&self, address: IpAddr) -> bool {
        self.http_proxies.iter().any(|network| network.contains(&address))
    }
}

fn read_access(table: &mut Table<'_>, is_http: bool) -> AccessConfig {
    let per_address = table.get("max_connections_per_address");
    AccessConfig {
        allow: table.networks("allow"),
        deny: table.networks("deny"),
        proxies: table.networks("proxy_protocol"),
        http_proxies: if is_http { table.networks("trusted_proxies") } else { Vec::new() },
        max_connections: table.count("max_connections", 1..=10_000_000, 16_384),
        max_connections_per_address: per_address.and_then(|item| item.count(1..=10_000_000)),
        rate: table.get("rate").and_then(|item| read_rate(&item)),
        rate_per_address: table.get("rate_per_address").and_then(|item| read_rate(&item)),
    }
}

fn read_rate(item: &Item<'_>) -> Option<Rate> {
    item.parse_with("a number of queries in a time, such as \"100/s\" or \"20/10s\"", |text| {
        let (count, period) = text.split_once('/')?;
        let burst: u32 = count.trim().parse().ok()?;
        let period = period.trim();
        // A bare unit, as in "100/s", stands for one of it.
        let period = humantime::parse_duration(period)
            .or_else(|_| humantime::parse_duration(&format!("1{period}")))
            .ok()?;
        let interval = period.checked_div(burst)?;
        if period.as_secs() > 24 * 3600 || interval.is_zero() {
            return None;
        }
        Some(Rate { interval, burst })
    })
}

/// Reads every listener.
pub(super) fn read_all(
    root: &mut Table<'_>,
    relations: &[Arc<Relation>],
    declared: &DeclaredUpstreams<'_>,
) -> Vec<Listener> {
    let items = root.list("listener");
    if items.is_empty() {
        let hint = "add [[listener]] with protocol = \"ccso\" and listen = \"127.0.0.1:1105\"";
        root.report("no listener is defined", hint);
    }
    let mut listeners: Vec<Listener> = Vec::new();
    for item in items {
        let Some(table) = item.table() else { continue };
        let Some(listener) = read(table, relations, declared) else { continue };
        let address = listener.listen;
        if address.port() != 0
            && let Some(previous) = listeners.iter().find(|previous| previous.listen == address)
        {
            let line = previous.position.seen_from(&listener.position);
            let message = format!("the listener on {line} also uses {address}");
            item.report(message, "give each listener its own port");
        }
        listeners.push(listener);
    }
    listeners
}

fn read(
    mut table: Table<'_>,
    relations: &[Arc<Relation>],
    declared: &DeclaredUpstreams<'_>,
) -> Option<Listener> {
    // The other keys are read even without a valid protocol, so that their mistakes are reported.
    let protocol = read_protocol(&mut table);
    let listen = table.require("listen", "\"127.0.0.1:1105\"");
    let address = listen.and_then(|item| item.socket_address());
    let name = table.name("name");
    let relation = read_default_relation(&mut table, protocol, relations);
    let charset = match protocol {
        Some(Protocol::Snqp | Protocol::Ccso) | None => table.choice("charset", Charset::NAMES),
        _ => None,
    };
    let idle_timeout = table.duration("idle_timeout", Duration::from_secs(300));
    let read_timeout = table.duration("read_timeout", Duration::from_secs(30));
    let max_records = table.count("max_records", 1..=100_000_000, 100_000);

    let mut siteinfo_entries = Vec::new();
    let mut present_as = None;
    let mut read_only = false;
    let mut time_zone = None;
    let mut smqp = SmqpConfig::default();
    let mut cip = CipConfig::default();
    let mut ldap = LdapListener::default();
    let mut http = HttpListener::default();
    let tls = table.get("tls").and_then(|item| tls::read_server(&item));
    match protocol {
        Some(Protocol::Ccso) => {
            siteinfo_entries = table.section("siteinfo").entries();
            present_as = table
                .get("present_as")
                .and_then(|item| item.reference("CCSO upstream", &declared.ccso));
            read_only = table.flag("read_only", false);
        }
        Some(Protocol::Snqp) => {
            time_zone = table.get("time_zone").and_then(|item| read_time_zone(&item));
        }
        Some(Protocol::Smqp) => smqp = smqp::read_listener(&mut table, &declared.remote_smqp),
        Some(Protocol::Whois) => cip = cip::read_listener(&mut table, relations),
        Some(Protocol::Ldap) => {
            ldap = ldap_listener::read(&mut table, relation.as_deref(), tls.as_ref())
        }
        Some(Protocol::Http) => http = http_listener::read(&mut table),
        Some(Protocol::Cnrp) | None => {}
    }
    let siteinfo = read_siteinfo(&siteinfo_entries);
    let access = read_access(&mut table, matches!(protocol, Some(Protocol::Cnrp | Protocol::Http)));

    let protocol = protocol?;
    Some(Listener {
        name: name.unwrap_or(protocol.name()).to_owned(),
        protocol,
        listen: address?,
        relation,
        charset: charset.unwrap_or_default(),
        idle_timeout,
        read_timeout,
        max_records,
        siteinfo,
        present_as,
        read_only,
        time_zone: time_zone.unwrap_or_else(TimeZone::system),
        smqp,
        cip,
        ldap,
        http,
        tls,
        access,
        position: listen?.position(),
    })
}

fn read_protocol(table: &mut Table<'_>) -> Option<Protocol> {
    let choices: Vec<_> = Protocol::OF_UPSTREAMS
        .into_iter()
        .chain([Protocol::Http])
        .map(|protocol| (protocol.name(), protocol))
        .collect();
    table.require("protocol", "\"ccso\"")?.choice(&choices)
}

/// Reads `relation`, which defaults to the only relation if there is just one.
fn read_default_relation(
    table: &mut Table<'_>,
    protocol: Option<Protocol>,
    relations: &[Arc<Relation>],
) -> Option<Arc<Relation>> {
    if protocol != Some(Protocol::Whois)
        && let Some(item) = table.get("relation")
    {
        return relation::resolve(&item, relations);
    }
    match relations {
        [only] => Some(Arc::clone(only)),
        [first, ..]
            if matches!(
                protocol,
                Some(Protocol::Ccso | Protocol::Cnrp | Protocol::Ldap | Protocol::Http)
            ) =>
        {
            let hint = format!("its requests name none; add relation = \"{}\"", first.name);
            table.report("this listener needs a relation, since there are several", hint);
            None
        }
        _ => None,
    }
}

fn read_siteinfo(entries: &[(&str, Item<'_>)]) -> Vec<(String, String)> {
    let mut siteinfo = Vec::new();
    for (key, item) in entries {
        if !is_name(key) {
            item.report_bad_value("a key of letters and digits");
        } else if let Some(value) = item.raw_text() {
            siteinfo.push((key.to_ascii_lowercase(), value.to_owned()));
        }
    }
    siteinfo
}

fn read_time_zone(item: &Item<'_>) -> Option<TimeZone> {
    let expected = "a zone such as \"America/Chicago\" or \"CST6CDT,M3.2.0,M11.1.0\"";
    item.parse_with(expected, |name| TimeZone::get(name).or_else(|_| TimeZone::posix(name)).ok())
}
