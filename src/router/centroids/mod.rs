//! Centroids: what is known of each upstream's words, and the exchange of that with other servers.

mod export;
mod index;
mod knowledge;
mod poll;
mod pollers;

use std::sync::Arc;

use arc_swap::ArcSwap;
pub(crate) use export::{Export, Tagging};
pub(crate) use index::Index;
pub(crate) use knowledge::Slot;
pub(crate) use pollers::{Poller, Pollers};
use tokio_util::sync::CancellationToken;

use super::{Directory, Target};

pub(crate) struct Mesh {
    pub index: ArcSwap<Index>,
    /// Outlives reloads.
    pub pollers: Arc<Pollers>,
    stopped: CancellationToken,
}

impl Mesh {
    pub(super) fn new(targets: &[Arc<Target>], earlier: Option<&Self>) -> Self {
        let pollers = earlier.map(|old| Arc::clone(&old.pollers)).unwrap_or_default();
        Self {
            index: ArcSwap::from_pointee(Index::new(targets)),
            pollers,
            stopped: CancellationToken::new(),
        }
    }
}

impl Drop for Mesh {
    fn drop(&mut self) {
        self.stopped.cancel();
    }
}

impl Directory {
    /// `port` is where this gateway takes DATA-CHANGED, if anywhere.
    pub(crate) fn start_mesh(self: &Arc<Self>, earlier: &Arc<Self>, port: Option<u16>) {
        if !Arc::ptr_eq(self, earlier) {
            earlier.mesh.stopped.cancel();
        }
        let until_stopped = || self.mesh.stopped.clone();
        for target in self.targets.iter().filter(|own| own.is_polled()) {
            let work = poll::run(
                Arc::clone(target),
                self.handle(),
                port.unwrap_or(0),
                Arc::clone(&self.mesh.pollers),
            );
            tokio::spawn(until_stopped().run_until_cancelled_owned(work));
        }
        tokio::spawn(
            until_stopped().run_until_cancelled_owned(pollers::keep_up(Arc::downgrade(self))),
        );
    }

    /// For a command that does not stay running.
    pub(crate) async fn poll_once(&self) {
        let handle = self.handle();
        futures_util::future::join_all(
            self.targets.iter().map(|target| poll::once(target, &handle)),
        )
        .await;
        self.mesh.index.store(Arc::new(Index::new(&self.targets)));
    }

    /// Its server handle in WHOIS++.
    pub(crate) fn handle(&self) -> String {
        self.name.to_uppercase().replace(char::is_whitespace, "-")
    }
}
