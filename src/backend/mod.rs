//! Translates a query to one upstream's dialect, and the reply back to records.
//!
//! A backend sends only requests whose answers are sure to hold every match, and filters what
//! comes back. Where it cannot be sure, its answer carries a fault.

mod basis;
mod binding;
mod broader;
pub(crate) mod ccso;
mod centroid;
pub(crate) mod cnrp;
mod dialect;
pub(crate) mod file;
pub(crate) mod ldap;
mod outlet;
mod peer;
mod pushdown;
mod remote;
mod schema;
mod search;
mod sieve;
pub(crate) mod smqp;
pub(crate) mod snqp;
pub(crate) mod whois;

use std::sync::Arc;
use std::time::Duration;

pub(crate) use binding::Binding;
pub(crate) use centroid::Reported;
pub(crate) use file::{FileBackend, dump_words};
use futures_util::future::BoxFuture;
pub(crate) use outlet::Outlet;
use peer::Shelf;
use remote::RemoteBackend;
use tokio::time::Instant;

use crate::broker_client;
use crate::config;
use crate::ir::{Answer, Centroid, Fault, LoginStep, Predicate, Protocol, Query, Verdict, Write};
use crate::telemetry::CacheMetrics;
use crate::upstream::{Cache, Cluster, Driver};

/// Lets work that ends at a deadline report for itself, before a wait for it gives up.
const SLACK: Duration = Duration::from_millis(50);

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

    /// As [`Self::search`], but records may leave through the outlet before it returns with the
    /// rest. The deadline does not cover the wait for them to be taken.
    fn search_in_parts<'a>(
        &'a self,
        query: &'a Query,
        predicate: &'a Predicate,
        deadline: Instant,
        _outlet: &'a Outlet,
    ) -> BoxFuture<'a, Answer> {
        self.search(query, predicate, deadline)
    }

    /// Contacts the upstream, and finds out what it can supply.
    fn survey(&self, deadline: Instant) -> BoxFuture<'_, Result<Survey, Fault>>;

    /// The requests that a search would send. With none, no record can match.
    fn explain<'a>(
        &'a self,
        query: &'a Query,
        predicate: &'a Predicate,
        deadline: Instant,
    ) -> BoxFuture<'a, Result<Vec<String>, Fault>>;

    /// For one that holds its records itself.
    fn centroid(&self) -> Option<Centroid> {
        None
    }

    fn has_accounts(&self) -> bool {
        false
    }

    /// `None` unless it has accounts.
    fn open_account(
        self: Arc<Self>,
        _deadline: Instant,
    ) -> BoxFuture<'static, Option<Result<Box<dyn Account>, Fault>>> {
        Box::pin(async { None })
    }
}

/// One client's own connection to an upstream. Dropping it logs out.
pub(crate) trait Account: Send + Sync {
    fn is_open(&self) -> bool;

    fn login<'a>(&'a self, step: &'a LoginStep) -> BoxFuture<'a, Verdict>;

    /// Never sent twice. If the outcome is unknown, the verdict says so.
    fn write<'a>(&'a self, write: &'a Write) -> BoxFuture<'a, Verdict>;

    /// As [`Backend::search`], with what the login lets one see, and past the cache.
    fn search<'a>(
        &'a self,
        query: &'a Query,
        predicate: &'a Predicate,
        deadline: Instant,
    ) -> BoxFuture<'a, Answer>;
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

pub(crate) fn driver(remote: &config::Remote) -> Box<dyn Driver> {
    match remote.protocol {
        Protocol::Whois => Box::new(whois::Connector),
        Protocol::Ldap => Box::new(ldap::Connector::new(&remote.ldap)),
        Protocol::Snqp => Box::new(snqp::Connector),
        Protocol::Ccso => Box::new(ccso::Connector),
        Protocol::Cnrp => Box::new(cnrp::Connector::new()),
        Protocol::Smqp => Box::new(broker_client::Connector),
    }
}

pub(crate) fn remote(
    settings: &config::Remote,
    cluster: Arc<Cluster>,
    binding: Arc<Binding>,
    cache: &Arc<Cache>,
) -> Arc<dyn Backend> {
    let shelf = settings.cache.map(|rules| {
        Arc::new(Shelf {
            cache: Arc::clone(cache),
            rules,
            metrics: CacheMetrics::new(&cluster.name),
            has_wildcards: false.into(),
        })
    });
    match settings.protocol {
        Protocol::Snqp => RemoteBackend::<snqp::Snqp>::new(settings, cluster, binding, shelf, None),
        Protocol::Ccso => {
            RemoteBackend::new(settings, cluster, binding, shelf, Some(ccso::open_account))
        }
        Protocol::Cnrp => RemoteBackend::<cnrp::Cnrp>::new(settings, cluster, binding, shelf, None),
        Protocol::Whois => {
            RemoteBackend::<whois::Whois>::new(settings, cluster, binding, shelf, None)
        }
        Protocol::Ldap => RemoteBackend::<ldap::Ldap>::new(settings, cluster, binding, shelf, None),
        Protocol::Smqp => {
            let upstream = config::Upstream::new(
                &cluster.name,
                config::Repository::Remote(Box::new(settings.clone())),
            );
            Arc::new(smqp::Topics::new(
                broker_client::Hub::new(&upstream, broker_client::Reach::Remote(cluster)),
                binding,
            ))
        }
    }
}
