//! Resolves a configured server's name to endpoints, through the hosts file and through A, AAAA
//! and SRV records.
//!
//! A failed lookup keeps the endpoints that were known before, so an outage of DNS does not become
//! an outage of the upstream.

mod client;
mod error;

use std::net::{IpAddr, SocketAddr};
use std::sync::OnceLock;
use std::time::Duration;

use client::Client;
pub(crate) use error::DnsError;
use futures_util::future::join_all;
use hickory_resolver::Hosts;
use hickory_resolver::proto::op::Query;
use hickory_resolver::proto::rr::rdata::SRV;
use hickory_resolver::proto::rr::{RData, RecordType};
use tokio::time::Instant;

use super::server::Endpoint;
use crate::config::{Address, Diagnostic, Dns, ServerConfig};

const SYSTEM_HOSTS: &str = "/etc/hosts";
const RESOLV_CONF: &str = "/etc/resolv.conf";
const ADDRESS_TYPES: [RecordType; 2] = [RecordType::A, RecordType::AAAA];
const MAX_ADDRESSES: usize = 64;
const MIN_TTL: Duration = Duration::from_secs(1);
const MAX_TTL: Duration = Duration::from_secs(3600);

/// Resolves names for all upstreams, with the hosts file and resolv.conf as they were when the
/// configuration was loaded.
pub(crate) struct Resolver {
    config: Dns,
    hosts_file: Vec<u8>,
    resolv_conf: Vec<u8>,
    /// This and `client` are built at the first lookup, since most configurations have no names.
    hosts: OnceLock<Hosts>,
    client: OnceLock<Result<Client, DnsError>>,
}

/// Two resolvers are equal if they were made from the same configuration and the same files.
impl PartialEq for Resolver {
    fn eq(&self, other: &Self) -> bool {
        self.config == other.config
            && self.hosts_file == other.hosts_file
            && self.resolv_conf == other.resolv_conf
    }
}

/// The result of resolving one configured server. It can have both endpoints and an error.
pub(crate) struct Resolved {
    /// Where a lookup failed, these include the endpoints that were known before.
    pub endpoints: Vec<Endpoint>,
    /// The time at which to resolve the name again.
    pub expires_at: Instant,
    pub error: Option<DnsError>,
}

impl Resolved {
    fn new(endpoints: Vec<Endpoint>, expires_at: Instant) -> Self {
        Self { endpoints, expires_at, error: None }
    }

    fn failed(known: Vec<Endpoint>, error: DnsError) -> Self {
        Self { endpoints: known, expires_at: Instant::now(), error: Some(error) }
    }

    /// Turns a result that has no endpoints into an error.
    fn non_empty(self) -> Result<Self, DnsError> {
        if self.endpoints.is_empty() {
            return Err(self.error.unwrap_or(DnsError::NoSuchName));
        }
        Ok(self)
    }

    /// Adds the endpoints of `other`, and keeps the earlier expiry and the first error.
    fn merge(&mut self, other: Self) {
        self.endpoints.extend(other.endpoints);
        self.expires_at = self.expires_at.min(other.expires_at);
        if self.error.is_none() {
            self.error = other.error;
        }
    }
}

impl Endpoint {
    pub(super) fn new(server: &ServerConfig, ip: IpAddr) -> Self {
        Self {
            address: server.address.clone(),
            name: server.address.host.clone(),
            socket: SocketAddr::new(ip, server.address.port),
            weight: server.weight,
            tier: (server.backup, 0),
        }
    }
}

impl Resolver {
    pub(crate) fn new(config: &Dns) -> Result<Self, Diagnostic> {
        let hosts_file = match &config.hosts {
            Some(file) => std::fs::read(file).map_err(|error| {
                Diagnostic::new(file, None, format!("cannot read the hosts file: {error}"))
                    .hint("`hosts` starts from the configuration's folder")
            })?,
            None => std::fs::read(SYSTEM_HOSTS).unwrap_or_default(),
        };
        Ok(Self {
            config: config.clone(),
            hosts_file,
            resolv_conf: std::fs::read(RESOLV_CONF).unwrap_or_default(),
            hosts: OnceLock::new(),
            client: OnceLock::new(),
        })
    }

    fn client(&self) -> Result<&Client, DnsError> {
        let client = self.client.get_or_init(|| Client::new(&self.config, &self.resolv_conf));
        client.as_ref().map_err(Clone::clone)
    }

    fn lookup_in_hosts_file(&self, host: &str) -> Vec<IpAddr> {
        let hosts = self.hosts.get_or_init(|| {
            // hickory stops at a line that is not UTF-8.
            let text = String::from_utf8_lossy(&self.hosts_file);
            let mut hosts = Hosts::default();
            _ = hosts.read_hosts_conf(text.trim_start_matches('\u{feff}').as_bytes());
            hosts
        });
        let Ok(name) = client::parse_name(host) else { return Vec::new() };
        let mut ips = Vec::new();
        for record_type in ADDRESS_TYPES {
            if let Some(lookup) = hosts.lookup_static_host(&Query::query(name.clone(), record_type))
            {
                ips.extend(lookup.answers().iter().filter_map(|record| record.data.ip_addr()));
            }
        }
        ips
    }

    /// Resolves an address that is not in the configuration, such as a referral's.
    pub(crate) async fn addresses(&self, address: &Address) -> Result<Vec<IpAddr>, DnsError> {
        let resolved = self.resolve(&address.clone().into(), &[]).await;
        if resolved.endpoints.is_empty()
            && let Some(error) = resolved.error
        {
            return Err(error);
        }
        Ok(resolved.endpoints.iter().map(|endpoint| endpoint.socket.ip()).collect())
    }

