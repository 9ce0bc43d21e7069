//! Answers queries: picks the route, asks its upstreams at once, and merges what they say.
//!
//! Knows no protocol. Every upstream on the route is either proved to have no match, or asked and
//! heard from, or named in a fault.

mod arrange;
mod build;
mod plan;
mod search;

use std::sync::Arc;

pub(crate) use plan::{Client, Plan};
pub(crate) use search::{Merged, TooMany};

use crate::backend::{Backend, Binding};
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
    pub clusters: Vec<Arc<Cluster>>,
    pub routes: Vec<Route>,
    /// The gateway itself, for faults that are no upstream's.
    origin: Arc<Origin>,
}

/// One upstream as one relation.
pub(crate) struct Target {
    pub settings: config::Upstream,
    pub binding: Arc<Binding>,
    pub backend: Arc<dyn Backend>,
    pub cluster: Option<Arc<Cluster>>,
    /// Of the data file, from just before it was read.
    stamp: Option<Stamp>,
    metrics: UpstreamMetrics,
}

pub(crate) struct Route {
    pub rule: config::Route,
    targets: Vec<Arc<Target>>,
}

impl Directory {
    pub(crate) fn relation(&self, name: &str) -> Option<&Arc<Relation>> {
        self.relations.iter().find(|relation| relation.name.eq_ignore_ascii_case(name))
    }
}
