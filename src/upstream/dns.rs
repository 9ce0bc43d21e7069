//! Turns a replica's name into addresses, through hickory-resolver.

use std::net::{IpAddr, SocketAddr};
use std::sync::OnceLock;
use std::time::Duration;

use futures_util::future::join_all;
use hickory_resolver::config::{NameServerConfig, ResolveHosts, ResolverConfig};
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::op::Query;
use hickory_resolver::proto::rr::{Name, RData, RecordType};
use hickory_resolver::{Hosts, TokioResolver};
use tokio::time::Instant;

use super::server::Endpoint;
use crate::config::{Address, Dns, Problem, Replica};

const SYSTEM_HOSTS: &str = "/etc/hosts";
const NO_SUCH_NAME: &str = "no such name";
const MOST_ADDRESSES: usize = 64;
const SHORTEST_TTL: Duration = Duration::from_secs(1);
const LONGEST_TTL: Duration = Duration::from_secs(3600);

pub(crate) struct Resolver {
    settings: Dns,
    hosts: Vec<u8>,
    /// Made at the first lookup, since most configurations have no name in them.
    inner: OnceLock<Result<TokioResolver, String>>,
}

/// Equal when made from the same settings and the same hosts file.
impl PartialEq for Resolver {
    fn eq(&self, other: &Self) -> bool {
        self.settings == other.settings && self.hosts == other.hosts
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
        Ok(Self { settings: settings.clone(), hosts, inner: OnceLock::new() })
    }

    fn build(&self) -> Result<TokioResolver, NetError> {
        let listed = self.settings.servers.iter().map(|server| {
            let mut config = NameServerConfig::udp_and_tcp(server.ip());
            config.connections.iter_mut().for_each(|connection| connection.port = server.port());
            config
        });
        let config = ResolverConfig::from_name_servers(listed.collect());
        // With no usable resolv.conf, the hosts file still works.
        let system = self
            .settings
            .servers
            .is_empty()
            .then(TokioResolver::builder_tokio)
            .and_then(Result::ok);
        let mut builder = system.unwrap_or_else(|| {
            TokioResolver::builder_with_config(config, TokioRuntimeProvider::default())
        });
        let options = builder.options_mut();
        options.timeout = self.settings.timeout;
        options.attempts = 1;

        options.use_hosts_file = ResolveHosts::Never;
        options.positive_max_ttl = Some(LONGEST_TTL);
        options.negative_max_ttl = Some(SHORTEST_TTL);
        builder.build()
    }

    fn inner(&self) -> Result<&TokioResolver, String> {
        self.inner
            .get_or_init(|| self.build().map_err(|error| error.to_string()))
            .as_ref()
            .map_err(Clone::clone)
    }

    /// A name in the hosts file is not looked up in DNS for the other address family either.
    fn in_hosts(&self, host: &str) -> Vec<IpAddr> {
        let mut hosts = Hosts::default();
        _ = hosts.read_hosts_conf(self.hosts.as_slice());
        let Ok(name) = host.parse::<Name>() else { return Vec::new() };
        let types = [RecordType::A, RecordType::AAAA];
        let queries = types.map(|kind| Query::query(name.clone(), kind));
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
            self.host(replica, known).await
        };
        let mut found = match found {
            Ok(found) if !found.endpoints.is_empty() => found,
            other => {
                let error = other
                    .map_or_else(Some, |found| found.error)
                    .unwrap_or_else(|| NO_SUCH_NAME.to_owned());
                Resolved::failed(known.iter().cloned(), error)
            }
        };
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
        let resolver = self.inner()?;
        let family = async |kind: RecordType| match resolver.lookup(host, kind).await {
            Ok(lookup) => {
                let addresses = lookup.answers().iter().filter_map(|record| record.data.ip_addr());
                Resolved::new(
                    addresses.map(|ip| Endpoint::of(replica, ip)).collect(),
                    lookup.valid_until().into(),
                )
            }
            Err(error) if error.is_no_records_found() => Resolved::new(Vec::new(), later),
            Err(error) => {
                let is_lost = |own: &&Endpoint| {
                    own.socket.is_ipv4() == (kind == RecordType::A)
                        && own.socket.port() == replica.address.port
                };
                Resolved::failed(known.iter().filter(is_lost).cloned(), error.to_string())
            }
        };
        let (v4, v6) = tokio::join!(family(RecordType::A), family(RecordType::AAAA));
        Ok(v4.and(v6))
    }

    async fn services(&self, replica: &Replica, known: &[Endpoint]) -> Result<Resolved, String> {
        let lookup = self.inner()?.srv_lookup(replica.address.host.as_str()).await;
        let lookup = lookup.map_err(|error| {
            if error.is_no_records_found() { NO_SUCH_NAME.to_owned() } else { error.to_string() }
        })?;
        // RFC 2782: a target of "." says that the service is not offered.
        let records = lookup.answers().iter().filter_map(|record| match &record.data {
            RData::SRV(srv) if !srv.target.is_root() => Some(srv),
            _ => None,
        });
        let targets = records.take(MOST_ADDRESSES).map(|srv| async move {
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
        join_all(targets).await.into_iter().try_fold(start, |all, target| Ok(all.and(target?)))
    }
}

/// `example.edu` of `_ph._tcp.example.edu`.
fn domain(mut service: &str) -> &str {
    while let Some((_, rest)) = service.split_once('.').filter(|_| service.starts_with('_')) {
        service = rest;
    }
    service.trim_end_matches('.')
}
