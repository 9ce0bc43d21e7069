//! Follows an upstream's referrals.
//!
//! A referral is followed only to an allowed address. The address is checked after DNS resolution,
//! and the connection goes to exactly the address that was checked. Each referral yields records,
//! is skipped because its destination was already visited, or becomes a fault.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::sync::Arc;

use futures_util::future::join_all;
use tokio::time::{Instant, timeout_at};

use super::search::oldest;
use super::shared::{ReferralKey, ResolvedReferral};
use super::{BoundUpstream, Route};
use crate::backend::{self, Backend};
use crate::config::{self, Address, ClientTls, Remote, ServerConfig, UpstreamKind};
use crate::ir::{Answer, Fault, FaultKind, Predicate, Query, Referral, union_records};
use crate::upstream::{Cluster, DnsError};

/// How many referrals one sub-query follows in all, and how many it resolves at each hop.
const MAX_REFERRALS: usize = 32;
/// How many of one referral's URLs are tried.
const MAX_URLS: usize = 4;

/// The socket address, path and dataset that together identify one place to send a query.
type EndpointKey = (SocketAddr, String, Option<String>);

/// Follows the referrals of one sub-query, within that sub-query's deadline.
pub(crate) struct ReferralChaser<'a> {
    pub route: &'a Route,
    /// The upstream that made the first referrals.
    pub upstream: &'a BoundUpstream,
    pub remote: &'a Remote,
    pub query: &'a Query,
    pub predicate: &'a Predicate,
    pub deadline: Instant,
}

/// Why a referral leads to no address that can be used.
#[derive(Debug, thiserror::Error)]
enum ReferralError {
    /// None of its URLs is in the upstream's protocol.
    #[error("it names no server of this protocol")]
    NoServer,
    /// Its host resolves only to addresses that are neither in the allow list nor on the route.
    #[error("its address is not allowed")]
    NotAllowed,
    /// The DNS lookup failed.
    #[error("cannot resolve {host} ({error})")]
    Dns { host: String, error: DnsError },
    /// The sub-query's deadline passed during the DNS lookup.
    #[error("cannot resolve {host} (timed out)")]
    DnsTimeout { host: String },
}

/// Returns the key of each of the upstream's servers.
fn endpoints_of(upstream: &BoundUpstream) -> impl Iterator<Item = EndpointKey> {
    upstream
        .cluster
        .iter()
        .flat_map(|cluster| cluster.addrs())
        .map(|(socket, path)| (socket, path, upstream.mapping.dataset.clone()))
}

