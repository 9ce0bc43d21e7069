//! Keeps each upstream's centroid, and exchanges centroids with other servers.
//!
//! A centroid lists the words that occur in an upstream's records. It is used only to rule the
//! upstream out of a query, so an upstream whose centroid is missing or stale is always asked.

mod cell;
mod export;
mod index;
mod poll;
mod pollers;

use std::sync::Arc;

use arc_swap::ArcSwap;
pub(crate) use cell::CentroidCell;
pub(crate) use export::{ExportSpec, Tagging};
use futures_util::future::join_all;
pub(crate) use index::Index;
pub(crate) use pollers::{Poller, Pollers};
use tokio_util::sync::CancellationToken;

use super::{BoundUpstream, Router};

/// A router's centroid index, and the servers that poll it. Dropping it stops its background tasks.
pub(crate) struct Centroids {
    pub index: ArcSwap<Index>,
    /// The servers that poll this gateway. The list is carried over on a reload.
    pub pollers: Arc<Pollers>,
    shutdown: CancellationToken,
}

impl Centroids {
    pub(super) fn new(upstreams: &[Arc<BoundUpstream>], previous: Option<&Self>) -> Self {
        let pollers = previous.map(|previous| Arc::clone(&previous.pollers)).unwrap_or_default();
        Self {
            index: ArcSwap::from_pointee(Index::new(upstreams)),
            pollers,
            shutdown: CancellationToken::new(),
        }
    }
}

impl Drop for Centroids {
    fn drop(&mut self) {
        self.shutdown.cancel();
    }
}

impl Router {
    /// Starts the tasks that poll upstreams and notify pollers, and stops those of `previous`.
    /// `port` is where this gateway accepts DATA-CHANGED, if anywhere.
    pub(crate) fn start_centroid_tasks(self: &Arc<Self>, previous: &Arc<Self>, port: Option<u16>) {
        if !Arc::ptr_eq(self, previous) {
            previous.centroids.shutdown.cancel();
        }
        let shutdown = &self.centroids.shutdown;
        for upstream in self.upstreams.iter().filter(|upstream| upstream.is_polled()) {
            let task = poll::run(
                Arc::clone(upstream),
                self.server_handle(),
                port.unwrap_or(0),
                Arc::clone(&self.centroids.pollers),
            );
            tokio::spawn(shutdown.clone().run_until_cancelled_owned(task));
        }
        let task = pollers::run(Arc::downgrade(self));
        tokio::spawn(shutdown.clone().run_until_cancelled_owned(task));
    }

    /// Polls each upstream once and rebuilds the index, for a command that does not stay running.
    pub(crate) async fn poll_once(&self) {
        let handle = self.server_handle();
        join_all(self.upstreams.iter().map(|upstream| poll::once(upstream, &handle))).await;
        self.centroids.index.store(Arc::new(Index::new(&self.upstreams)));
    }

    /// Returns the gateway's server handle in WHOIS++.
    pub(crate) fn server_handle(&self) -> String {
        self.name.to_uppercase().replace(char::is_whitespace, "-")
    }
}
