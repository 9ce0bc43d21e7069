//! Translates a query to one upstream's dialect, and the reply back to records.
//!
//! A backend sends only requests whose answers are sure to hold every match, and filters what
//! comes back. Where it cannot be sure, its answer carries a fault.

mod binding;
pub(crate) mod ccso;
pub(crate) mod cnrp;
mod dialect;
mod file;
mod pushdown;
mod remote;
mod schema;
pub(crate) mod snqp;

use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::time::Instant;

pub(crate) use binding::Binding;
pub(crate) use file::FileBackend;

use crate::config;
use crate::ir::{Answer, Fault, Predicate, Protocol, Query};
use crate::upstream::{Cluster, Driver};
use remote::RemoteBackend;

/// One upstream, seen as one relation.
pub(crate) trait Backend: Send + Sync {
    /// Finds the records for which `predicate` holds: what is left of the query's own once the
    /// binding's constants are filled in. Returns by the deadline.
    fn search<'a>(
        &'a self,
        query: &'a Query,
        predicate: &'a Predicate,
        deadline: Instant,
    ) -> BoxFuture<'a, Answer>;

    /// Contacts the upstream, and finds out what it can supply.
    fn survey(&self, deadline: Instant) -> BoxFuture<'_, Result<Survey, Fault>>;
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Survey {
    /// The upstream's own names for the fields that anyone may read.
    pub fields: Vec<String>,
    /// Attributes that its records will never have.
    pub absent: Vec<String>,
    /// Mappings that cannot work, each as a sentence.
    pub problems: Vec<String>,
}

pub(crate) fn driver(protocol: Protocol) -> Box<dyn Driver> {
    match protocol {
        Protocol::Snqp => Box::new(snqp::Connector),
        Protocol::Ccso => Box::new(ccso::Connector),
        Protocol::Cnrp => Box::new(cnrp::Connector::new()),
    }
}

pub(crate) fn remote(
    settings: &config::Remote,
    cluster: Arc<Cluster>,
    binding: Arc<Binding>,
) -> Arc<dyn Backend> {
    match settings.protocol {
        Protocol::Snqp => Arc::new(RemoteBackend::<snqp::Snqp>::new(settings, cluster, binding)),
        Protocol::Ccso => Arc::new(RemoteBackend::<ccso::Ccso>::new(settings, cluster, binding)),
        Protocol::Cnrp => Arc::new(RemoteBackend::<cnrp::Cnrp>::new(settings, cluster, binding)),
    }
}
