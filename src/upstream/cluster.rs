//! The servers of one upstream, and the DNS results that they are built from.
//!
//! The list of servers is an immutable snapshot, which is replaced when a lookup changes it. A
//! server that stays keeps its health and its connections, across lookups and across reloads.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, Once, Weak};

use arc_swap::ArcSwap;
use tokio::sync::{Semaphore, watch};
use tokio_util::sync::CancellationToken;

use super::budget::RetryBudget;
use super::dialer::Dialer;
use super::dns::{DnsError, Resolved};
use super::server::{Endpoint, Server, ServerReport};
use super::{Connector, Descriptions, Generation, Resolver, SearchCheck};
use crate::config::{self, Diagnostic, ServerConfig};
use crate::net::{CertExpiry, TlsClient};
use crate::sync::lock;
use crate::telemetry::ClusterMetrics;

/// The servers of one upstream, and the state that all requests to them share.
pub(crate) struct Cluster {
    pub name: String,
    pub config: config::Cluster,
    pub generation: Arc<Generation>,
    /// Like the cached replies, these last for as long as the cluster serves the same data.
    pub descriptions: Arc<Descriptions>,
    /// This limits the number of pinned connections to `max_pinned`.
    pub(super) pinned_permits: Arc<Semaphore>,
    pub(super) dialer: Arc<Dialer>,
    pub(super) resolver: Arc<Resolver>,
    /// There is one for each configured server, in the same order.
    dns_states: Mutex<Vec<DnsState>>,
    pub(super) servers: ArcSwap<Vec<Arc<Server>>>,
    /// This is true once every name has been tried. It is sent whenever the servers change.
    pub(super) resolved: watch::Sender<bool>,
    pub(super) check_ended: watch::Sender<()>,
    /// This is true once requests need no longer wait for the first checks.
    pub(super) has_checked_server: AtomicBool,
    pub(super) search_check: Mutex<Option<Weak<dyn SearchCheck>>>,
    /// The addresses that the operator has drained. The set outlives reloads.
    pub(super) drained: Arc<Mutex<BTreeSet<String>>>,
    pub(super) retry_budget: RetryBudget,
    pub(super) error_reply_budget: RetryBudget,
    pub(super) metrics: ClusterMetrics,
    pub(super) dns_started: Once,
    pub(super) maintenance_started: Once,
    /// This is cancelled when the cluster is dropped, which ends its background tasks.
    pub(super) cancel_tasks: CancellationToken,
    pub(super) cancel_checks: CancellationToken,
}

/// What DNS has said about the name of one configured server.
#[derive(Clone, Default)]
struct DnsState {
    /// The last known good endpoints, which a failed lookup keeps.
    endpoints: Vec<Endpoint>,
    error: Option<DnsError>,
}

impl Cluster {
    /// Builds a cluster without starting any task. What `previous` knows of the same servers
    /// carries over, and if nothing has changed, `previous` itself is returned.
    pub(crate) fn new(
        name: &str,
        config: &config::Cluster,
        connector: Box<dyn Connector>,
        resolver: &Arc<Resolver>,
        previous: Option<&Arc<Self>>,
    ) -> Result<Arc<Self>, Diagnostic> {
        let tls = config.tls.as_ref().map(TlsClient::load).transpose()?;
        let source_addresses = config.source_addresses.clone();
        let dialer =
            Arc::new(Dialer { connector, tls, pool_config: config.pool, source_addresses });
        if let Some(previous) = previous
            && previous.config == *config
            && previous.dialer.is_equivalent(&dialer)
            && previous.resolver == *resolver
        {
            return Ok(Arc::clone(previous));
        }
        let mut dns_states = Vec::new();
        for server_config in &config.servers {
            let endpoints = match (server_config.ip, previous) {
                (Some(ip), _) => vec![Endpoint::new(server_config, ip)],
                (None, Some(previous)) => previous.inherited_endpoints(server_config),
                (None, None) => Vec::new(),
            };
            dns_states.push(DnsState { endpoints, error: None });
        }
        let (generation, descriptions) = match previous {
            Some(previous) if previous.serves_same_data(config) => {
                (Arc::clone(&previous.generation), Arc::clone(&previous.descriptions))
            }
            _ => (Arc::new(Generation::new()), Arc::default()),
        };
        let previous_servers = previous.map(|cluster| cluster.servers.load_full());
        let cluster = Self {
            name: name.to_owned(),
            config: config.clone(),
            generation,
            descriptions,
            pinned_permits: Arc::new(Semaphore::new(config.max_pinned)),
            dialer,
            resolver: Arc::clone(resolver),
            dns_states: Mutex::new(dns_states),
            servers: ArcSwap::new(previous_servers.unwrap_or_default()),
            resolved: watch::Sender::new(false),
            check_ended: watch::Sender::new(()),
            has_checked_server: AtomicBool::new(false),
            search_check: Mutex::new(None),
            drained: previous.map(|previous| Arc::clone(&previous.drained)).unwrap_or_default(),
            retry_budget: RetryBudget::new(config.retry_budget),
            error_reply_budget: RetryBudget::new(config.retry_budget),
            metrics: ClusterMetrics::new(name),
            dns_started: Once::new(),
            maintenance_started: Once::new(),
            cancel_tasks: CancellationToken::new(),
            cancel_checks: CancellationToken::new(),
        };
        cluster.rebuild_servers(&lock(&cluster.dns_states));
        Ok(Arc::new(cluster))
    }

