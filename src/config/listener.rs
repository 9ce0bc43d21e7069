//! `[[listener]]`

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use jiff::tz::TimeZone;

use super::reader::{Item, Table, is_name};
use super::{Indexing, Messaging, ServerTls, indexing, messaging, relation, tls};
use crate::ir::{Protocol, Relation};
use crate::wire::Charset;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Listener {
    /// Listeners that share a name share their routes.
    pub name: String,
    pub protocol: Protocol,
    pub listen: SocketAddr,
    /// For requests that name none. A CCSO or CNRP listener always has one.
    pub relation: Option<Arc<Relation>>,
    pub charset: Charset,
    /// The wait for a request to begin.
    pub idle_timeout: Duration,
    /// The wait for a request to be complete, and for a client to take more of a reply.
    pub read_timeout: Duration,
    /// The most records in an answer that has to be gathered before it is sent.
    pub max_records: usize,
    /// CCSO: items for `siteinfo`.
    pub siteinfo: Vec<(String, String)>,
    /// CCSO: refuse logins and writes.
    pub read_only: bool,
    /// SNQP: for t-bounds.
    pub time_zone: TimeZone,
    pub messaging: Messaging,
    pub indexing: Indexing,
    pub tls: Option<ServerTls>,
    pub access: Access,
    pub line: usize,
}

/// Who may connect, and how much they may ask.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Access {
    /// Empty means everyone.
    allow: Vec<IpNet>,
    deny: Vec<IpNet>,
    /// Peers that start each connection with a PROXY protocol header.
    proxies: Vec<IpNet>,
    pub max_connections: usize,
    pub max_connections_per_address: Option<usize>,
    pub rate: Option<Rate>,
    pub rate_per_address: Option<Rate>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Rate {
    /// The time in which one more query becomes allowed.
    pub interval: Duration,
    pub burst: u32,
}

impl Access {
    pub(crate) fn admits(&self, address: IpAddr) -> bool {
        let lists = |networks: &[IpNet]| networks.iter().any(|network| network.contains(&address));
        (self.allow.is_empty() || lists(&self.allow)) && !lists(&self.deny)
    }

    pub(crate) fn is_proxy(&self, address: IpAddr) -> bool {
        self.proxies.iter().any(|network| network.contains(&address))
    }
}

fn read_access(table: &mut Table<'_>) -> Access {
    let per_address = table.get("max_connections_per_address");
    Access {
        allow: table.networks("allow"),
        deny: table.networks("deny"),
        proxies: table.networks("proxy_protocol"),
        max_connections: table.count("max_connections", 1..=10_000_000, 16_384),
        max_connections_per_address: per_address.and_then(|item| item.count(1..=10_000_000)),
        rate: table.get("rate").and_then(|item| read_rate(&item)),
        rate_per_address: table.get("rate_per_address").and_then(|item| read_rate(&item)),
    }
}

fn read_rate(item: &Item<'_>) -> Option<Rate> {
    item.parsed("a number of queries in a time, such as \"100/s\" or \"20/10s\"", |text| {
        let (count, period) = text.split_once('/')?;
        let burst: u32 = count.trim().parse().ok()?;
        let unit = || humantime::parse_duration(&format!("1{}", period.trim()));
        let period = humantime::parse_duration(period.trim()).or_else(|_| unit()).ok()?;
        let interval = period.checked_div(burst).filter(|_| period.as_secs() <= 24 * 3600)?;
        (!interval.is_zero()).then_some(Rate { interval, burst })
    })
}

pub(crate) fn read_all(
    root: &mut Table<'_>,
    relations: &[Arc<Relation>],
    farms: &[&str],
) -> Vec<Listener> {
    let items = root.list("listener");
    if items.is_empty() {
        let hint = "add [[listener]] with protocol = \"ccso\" and listen = \"127.0.0.1:1105\"";
        root.report("no listener is defined", hint);
    }
    let mut listeners: Vec<Listener> = Vec::new();
    for item in items {
        let Some(listener) = item.table().and_then(|table| read(table, relations, farms)) else {
            continue;
        };
        let address = listener.listen;
        if let Some(other) = listeners.iter().find(|l| l.listen == address && address.port() != 0) {
            let message = format!("the listener on line {} also uses {address}", other.line);
            item.report(message, "give each listener its own port");
        }
        listeners.push(listener);
    }
    listeners
}

