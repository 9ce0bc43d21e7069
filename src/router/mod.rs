//! Answers queries: picks the route, asks its upstreams at once, and merges what they say.
//!
//! Knows no protocol. Every upstream on the route is either proved to have no match, or asked and
//! heard from, or named in a fault.

mod advice;
mod arrange;
mod build;
mod centroids;
mod login;
mod plan;
mod referrals;
mod search;

use std::hash::RandomState;
use std::sync::Arc;

pub(crate) use advice::Advisor;
pub(crate) use centroids::{Export, Poller, Tagging};
use centroids::{Mesh, Slot};
pub(crate) use login::Login;
pub(crate) use plan::{Client, Plan};
use referrals::Surroundings;
pub(crate) use search::{Grounds, Merged, TooMany};

use crate::backend::{Backend, Binding};
use crate::broker_client::Hub;
use crate::config::{self, Problem, Stamp};
use crate::ir::{Origin, Relation};
use crate::telemetry::UpstreamMetrics;
use crate::upstream::Cluster;

/// Immutable, so that a query sees one configuration throughout.
pub(crate) struct Directory {
    pub name: String,
    pub relations: Vec<Arc<Relation>>,
    pub targets: Vec<Arc<Target>>,
    /// What the operator should know, though it stops nothing.
    pub notices: Vec<Problem>,
    pub surroundings: Arc<Surroundings>,
    /// Tells this gateway from all others in a query's path.
    identity: RandomState,
    /// Some route is for certain client addresses.
    pub routes_by_address: bool,
    pub routes: Vec<Arc<Route>>,
    /// The upstreams that hold topics.
    pub hubs: Vec<Arc<Hub>>,
    pub mesh: Mesh,
    pub topic_routes: Vec<config::TopicRoute>,
    /// The gateway itself, for faults that are no upstream's.
    origin: Arc<Origin>,
}

/// One upstream as one relation.
pub(crate) struct Target {
    pub settings: config::Upstream,
    pub binding: Arc<Binding>,
    pub backend: Arc<dyn Backend>,
    pub cluster: Option<Arc<Cluster>>,
    /// Among the targets of its directory.
    position: usize,
    slot: Arc<Slot>,
    /// Of the data file or the centroid file, from just before it was read.
    stamp: Option<Stamp>,
    metrics: UpstreamMetrics,
}

pub(crate) struct Route {
    pub rule: config::Route,
    /// Tells it from every other route of any gateway, in a query's path.
    hop: u64,
    pub targets: Vec<Arc<Target>>,
    surroundings: Arc<Surroundings>,
}

impl Target {
    /// Its URI as a dataset.
    pub(crate) fn dataset(&self) -> &str {
        self.binding.dataset.as_ref().unwrap_or(&self.binding.origin.location)
    }
}

impl Directory {
    pub(crate) fn hub(&self, name: &str) -> Option<&Arc<Hub>> {
        self.hubs.iter().find(|hub| hub.settings.name == name)
    }

    /// Starts its background work, and ends what `earlier` does not share with it.
    pub(crate) fn start(&self, earlier: &Self) {
        let is_in = |hub: &Arc<Hub>, all: &Self| all.hubs.iter().any(|own| Arc::ptr_eq(own, hub));
        for gone in earlier.hubs.iter().filter(|hub| !is_in(hub, self)) {
            gone.stop();
            gone.broker()
                .filter(|_| !self.hubs.iter().any(|own| own.is_like(gone)))
                .into_iter()
                .for_each(|broker| broker.close());
        }
        self.surroundings.clusters.iter().for_each(|cluster| cluster.start());
        self.hubs.iter().for_each(|hub| hub.start());
    }

    /// Lets go of the brokers' stores, so that another process can have them.
    pub(crate) fn close_brokers(&self) {
        self.hubs
            .iter()
            .inspect(|hub| hub.stop())
            .filter_map(|hub| hub.broker())
            .for_each(|broker| broker.close());
    }

    pub(crate) fn relation(&self, name: &str) -> Option<&Arc<Relation>> {
        self.relations.iter().find(|relation| relation.name.eq_ignore_ascii_case(name))
    }
}
