//! Lists a listener's open connections, for `nomengate ctl sessions`.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use tokio::time::Instant;

use super::ConnInfo;
use crate::sync::lock;

/// One client connection. The listener's limits bound their number.
#[derive(Clone)]
pub(crate) struct Session {
    pub client: SocketAddr,
    pub opened_at: Instant,
    pub queries: Arc<AtomicU64>,
}

/// The open connections of one listener.
#[derive(Default)]
pub(crate) struct Sessions {
    open: Mutex<HashMap<u64, Session>>,
    next_id: AtomicU64,
}

/// Keeps a connection in the list until it is dropped.
pub(super) struct Registration<'a> {
    sessions: &'a Sessions,
    id: u64,
}

impl Sessions {
    pub(super) fn register(&self, conn: &ConnInfo) -> Registration<'_> {
        let id = self.next_id.fetch_add(1, Ordering::Relaxed);
        let queries = Arc::clone(&conn.queries);
        lock(&self.open)
            .insert(id, Session { client: conn.peer, opened_at: conn.opened_at, queries });
        Registration { sessions: self, id }
    }

    /// Returns the open connections, the oldest first.
    pub(crate) fn list(&self) -> Vec<Session> {
        let mut sessions: Vec<Session> = lock(&self.open).values().cloned().collect();
        sessions.sort_by_key(|session| session.opened_at);
        sessions
    }
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        lock(&self.sessions.open).remove(&self.id);
    }
}