    /// Returns true if this cluster's cached replies stay valid under `new_config`. They do as
    /// long as some server and the TLS configuration are the same, whatever else has changed.
    fn serves_same_data(&self, new_config: &config::Cluster) -> bool {
        let shares_a_server = self.config.servers.iter().any(|old_server| {
            new_config.servers.iter().any(|new_server| new_server.address == old_server.address)
        });
        shares_a_server && self.config.tls == new_config.tls
    }

    /// Returns the endpoints that this cluster has resolved for a server of the next
    /// configuration, with that server's weight and backup flag.
    fn inherited_endpoints(&self, new_server: &ServerConfig) -> Vec<Endpoint> {
        let index = self.config.servers.iter().position(|old_server| {
            old_server.address == new_server.address && old_server.srv == new_server.srv
        });
        let Some(index) = index else { return Vec::new() };
        let mut endpoints = self.known_endpoints(index);
        for endpoint in &mut endpoints {
            endpoint.tier.0 = new_server.backup;
            if !new_server.srv {
                endpoint.weight = new_server.weight;
            }
        }
        endpoints
    }

    /// Returns the last known good endpoints of the configured server at `index`.
    pub(super) fn known_endpoints(&self, index: usize) -> Vec<Endpoint> {
        lock(&self.dns_states)[index].endpoints.clone()
    }

    /// Records a lookup of the configured server at `index`. Returns true if its endpoints
    /// changed, or if its lookups began or ceased to fail.
    pub(super) fn record_lookup(&self, index: usize, resolved: &Resolved) -> bool {
        let mut dns_states = lock(&self.dns_states);
        let previous = &dns_states[index];
        let changed = previous.endpoints != resolved.endpoints
            || previous.error.is_some() != resolved.error.is_some();
        dns_states[index] =
            DnsState { endpoints: resolved.endpoints.clone(), error: resolved.error.clone() };
        if changed {
            let previous = self.servers.load_full();
            self.rebuild_servers(&dns_states);
            let current = self.servers.load();
            for server in previous.iter() {
                if !current.iter().any(|kept| kept.is_at(&server.endpoint)) {
                    server.revoke_sessions();
                }
            }
        }
        changed
    }

    /// Replaces the list of servers with one that has a server for each distinct endpoint.
    fn rebuild_servers(&self, dns_states: &[DnsState]) {
        let previous = self.servers.load();
        let mut servers: Vec<Arc<Server>> = Vec::new();
        for endpoint in dns_states.iter().flat_map(|state| &state.endpoints) {
            if !servers.iter().any(|server| server.is_at(endpoint)) {
                let has_checks = self.config.health.is_some();
                servers.push(Arc::new(Server::new(
                    endpoint.clone(),
                    &self.dialer,
                    has_checks,
                    &previous,
                )));
            }
        }
        self.apply_drains(&servers);
        let resolved =
            dns_states.iter().all(|state| !state.endpoints.is_empty() || state.error.is_some());
        self.servers.store(Arc::new(servers));
        self.has_checked_server.store(false, Ordering::Relaxed);
        self.resolved.send_replace(resolved);
    }

    /// Returns a server for each address of the primary. With SRV records, it returns only those of
    /// the best priority.
    pub(super) fn primary_servers(&self) -> Vec<Arc<Server>> {
        let mut endpoints = match lock(&self.dns_states).get(self.config.primary) {
            Some(state) => state.endpoints.clone(),
            None => Vec::new(),
        };
        let best_tier = endpoints.iter().map(|endpoint| endpoint.tier).min();
        endpoints.retain(|endpoint| Some(endpoint.tier) == best_tier);
        let mut servers = Vec::clone(&self.servers.load());
        servers.retain(|server| endpoints.iter().any(|endpoint| server.is_at(endpoint)));
        servers
    }

    /// Stops using the pooled connections, if each is a process that may keep data which has changed.
    pub(crate) fn retire_processes(&self) {
        if self.dialer.connector.has_process_per_connection() {
            self.reconnect();
        }
    }

    /// Stops using the pooled connections. Each closes when its requests have been answered.
    pub(crate) fn reconnect(&self) {
        for server in self.servers.load().iter() {
            server.pool.retire_all();
        }
    }

    /// Returns each server's socket address and URL path.
    pub(crate) fn addrs(&self) -> Vec<(SocketAddr, String)> {
        self.servers
            .load()
            .iter()
            .map(|server| (server.endpoint.socket, server.endpoint.address.path.clone()))
            .collect()
    }

    /// Returns the current health and load of each server.
    pub(crate) fn reports(&self) -> Vec<ServerReport> {
        self.servers.load().iter().map(|server| server.report()).collect()
    }

    /// Returns a message for each name whose last lookup failed.
    pub(crate) fn lookup_errors(&self) -> Vec<String> {
        let dns_states = lock(&self.dns_states);
        let mut messages = Vec::new();
        for (server_config, state) in self.config.servers.iter().zip(dns_states.iter()) {
            if let Some(error) = &state.error {
                messages.push(format!("Cannot resolve {} ({error})", server_config.address.host));
            }
        }
        messages
    }

    /// Returns the expiry of each certificate file in the cluster's TLS configuration.
    pub(crate) fn expiries(&self) -> &[CertExpiry] {
        self.dialer.tls.as_ref().map_or(&[], |tls| &tls.expiries)
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.cancel_tasks.cancel();
    }
}