    /// Resolves a configured server. `known` holds the endpoints from the previous time, which
    /// stand in for whatever cannot be looked up now.
    pub(crate) async fn resolve(&self, server: &ServerConfig, known: &[Endpoint]) -> Resolved {
        let result = if server.srv {
            self.resolve_srv(server, known).await
        } else {
            self.resolve_host(server, known).await.and_then(Resolved::non_empty)
        };
        let mut resolved = result.unwrap_or_else(|error| Resolved::failed(known.to_vec(), error));
        resolved.endpoints.sort_by_key(|endpoint| (endpoint.tier, endpoint.socket));
        resolved.endpoints.dedup_by_key(|endpoint| endpoint.socket);
        resolved.endpoints.truncate(MAX_ADDRESSES);
        let now = Instant::now();
        resolved.expires_at = resolved.expires_at.clamp(now + MIN_TTL, now + MAX_TTL);
        resolved
    }

    /// Resolves a host name. The two address families are looked up separately, so that a failure
    /// of one loses nothing of the other.
    async fn resolve_host(
        &self,
        server: &ServerConfig,
        known: &[Endpoint],
    ) -> Result<Resolved, DnsError> {
        let host = server.address.host.as_str();
        let max_expiry = Instant::now() + MAX_TTL;
        let static_ips = match host.parse() {
            Ok(ip) => vec![ip],
            Err(_) => self.lookup_in_hosts_file(host),
        };
        // A name in the hosts file is not looked up in DNS, even for the other address family.
        if !static_ips.is_empty() {
            let endpoints = static_ips.into_iter().map(|ip| Endpoint::new(server, ip)).collect();
            return Ok(Resolved::new(endpoints, max_expiry));
        }
        let results = self.client()?.lookup(host, ADDRESS_TYPES).await?;
        let mut resolved = Resolved::new(Vec::new(), max_expiry);
        for (record_type, result) in ADDRESS_TYPES.into_iter().zip(results) {
            match result {
                Ok(Some(lookup)) => {
                    let ips = lookup.answers().iter().filter_map(|record| record.data.ip_addr());
                    let endpoints = ips.map(|ip| Endpoint::new(server, ip)).collect();
                    resolved.merge(Resolved::new(endpoints, lookup.valid_until().into()));
                }
                Ok(None) => {}
                Err(error) => {
                    let kept = known.iter().filter(|endpoint| {
                        endpoint.socket.is_ipv4() == (record_type == RecordType::A)
                            && endpoint.socket.port() == server.address.port
                            && endpoint.name.eq_ignore_ascii_case(host)
                    });
                    resolved.merge(Resolved::failed(kept.cloned().collect(), error));
                }
            }
        }
        Ok(resolved)
    }

    /// Looks up a service's SRV records, and resolves all of their targets at once.
    async fn resolve_srv(
        &self,
        service: &ServerConfig,
        known: &[Endpoint],
    ) -> Result<Resolved, DnsError> {
        let mut results = self.client()?.lookup(&service.address.host, [RecordType::SRV]).await?;
        let lookup = results.pop().transpose()?.flatten().ok_or(DnsError::NoSuchName)?;
        let records = lookup.answers().iter().filter_map(|record| match &record.data {
            RData::SRV(srv) => Some(srv),
            _ => None,
        });
        // RFC 2782: a target of "." says that the service is not offered.
        let (root_records, records): (Vec<_>, Vec<_>) =
            records.partition(|srv| srv.target.is_root());
        if records.is_empty() && !root_records.is_empty() {
            return Ok(Resolved::failed(Vec::new(), DnsError::ServiceNotOffered));
        }
        let target_lookups = records
            .into_iter()
            .take(MAX_ADDRESSES)
            .map(|srv| self.resolve_srv_target(service, srv, known));
        let mut resolved = Resolved::new(Vec::new(), lookup.valid_until().into());
        for result in join_all(target_lookups).await {
            resolved.merge(result?);
        }
        resolved.non_empty()
    }

    /// Resolves the target of one SRV record, to endpoints with the record's priority and weight.
    async fn resolve_srv_target(
        &self,
        service: &ServerConfig,
        srv: &SRV,
        known: &[Endpoint],
    ) -> Result<Resolved, DnsError> {
        let address =
            Address { host: srv.target.to_ascii(), port: srv.port, ..service.address.clone() };
        let target =
            ServerConfig { address, weight: srv.weight.max(1).into(), srv: false, ..*service };
        let known: Vec<Endpoint> =
            known.iter().filter(|endpoint| endpoint.tier.1 == srv.priority).cloned().collect();
        let mut resolved = self.resolve_host(&target, &known).await?;
        for endpoint in &mut resolved.endpoints {
            endpoint.tier.1 = srv.priority;
            // Anyone who can forge the SRV record could name a host they have a certificate for,
            // so TLS expects the service's own domain (RFC 6125 §6.2.1).
            endpoint.address.host = service_domain(&service.address.host).to_owned();
        }
        Ok(resolved)
    }
}

/// Strips the service and protocol labels, so that `_ph._tcp.example.edu` gives `example.edu`.
fn service_domain(mut name: &str) -> &str {
    while name.starts_with('_')
        && let Some((_, rest)) = name.split_once('.')
    {
        name = rest;
    }
    name.trim_end_matches('.')
}
