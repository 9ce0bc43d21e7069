//! What the admin listener can see of the running server.
//!
//! Only the server's control loop writes to it, so an update can load and store without a lock.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};

use arc_swap::ArcSwap;
use jiff::Timestamp;
use tokio::sync::Semaphore;

use crate::frontend::ListenerState;
use crate::net::CertExpiry;
use crate::router::Router;
use crate::sync::lock;

const MAX_CONNECTIONS: usize = 128;

/// The state that all admin connections share. It outlives reloads.
pub(crate) struct AdminState {
    pub view: ArcSwap<AdminView>,
    pub(super) reloads: ArcSwap<ReloadStats>,
    pub(super) started: Timestamp,
    pub(super) connection_permits: Semaphore,
    draining: AtomicBool,
    is_upgrading: Mutex<bool>,
}

/// The parts of the running configuration that the endpoints show. A reload replaces it whole.
pub(crate) struct AdminView {
    pub router: Arc<Router>,
    pub listeners: Vec<ListenerView>,
    pub certificates: Vec<CertExpiry>,
    /// Whether `POST /query` is allowed. `None` allows it on loopback only.
    pub allow_queries: Option<bool>,
}

/// A listener, with the address that it is bound to.
pub(crate) struct ListenerView {
    pub address: SocketAddr,
    pub state: Arc<ListenerState>,
}

/// The counts of reloads, and the result of the last one.
#[derive(Clone)]
pub(super) struct ReloadStats {
    pub succeeded: u64,
    pub failed: u64,
    /// When the running configuration was loaded.
    pub loaded_at: Timestamp,
    /// Why the last reload failed. While this is set, the files on disk are not the ones in use.
    pub error: Option<String>,
}

impl AdminState {
    pub(crate) fn new(view: AdminView) -> Self {
        let started = Timestamp::now();
        Self {
            view: ArcSwap::from_pointee(view),
            reloads: ArcSwap::from_pointee(ReloadStats {
                succeeded: 0,
                failed: 0,
                loaded_at: started,
                error: None,
            }),
            started,
            connection_permits: Semaphore::new(MAX_CONNECTIONS),
            draining: AtomicBool::new(false),
            is_upgrading: Mutex::new(false),
        }
    }

    /// Replaces the view after a configuration has been applied.
    pub(crate) fn publish(&self, view: AdminView) {
        self.view.store(Arc::new(view));
    }

    pub(crate) fn record_reload_success(&self) {
        let mut reloads = ReloadStats::clone(&self.reloads.load());
        reloads.succeeded += 1;
        reloads.loaded_at = Timestamp::now();
        reloads.error = None;
        self.reloads.store(Arc::new(reloads));
    }

    /// Counts a failed reload, and keeps its message until the next reload.
    pub(crate) fn record_reload_failure(&self, message: String) {
        let mut reloads = ReloadStats::clone(&self.reloads.load());
        reloads.failed += 1;
        reloads.error = Some(message);
        self.reloads.store(Arc::new(reloads));
    }

    /// Locks the flag that says whether a new process is being started or has taken over.
    pub(crate) fn lock_upgrade(&self) -> MutexGuard<'_, bool> {
        lock(&self.is_upgrading)
    }

    /// Makes `/readyz` fail from now on.
    pub(crate) fn set_draining(&self) {
        self.draining.store(true, Ordering::Relaxed);
    }

    pub(super) fn is_draining(&self) -> bool {
        self.draining.load(Ordering::Relaxed)
    }
}
