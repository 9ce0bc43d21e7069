//! Turns a replica's name into addresses.

mod client;

use std::net::{IpAddr, SocketAddr};
use std::sync::OnceLock;
use std::time::Duration;

use client::Client;
use futures_util::future::join_all;
use hickory_resolver::Hosts;
use hickory_resolver::proto::op::Query;
use hickory_resolver::proto::rr::{RData, RecordType};
use tokio::time::Instant;

use super::server::Endpoint;
use crate::config::{Address, Dns, Problem, Replica};

const SYSTEM_HOSTS: &str = "/etc/hosts";
const RESOLV_CONF: &str = "/etc/resolv.conf";
const FAMILIES: [RecordType; 2] = [RecordType::A, RecordType::AAAA];
const NO_SUCH_NAME: &str = "no such name";
const MOST_ADDRESSES: usize = 64;
const SHORTEST_TTL: Duration = Duration::from_secs(1);
const LONGEST_TTL: Duration = Duration::from_secs(3600);

pub(crate) struct Resolver {
    settings: Dns,
    /// The hosts file and resolv.conf.
    files: (Vec<u8>, Vec<u8>),
    /// These are made at the first lookup, since most configurations have no name in them.
    hosts: OnceLock<Hosts>,
    client: OnceLock<Result<Client, String>>,
}

/// Equal when made from the same settings and the same files.
impl PartialEq for Resolver {
    fn eq(&self, other: &Self) -> bool {
        self.settings == other.settings && self.files == other.files
    }
}

pub(crate) struct Resolved {
    /// For whatever could not be looked up, these are the ones known before.
    pub endpoints: Vec<Endpoint>,
    /// When to look again.
    pub until: Instant,
    pub error: Option<String>,
}

impl Resolved {
    fn new(endpoints: Vec<Endpoint>, until: Instant) -> Self {
        Self { endpoints, until, error: None }
    }

    fn failed(known: impl Iterator<Item = Endpoint>, error: String) -> Self {
        Self { endpoints: known.collect(), until: Instant::now(), error: Some(error) }
    }

    fn unless_empty(self) -> Result<Self, String> {
        match self.endpoints[..] {
            [] => Err(self.error.unwrap_or_else(|| NO_SUCH_NAME.to_owned())),
            _ => Ok(self),
        }
    }

    fn and(mut self, other: Self) -> Self {
        self.endpoints.extend(other.endpoints);
        Self { until: self.until.min(other.until), error: self.error.or(other.error), ..self }
    }
}

impl Endpoint {
    pub(super) fn of(replica: &Replica, ip: IpAddr) -> Self {
        let socket = SocketAddr::new(ip, replica.address.port);
        Self {
            address: replica.address.clone(),
            name: replica.address.host.clone(),
            socket,
            weight: replica.weight,
            tier: (replica.backup, 0),
        }
    }
}

impl Resolver {
    pub(crate) fn new(settings: &Dns) -> Result<Self, Problem> {
        let hosts = match &settings.hosts {
            Some(file) => std::fs::read(file).map_err(|error| {
                Problem::new(file, None, format!("cannot read the hosts file: {error}"))
                    .hint("`hosts` starts from the configuration's folder")
            })?,
            None => std::fs::read(SYSTEM_HOSTS).unwrap_or_default(),
        };
        let files = (hosts, std::fs::read(RESOLV_CONF).unwrap_or_default());
        Ok(Self {
            settings: settings.clone(),
            files,
            hosts: OnceLock::new(),
            client: OnceLock::new(),
        })
    }

    fn client(&self) -> Result<&Client, String> {
        let client = self.client.get_or_init(|| Client::new(&self.settings, &self.files.1));
        client.as_ref().map_err(Clone::clone)
    }

    /// A name in the hosts file is not looked up in DNS for the other address family either.
    fn in_hosts(&self, host: &str) -> Vec<IpAddr> {
        let hosts = self.hosts.get_or_init(|| {
            // hickory stops at a line that is not UTF-8.
            let (mut hosts, text) = (Hosts::default(), String::from_utf8_lossy(&self.files.0));
            _ = hosts.read_hosts_conf(text.trim_start_matches('\u{feff}').as_bytes());
            hosts
        });
        let Ok(name) = client::name(host) else { return Vec::new() };
        let queries = FAMILIES.map(|kind| Query::query(name.clone(), kind));
        let found = queries.iter().filter_map(|query| hosts.lookup_static_host(query));
        found
            .flat_map(|lookup| {
                lookup.answers().iter().filter_map(|r| r.data.ip_addr()).collect::<Vec<_>>()
            })
            .collect()
    }

