//! Answers queries: picks the route, asks its upstreams concurrently, and merges their answers.
//!
//! The router knows no protocol. Every upstream on the chosen route ends in one of three ways: it
//! is proved to have no match, it is asked and answers, or it is named in a fault.

mod advice;
mod build;
mod centroids;
mod login;
mod paging;
mod plan;
mod referrals;
mod relay;
mod search;
mod search_check;
mod shared;

use std::hash::RandomState;
use std::sync::Arc;

pub(crate) use advice::Advisor;
use centroids::{CentroidCell, Centroids};
pub(crate) use centroids::{ExportSpec, Poller, Tagging};
pub(crate) use login::Login;
pub(crate) use plan::{ClientInfo, Plan};
pub(crate) use relay::{Presented, RelayedQuery};
pub(crate) use search::{QueryResult, ResultStream, TooManyRecordsError, Validators};
use shared::Shared;

use crate::backend::{Backend, Relay, UpstreamMapping};
use crate::broker_client::BrokerUpstream;
use crate::config::{self, Diagnostic, FileStamp};
use crate::ir::{Protocol, Relation, UpstreamId};
use crate::telemetry::UpstreamMetrics;
use crate::upstream::{Cluster, SearchCheck};

/// The routes and upstreams of one configuration.
///
/// A reload builds a new router instead of changing this one, so a query sees one configuration
/// throughout.
pub(crate) struct Router {
    /// The gateway's configured name.
    pub name: String,
    pub relations: Vec<Arc<Relation>>,
    /// One entry for each upstream and each relation that is routed to it.
    pub upstreams: Vec<Arc<BoundUpstream>>,
    /// What the operator should know about the configuration, though it does not stop it loading.
    pub warnings: Vec<Diagnostic>,
    pub shared: Arc<Shared>,
    /// Seeds the routes' hop ids, so that they differ from those of every other gateway.
    hop_hasher: RandomState,
    /// Whether any route is restricted to certain client addresses.
    pub routes_by_address: bool,
    pub routes: Vec<Arc<Route>>,
    /// The upstreams that hold topics.
    pub broker_upstreams: Vec<Arc<BrokerUpstream>>,
    pub centroids: Centroids,
    pub topic_routes: Vec<config::TopicRoute>,
    /// Names the gateway itself in faults that no upstream caused.
    gateway_id: Arc<UpstreamId>,
}

/// An upstream bound to one relation. An upstream that serves two relations has two of these.
pub(crate) struct BoundUpstream {
    pub config: config::Upstream,
    pub mapping: Arc<UpstreamMapping>,
    pub backend: Arc<dyn Backend>,
    /// The upstream's servers. A data file and the built-in broker have none.
    pub cluster: Option<Arc<Cluster>>,
    /// This is set if some listener presents itself as this upstream.
    relay: Option<Arc<Relay>>,
    search_check: Option<Arc<dyn SearchCheck>>,
    /// Its index in the router's list of upstreams, which is also its bit in the centroid index.
    position: usize,
    centroid_cell: Arc<CentroidCell>,
    /// The fingerprint of the data file or the centroid file, taken just before the file was read.
    file_stamp: Option<FileStamp>,
    metrics: UpstreamMetrics,
}

/// A configured route, with the names of its upstreams resolved.
pub(crate) struct Route {
    pub config: config::Route,
    /// Distinguishes this route from every other route of any gateway in a query's Via chain.
    hop_id: u64,
    pub upstreams: Vec<Arc<BoundUpstream>>,
    shared: Arc<Shared>,
}

impl BoundUpstream {
    /// Returns the protocol of an upstream that is reached over the network.
    fn protocol(&self) -> Option<Protocol> {
        match &self.config.kind {
            config::UpstreamKind::Remote(remote) => Some(remote.protocol),
            _ => None,
        }
    }

    /// Returns the upstream's dataset URI, which is its location unless one is configured.
    pub(crate) fn dataset(&self) -> &str {
        self.mapping.dataset.as_ref().unwrap_or(&self.mapping.upstream_id.location)
    }
}

impl Router {
    /// Finds an upstream that holds topics by its name.
    pub(crate) fn broker_upstream(&self, name: &str) -> Option<&Arc<BrokerUpstream>> {
        self.broker_upstreams.iter().find(|upstream| upstream.config.name == name)
    }

    /// Starts this router's background tasks, and stops whatever it did not take over from
    /// `previous`.
    pub(crate) fn start(&self, previous: &Self) {
        for old in &previous.broker_upstreams {
            if self.broker_upstreams.iter().any(|upstream| Arc::ptr_eq(upstream, old)) {
                continue;
            }
            old.stop();
            if let Some(broker) = old.broker()
                && !self.broker_upstreams.iter().any(|upstream| upstream.is_same_broker(old))
            {
                broker.close();
            }
        }
        for old in &previous.shared.clusters {
            if !self.shared.clusters.iter().any(|cluster| Arc::ptr_eq(cluster, old)) {
                old.stop_checks();
            }
        }
        // Of several relations that a health query suits, the first is set last and so is used.
        for upstream in self.upstreams.iter().rev() {
            if let Some(cluster) = &upstream.cluster
                && let Some(check) = &upstream.search_check
            {
                cluster.set_search_check(Arc::downgrade(check));
            }
        }
        for cluster in &self.shared.clusters {
            cluster.start();
            // An operator who has replaced a database reloads in order to see it at once.
            cluster.retire_processes();
        }
        for upstream in &self.upstreams {
            Arc::clone(&upstream.backend).start(upstream.config.timeout);
            if let Some(relay) = &upstream.relay {
                relay.start(upstream.config.timeout);
            }
            // A rebuilt database may have other fields, or may now keep one to local hosts.
            // A new backend refreshes its schema by itself.
            let is_kept = |old: &Arc<BoundUpstream>| Arc::ptr_eq(&old.backend, &upstream.backend);
            if upstream.protocol() == Some(Protocol::Ccso) && previous.upstreams.iter().any(is_kept)
            {
                let backend = Arc::clone(&upstream.backend);
                let deadline = tokio::time::Instant::now() + upstream.config.timeout;
                tokio::spawn(async move { backend.refresh_schema(deadline).await });
            }
        }
        for upstream in &self.broker_upstreams {
            upstream.start();
        }
    }

    /// Releases the brokers' stores, so that another process can open them.
    pub(crate) fn close_brokers(&self) {
        for upstream in &self.broker_upstreams {
            upstream.stop();
            if let Some(broker) = upstream.broker() {
                broker.close();
            }
        }
    }

    /// Finds a relation by its name, ignoring ASCII case.
    pub(crate) fn relation(&self, name: &str) -> Option<&Arc<Relation>> {
        self.relations.iter().find(|relation| relation.name.eq_ignore_ascii_case(name))
    }
}
