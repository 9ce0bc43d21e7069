//! What the admin listener can see of the running server.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arc_swap::ArcSwap;
use jiff::Timestamp;
use tokio::sync::Semaphore;

use crate::frontend::Entrance;
use crate::net::Expiry;
use crate::router::Directory;

const MOST_CONNECTIONS: usize = 128;

pub(crate) struct Console {
    pub(super) view: ArcSwap<View>,
    pub(super) reloads: ArcSwap<Reloads>,
    pub(super) started: Timestamp,
    pub(super) connections: Semaphore,
    draining: AtomicBool,
}

/// The running configuration.
pub(crate) struct View {
    pub directory: Arc<Directory>,
    pub listeners: Vec<ListenerView>,
    pub certificates: Vec<Expiry>,
    /// Whether queries may be tried. `None` allows them on loopback only.
    pub queries: Option<bool>,
}

pub(crate) struct ListenerView {
    pub address: SocketAddr,
    pub entrance: Arc<Entrance>,
}

#[derive(Clone)]
pub(super) struct Reloads {
    pub succeeded: u64,
    pub failed: u64,
    pub loaded_at: Timestamp,
    /// Why the files on disk are not the ones in use.
    pub error: Option<String>,
}

impl Console {
    pub(crate) fn new(view: View) -> Self {
        let started = Timestamp::now();
        Self {
            view: ArcSwap::from_pointee(view),
            reloads: ArcSwap::from_pointee(Reloads {
                succeeded: 0,
                failed: 0,
                loaded_at: started,
                error: None,
            }),
            started,
            connections: Semaphore::new(MOST_CONNECTIONS),
            draining: AtomicBool::new(false),
        }
    }

    pub(crate) fn show(&self, view: View) {
        self.view.store(Arc::new(view));
    }

    pub(crate) fn note_reload(&self, error: Option<String>) {
        let mut reloads = Reloads { error, ..Reloads::clone(&self.reloads.load()) };
        match reloads.error {
            Some(_) => reloads.failed += 1,
            None => {
                (reloads.succeeded, reloads.loaded_at) = (reloads.succeeded + 1, Timestamp::now())
            }
        }
        self.reloads.store(Arc::new(reloads));
    }

    pub(crate) fn set_draining(&self) {
        self.draining.store(true, Ordering::Relaxed);
    }

    pub(super) fn is_draining(&self) -> bool {
        self.draining.load(Ordering::Relaxed)
    }
}
