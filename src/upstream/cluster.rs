//! The servers of one upstream.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, Once};

use arc_swap::ArcSwap;
use tokio::sync::{Semaphore, watch};
use tokio_util::sync::CancellationToken;

use super::budget::Budget;
use super::dialer::Dialer;
use super::dns::Resolved;
use super::server::{Endpoint, Server, ServerReport};
use super::{Driver, Epoch, Resolver};
use crate::config::{self, Problem, Replica};
use crate::net::{Expiry, TlsClient};
use crate::sync::lock;
use crate::telemetry::ClusterMetrics;

pub(crate) struct Cluster {
    pub name: String,
    pub settings: config::Cluster,
    pub epoch: Arc<Epoch>,
    pub(super) pinned: Arc<Semaphore>,
    pub(super) dialer: Arc<Dialer>,
    pub(super) resolver: Arc<Resolver>,
    /// For each replica in the settings.
    lookups: Mutex<Vec<Lookup>>,
    pub(super) servers: ArcSwap<Vec<Arc<Server>>>,
    /// True once there is a server, or every name has been tried.
    pub(super) settled: watch::Sender<bool>,
    pub(super) budget: Budget,
    pub(super) metrics: ClusterMetrics,
    pub(super) resolving: Once,
    pub(super) checking: Once,
    /// Ends the cluster's tasks when it is dropped.
    pub(super) dropped: CancellationToken,
}

#[derive(Clone, Default)]
struct Lookup {
    /// The last good ones.
    endpoints: Vec<Endpoint>,
    error: Option<String>,
}

impl Cluster {
    /// Starts nothing. What `earlier` knows of the same servers carries over, and if nothing has
    /// changed it is itself returned.
    pub(crate) fn new(
        name: &str,
        settings: &config::Cluster,
        driver: Box<dyn Driver>,
        resolver: &Arc<Resolver>,
        earlier: Option<&Arc<Self>>,
    ) -> Result<Arc<Self>, Problem> {
        let tls = settings.tls.as_ref().map(TlsClient::load).transpose()?;
        let dialer = Arc::new(Dialer { driver, tls, limits: settings.pool });
        let unchanged = |old: &&Arc<Self>| {
            old.settings == *settings && old.dialer.is_like(&dialer) && old.resolver == *resolver
        };
        if let Some(same) = earlier.filter(unchanged) {
            return Ok(Arc::clone(same));
        }
        let known = |replica: &Replica| match replica.ip {
            Some(ip) => vec![Endpoint::of(replica, ip)],
            _ => earlier.map(|old| old.endpoints_of(replica)).unwrap_or_default(),
        };
        let lookups = settings
            .servers
            .iter()
            .map(|replica| Lookup { endpoints: known(replica), error: None });
        // The same data as long as some server is the same, whatever else has changed.
        let shares_a_server = |old: &&Arc<Self>| {
            let is_ours = |replica: &Replica| {
                settings.servers.iter().any(|own| own.address == replica.address)
            };
            old.settings.servers.iter().any(is_ours) && old.settings.tls == settings.tls
        };
        let cluster = Self {
            epoch: earlier
                .filter(shares_a_server)
                .map_or_else(|| Arc::new(Epoch::new()), |old| Arc::clone(&old.epoch)),
            pinned: Arc::new(Semaphore::new(settings.max_pinned)),
            name: name.to_owned(),
            settings: settings.clone(),
            dialer,
            resolver: Arc::clone(resolver),
            lookups: Mutex::new(lookups.collect()),
            servers: ArcSwap::new(earlier.map(|old| old.servers.load_full()).unwrap_or_default()),
            settled: watch::Sender::new(false),
            budget: Budget::new(settings.retry_budget),
            metrics: ClusterMetrics::new(name),
            resolving: Once::new(),
            checking: Once::new(),
            dropped: CancellationToken::new(),
        };
        cluster.publish(&lock(&cluster.lookups));
        Ok(Arc::new(cluster))
    }

    fn endpoints_of(&self, wanted: &Replica) -> Vec<Endpoint> {
        let same = |own: &Replica| own.address == wanted.address && own.srv == wanted.srv;
        let known = self
            .settings
            .servers
            .iter()
            .position(same)
            .map(|at| lock(&self.lookups)[at].endpoints.clone());
        let adjusted = |endpoint: Endpoint| Endpoint {
            weight: if wanted.srv { endpoint.weight } else { wanted.weight },
            tier: (wanted.backup, endpoint.tier.1),
            ..endpoint
        };
        known.into_iter().flatten().map(adjusted).collect()
    }

    pub(super) fn known_endpoints(&self, replica: usize) -> Vec<Endpoint> {
        lock(&self.lookups)[replica].endpoints.clone()
    }

    /// Notes a lookup of one replica. True if that is news.
    pub(super) fn note_lookup(&self, replica: usize, found: &Resolved) -> bool {
        let mut lookups = lock(&self.lookups);
        let before = std::mem::replace(
            &mut lookups[replica],
            Lookup { endpoints: found.endpoints.clone(), error: found.error.clone() },
        );
        let news =
            before.endpoints != found.endpoints || before.error.is_some() != found.error.is_some();
        if news {
            self.publish(&lookups);
        }
        news
    }

    fn publish(&self, lookups: &[Lookup]) {
        let (earlier, mut servers) = (self.servers.load(), Vec::<Arc<Server>>::new());
        for endpoint in lookups.iter().flat_map(|lookup| &lookup.endpoints) {
            if !servers.iter().any(|server| server.is_at(endpoint)) {
                servers.push(Arc::new(Server::new(endpoint.clone(), &self.dialer, &earlier)));
            }
        }
        let settled = !servers.is_empty() || lookups.iter().all(|lookup| lookup.error.is_some());
        self.servers.store(Arc::new(servers));
        self.settled.send_replace(settled);
    }

    /// The addresses of the first replica; with SRV records, those of the best priority.
    pub(super) fn primary_endpoints(&self) -> Vec<Endpoint> {
        let mut endpoints =
            lock(&self.lookups).first().map(|first| first.endpoints.clone()).unwrap_or_default();
        let best = endpoints.iter().map(|endpoint| endpoint.tier).min();
        endpoints.retain(|endpoint| Some(endpoint.tier) == best);
        endpoints
    }

    /// Each server's IP address and port, and its path.
    pub(crate) fn places(&self) -> Vec<(SocketAddr, String)> {
        self.servers
            .load()
            .iter()
            .map(|own| (own.endpoint.socket, own.endpoint.address.path.clone()))
            .collect()
    }

    pub(crate) fn reports(&self) -> Vec<ServerReport> {
        self.servers.load().iter().map(|server| server.report()).collect()
    }

    /// A sentence for each name whose last lookup failed.
    pub(crate) fn lookup_errors(&self) -> Vec<String> {
        let lookups = lock(&self.lookups);
        let failed = self
            .settings
            .servers
            .iter()
            .zip(lookups.iter())
            .filter_map(|(r, l)| Some((r, l.error.as_ref()?)));
        failed
            .map(|(replica, error)| format!("Cannot resolve {} ({error})", replica.address.host))
            .collect()
    }

    pub(crate) fn expiries(&self) -> &[Expiry] {
        self.dialer.tls.as_ref().map_or(&[], |tls| &tls.expiries)
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.dropped.cancel();
    }
}
