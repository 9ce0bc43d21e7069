//! Answers queries: picks the route, asks its upstreams at once, and merges what they say.
//!
//! Knows no protocol. Every upstream on the route is either proved to have no match, or asked and
//! heard from, or named in a fault.

mod arrange;
mod build;
mod plan;
mod search;

use std::sync::Arc;
use std::time::Duration;

pub(crate) use plan::{Client, Plan};
pub(crate) use search::Merged;

use crate::backend::{Backend, Binding};
use crate::config::{self, Problem};
use crate::ir::{Origin, Relation};

/// Immutable, so that a query sees one configuration throughout.
pub(crate) struct Directory {
    pub name: String,
    pub relations: Vec<Arc<Relation>>,
    pub targets: Vec<Arc<Target>>,
    /// What the operator should know, though it stops nothing.
    pub notices: Vec<Problem>,
    routes: Vec<Route>,
    /// The gateway itself, for faults that are no upstream's.
    origin: Arc<Origin>,
}

/// One upstream as one relation.
pub(crate) struct Target {
    pub upstream: String,
    pub timeout: Duration,
    pub binding: Arc<Binding>,
    pub backend: Arc<dyn Backend>,
}

struct Route {
    rule: config::Route,
    targets: Vec<Arc<Target>>,
}

impl Directory {
    pub(crate) fn relation(&self, name: &str) -> Option<&Arc<Relation>> {
        self.relations.iter().find(|relation| relation.name.eq_ignore_ascii_case(name))
    }
}