pub(crate) fn socket_address(item: &Item<'_>) -> Option<SocketAddr> {
    item.parsed("an IP address and a port, such as \"127.0.0.1:1105\" or \"[::]:105\"", |text| {
        text.replace("localhost:", "127.0.0.1:").parse().ok()
    })
}

fn read(mut table: Table<'_>, relations: &[Arc<Relation>], farms: &[&str]) -> Option<Listener> {
    let protocols: Vec<_> = Protocol::ALL
        .into_iter()
        .filter(|own| *own != Protocol::Ldap)
        .map(|own| (own.name(), own))
        .collect();
    let protocol = table.require("protocol", "\"ccso\"").and_then(|item| item.choice(&protocols));
    let listen = table.require("listen", "\"127.0.0.1:1105\"");
    let address = listen.as_ref().and_then(socket_address);
    let name = table.get("name").and_then(|item| item.name());
    let relation = match (
        (protocol != Some(Protocol::Whois)).then(|| table.get("relation")).flatten(),
        relations,
    ) {
        (Some(item), _) => relation::named(&item, relations),
        (None, [only]) => Some(Arc::clone(only)),
        (None, [first, ..])
            if protocol
                .is_some_and(|protocol| matches!(protocol, Protocol::Ccso | Protocol::Cnrp)) =>
        {
            let hint = format!("its requests name none; add relation = \"{}\"", first.name);
            table.report("this listener needs a relation, since there are several", hint);
            None
        }
        (None, _) => None,
    };
    let has_charset = !matches!(protocol, Some(Protocol::Cnrp | Protocol::Smqp | Protocol::Whois));
    let charset = has_charset.then(|| table.choice("charset", Charset::NAMES)).flatten();
    let idle_timeout = table.duration("idle_timeout", Duration::from_secs(300));
    let read_timeout = table.duration("read_timeout", Duration::from_secs(30));
    let max_records = table.count("max_records", 1..=100_000_000, 100_000);
    let siteinfo = (protocol == Some(Protocol::Ccso)).then(|| table.section("siteinfo").entries());
    let siteinfo = siteinfo.iter().flatten().filter_map(|(name, item)| {
        item.check(is_name(name).then_some(()), "a key of letters and digits")?;
        Some((name.to_ascii_lowercase(), item.raw_text()?.to_owned()))
    });
    let read_only = protocol == Some(Protocol::Ccso) && table.flag("read_only", false);
    let time_zone = (protocol == Some(Protocol::Snqp))
        .then(|| table.get("time_zone"))
        .flatten()
        .and_then(|item| {
            let expected = "a zone such as \"America/Chicago\" or \"CST6CDT,M3.2.0,M11.1.0\"";
            item.parsed(expected, |name| {
                TimeZone::get(name).or_else(|_| TimeZone::posix(name)).ok()
            })
        });
    let messaging =
        (protocol == Some(Protocol::Smqp)).then(|| messaging::read_listener(&mut table, farms));
    let indexing =
        (protocol == Some(Protocol::Whois)).then(|| indexing::read_listener(&mut table, relations));
    Some(Listener {
        indexing: indexing.unwrap_or_default(),
        messaging: messaging.unwrap_or_default(),
        read_only,
        time_zone: time_zone.unwrap_or_else(TimeZone::system),
        siteinfo: siteinfo.collect(),
        tls: table.get("tls").and_then(|item| tls::read_server(&item)),
        access: read_access(&mut table),
        name: name.unwrap_or(protocol?.name()).to_owned(),
        protocol: protocol?,
        listen: address?,
        relation,
        charset: charset.unwrap_or_default(),
        idle_timeout,
        read_timeout,
        max_records,
        line: listen?.line(),
    })
}