    pub(crate) async fn addresses(&self, address: &Address) -> Result<Vec<IpAddr>, String> {
        match self.resolve(&address.clone().into(), &[]).await {
            Resolved { endpoints, error: Some(error), .. } if endpoints.is_empty() => Err(error),
            found => Ok(found.endpoints.iter().map(|endpoint| endpoint.socket.ip()).collect()),
        }
    }

    /// `known` are the addresses from the last time.
    pub(crate) async fn resolve(&self, replica: &Replica, known: &[Endpoint]) -> Resolved {
        let found = if replica.srv {
            self.services(replica, known).await
        } else {
            self.host(replica, known).await.and_then(Resolved::unless_empty)
        };
        let mut found =
            found.unwrap_or_else(|error| Resolved::failed(known.iter().cloned(), error));
        found.endpoints.sort_by_key(|endpoint| (endpoint.tier, endpoint.socket));
        found.endpoints.dedup_by_key(|endpoint| endpoint.socket);
        found.endpoints.truncate(MOST_ADDRESSES);
        let now = Instant::now();
        Resolved { until: found.until.clamp(now + SHORTEST_TTL, now + LONGEST_TTL), ..found }
    }

    /// The two address families are looked up apart, so that a failure of one loses nothing.
    async fn host(&self, replica: &Replica, known: &[Endpoint]) -> Result<Resolved, String> {
        let (host, later) = (replica.address.host.as_str(), Instant::now() + LONGEST_TTL);
        let listed = host.parse().map_or_else(|_| self.in_hosts(host), |ip| vec![ip]);
        if !listed.is_empty() {
            return Ok(Resolved::new(
                listed.into_iter().map(|ip| Endpoint::of(replica, ip)).collect(),
                later,
            ));
        }
        let family = |(kind, found): (RecordType, client::Found)| match found {
            Ok(Some(lookup)) => {
                let addresses = lookup.answers().iter().filter_map(|record| record.data.ip_addr());
                Resolved::new(
                    addresses.map(|ip| Endpoint::of(replica, ip)).collect(),
                    lookup.valid_until().into(),
                )
            }
            Ok(None) => Resolved::new(Vec::new(), later),
            Err(error) => {
                let is_lost = |own: &&Endpoint| {
                    own.socket.is_ipv4() == (kind == RecordType::A)
                        && own.socket.port() == replica.address.port
                        && own.name.eq_ignore_ascii_case(host)
                };
                Resolved::failed(known.iter().filter(is_lost).cloned(), error)
            }
        };
        let found = FAMILIES.into_iter().zip(self.client()?.lookup(host, FAMILIES).await?);
        Ok(found.map(family).fold(Resolved::new(Vec::new(), later), Resolved::and))
    }

    async fn services(&self, replica: &Replica, known: &[Endpoint]) -> Result<Resolved, String> {
        let mut found = self.client()?.lookup(&replica.address.host, [RecordType::SRV]).await?;
        let lookup = found.pop().transpose()?.flatten().ok_or(NO_SUCH_NAME)?;
        let records = lookup.answers().iter().filter_map(|record| match &record.data {
            RData::SRV(srv) => Some(srv),
            _ => None,
        });
        // RFC 2782: a target of "." says that the service is not offered.
        let (withdrawals, records): (Vec<_>, Vec<_>) =
            records.partition(|srv| srv.target.is_root());
        if records.is_empty() && !withdrawals.is_empty() {
            return Ok(Resolved::failed(
                std::iter::empty(),
                "the service is not offered".to_owned(),
            ));
        }
        let targets = records.into_iter().take(MOST_ADDRESSES).map(|srv| async move {
            let address =
                Address { host: srv.target.to_ascii(), port: srv.port, ..replica.address.clone() };
            let target =
                Replica { address, weight: srv.weight.max(1).into(), srv: false, ..*replica };
            let known: Vec<Endpoint> =
                known.iter().filter(|own| own.tier.1 == srv.priority).cloned().collect();
            let mut found = self.host(&target, &known).await?;
            for endpoint in &mut found.endpoints {
                endpoint.tier.1 = srv.priority;
                // Anyone who can forge the SRV record could name a host they have a certificate
                // for, so TLS expects the service's own domain (RFC 6125 §6.2.1).
                endpoint.address.host = domain(&replica.address.host).to_owned();
            }
            Ok::<_, String>(found)
        });
        let start = Resolved::new(Vec::new(), lookup.valid_until().into());
        let mut targets = join_all(targets).await.into_iter();
        targets.try_fold(start, |all, target| target.map(|own| all.and(own)))?.unless_empty()
    }
}

/// `example.edu` of `_ph._tcp.example.edu`.
fn domain(mut service: &str) -> &str {
    while let Some((_, rest)) = service.split_once('.').filter(|_| service.starts_with('_')) {
        service = rest;
    }
    service.trim_end_matches('.')
}