impl ReferralChaser<'_> {
    /// Replaces the answer's referrals with the records and faults that they lead to.
    pub(crate) async fn run(&self, mut answer: Answer) -> Answer {
        let upstream_id = &self.upstream.mapping.upstream_id;
        let mut visited = self.endpoints_covered_by_route();
        let mut records = vec![std::mem::take(&mut answer.records)];
        let mut followed = 0;
        for hop in 1.. {
            let mut referrals = std::mem::take(&mut answer.referrals);
            if referrals.is_empty() {
                break;
            }
            if let Some(first_dropped) = referrals.get(MAX_REFERRALS) {
                let reason = ", nor any after it: there are too many";
                answer.faults.push(first_dropped.not_followed_fault(reason, upstream_id));
                referrals.truncate(MAX_REFERRALS);
            }
            let resolved = join_all(referrals.iter().map(|referral| self.resolve(referral))).await;
            let mut searches = Vec::new();
            for (referral, destination) in referrals.iter().zip(resolved) {
                let destination = match destination {
                    Ok(destination) => destination,
                    Err(error) => {
                        answer
                            .faults
                            .push(referral.not_followed_fault(&format!(": {error}"), upstream_id));
                        continue;
                    }
                };
                let endpoints: Vec<EndpointKey> = destination
                    .sockets
                    .iter()
                    .map(|socket| {
                        (*socket, destination.address.path.clone(), referral.dataset.clone())
                    })
                    .collect();
                if endpoints.iter().any(|endpoint| visited.contains(endpoint)) {
                    continue;
                }
                if hop > self.remote.referrals.max_hops || followed >= MAX_REFERRALS {
                    answer.faults.push(referral.not_followed_fault(": too many hops", upstream_id));
                    continue;
                }
                visited.extend(endpoints);
                followed += 1;
                searches.push(self.follow(referral, destination));
            }
            for mut referred in join_all(searches).await {
                records.push(referred.records);
                answer.faults.append(&mut referred.faults);
                answer.referrals.append(&mut referred.referrals);
                answer.has_ignored_hint |= referred.has_ignored_hint;
                answer.as_of = oldest(answer.as_of, referred.as_of);
            }
        }
        // A service that knows no datasets gives the same records for each, so duplicates are
        // removed.
        Answer { records: union_records(records), validator: None, ..answer }
    }

    /// Returns the endpoints that no referral needs to visit: those of the route's upstreams that
    /// would get the same request. Each is asked in its own right, or is known to have no match.
    fn endpoints_covered_by_route(&self) -> HashSet<EndpointKey> {
        let relation = &self.query.relation;
        let mut endpoints = HashSet::new();
        for upstream in &self.route.upstreams {
            if let UpstreamKind::Remote(remote) = &upstream.config.kind
                && remote.template(relation) == self.remote.template(relation)
                && remote.ldap == self.remote.ldap
            {
                endpoints.extend(endpoints_of(upstream));
            }
        }
        endpoints
    }

    /// Returns whether the address is in the upstream's allow list or is a server on this route.
    /// Being on another route is not enough, since that route may be closed to the client.
    fn allows(&self, socket: SocketAddr) -> bool {
        if self.remote.referrals.allow.iter().any(|network| network.contains(&socket.ip())) {
            return true;
        }
        let mut endpoints = self.route.upstreams.iter().flat_map(|upstream| endpoints_of(upstream));
        endpoints.any(|(server, ..)| server == socket)
    }

    /// Finds the first of the referral's URLs that resolves to an allowed address. If none does,
    /// the error is that of the last one tried.
    async fn resolve(&self, referral: &Referral) -> Result<ResolvedReferral, ReferralError> {
        let urls =
            referral.servers.iter().chain([&referral.service]).filter(|url| url.contains("://"));
        let addresses = urls.filter_map(|url| Address::parse(url, self.remote.protocol));
        let mut last_error = ReferralError::NoServer;
        for address in addresses.take(MAX_URLS) {
            let lookup = self.route.shared.resolver.addresses(&address);
            let lookup_result = timeout_at(self.deadline, lookup).await;
            last_error = match lookup_result {
                Ok(Ok(ips)) => {
                    let sockets: Vec<_> = ips
                        .into_iter()
                        .map(|ip| SocketAddr::new(ip.to_canonical(), address.port))
                        .filter(|socket| self.allows(*socket))
                        .collect();
                    if !sockets.is_empty() {
                        return Ok(ResolvedReferral { address, sockets });
                    }
                    ReferralError::NotAllowed
                }
                Ok(Err(error)) => ReferralError::Dns { host: address.host, error },
                Err(_) => ReferralError::DnsTimeout { host: address.host },
            };
        }
        Err(last_error)
    }

    /// Sends the query to one referral's destination, and names the referral in the faults there.
    async fn follow(&self, referral: &Referral, destination: ResolvedReferral) -> Answer {
        let upstream_id = &self.upstream.mapping.upstream_id;
        let may_see_less = self.remote.ldap.bind.is_some()
            && !self.remote.referrals.anonymous
            && !self.may_bind_at(&destination);
        let backend = match self.backend_for(destination) {
            Ok(backend) => backend,
            Err(error) => {
                return referral.not_followed_fault(&format!(": {error}"), upstream_id).into();
            }
        };
        let query = Query { dataset: referral.dataset.clone(), ..self.query.clone() };
        let mut answer = backend.search(&query, self.predicate, self.deadline).await;
        if may_see_less && answer.faults.is_empty() {
            let message = "Entries may be hidden from the anonymous search";
            answer.faults.push(Fault::new(FaultKind::Unsupported, message, upstream_id));
        }
        for fault in answer.faults.iter_mut().filter(|fault| fault.upstream_id == *upstream_id) {
            let message = format!("{} at the referral to {}", fault.message, referral.service);
            *fault = Fault::new(fault.kind, &message, upstream_id);
        }
        answer
    }

    /// Returns a backend that reads the destination with the upstream's mapping, creating it on
    /// first use.
    fn backend_for(
        &self,
        destination: ResolvedReferral,
    ) -> Result<Arc<dyn Backend>, config::Diagnostic> {
        let name = &self.upstream.config.name;
        let mapping = &self.upstream.mapping;
        let shared = &self.route.shared;
        let key = ReferralKey {
            upstream: name.clone(),
            relation: mapping.relation.name.clone(),
            destination,
        };
        shared.referral_backends.get_or_insert_with(&key, || {
            let remote = self.config_for(&key.destination);
            let connector = backend::connector(&remote);
            let cluster = Cluster::new(name, &remote.cluster, connector, &shared.resolver, None)?;
            cluster.start();
            let mapping = Arc::new(mapping.without_dataset());
            let backend = backend::remote(&remote, cluster, mapping, &shared.cache);
            Arc::clone(&backend).start(self.upstream.config.timeout);
            Ok(backend)
        })
    }

    /// Reports whether the upstream's LDAP password is meant for a destination, which must be one of
    /// its own servers or be in `bind_to`. It is never sent in the clear if the upstream uses TLS.
    fn may_bind_at(&self, destination: &ResolvedReferral) -> bool {
        let is_meant = |socket: &SocketAddr| {
            let cluster = self.upstream.cluster.as_ref();
            cluster.is_some_and(|cluster| cluster.address_at(*socket).is_some())
                || self
                    .remote
                    .referrals
                    .bind_to
                    .iter()
                    .any(|network| network.contains(&socket.ip()))
        };
        let uses_tls = destination.address.tls || self.remote.ldap.starttls;
        let is_downgrade = self.remote.cluster.tls.is_some() && !uses_tls;
        !is_downgrade && destination.sockets.iter().all(is_meant)
    }

    /// Adapts the upstream's configuration to a referral's destination, which gets no client
    /// certificate and no health checks.
    fn config_for(&self, destination: &ResolvedReferral) -> Remote {
        let cluster_config = &self.remote.cluster;
        let mut ldap = self.remote.ldap.clone();
        if !self.may_bind_at(destination) {
            ldap.bind = None;
        }
        let uses_tls = destination.address.tls || ldap.starttls;
        if destination.address.tls {
            ldap.starttls = false;
        }
        let tls = uses_tls.then(|| ClientTls {
            ca: cluster_config.tls.as_ref().and_then(|tls| tls.ca.clone()),
            min_version: cluster_config.tls.as_ref().map(|tls| tls.min_version).unwrap_or_default(),
            ..ClientTls::default()
        });
        let server = |socket: &SocketAddr| ServerConfig {
            ip: Some(socket.ip()),
            ..destination.address.clone().into()
        };
        let cluster = config::Cluster {
            servers: destination.sockets.iter().map(server).collect(),
            tls,
            health: None,
            primary: 0,
            ..cluster_config.clone()
        };
        Remote { cluster, ldap, location: None, ..self.remote.clone() }
    }
}
