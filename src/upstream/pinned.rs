//! A connection that belongs to one client. It is never pooled, and nothing on it is sent twice.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use tokio::sync::{Mutex, OwnedSemaphorePermit};
use tokio::time::Instant;

use super::server::Server;
use super::{CallResult, Cluster, Connection, Read, Request, UpstreamError, UpstreamErrorKind};

/// A connection to the primary server that is reserved for one client, so that it can hold a login.
pub(crate) struct PinnedConnection {
    connection: Arc<dyn Connection>,
    /// One search may make several requests at once, and this sends them one at a time.
    call_lock: Mutex<()>,
    server: Arc<Server>,
    _permit: OwnedSemaphorePermit,
}

impl Drop for PinnedConnection {
    fn drop(&mut self) {
        self.server.state.pinned.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Cluster {
    /// Connects to the primary server, even if it is drained. There is no failover to another
    /// server.
    pub(crate) async fn pin(
        self: &Arc<Self>,
        deadline: Instant,
    ) -> Result<PinnedConnection, UpstreamError> {
        let permit = Arc::clone(&self.pinned_permits)
            .try_acquire_owned()
            .map_err(|_| UpstreamErrorKind::PoolExhausted("Too many logins"))?;
        self.wait_for_servers(deadline).await?;
        let mut last_error =
            UpstreamErrorKind::Connect("Cannot resolve the primary server".to_owned()).into();
        for server in self.primary_servers() {
            let endpoint = &server.endpoint;
            match self.dialer.open(&endpoint.address, endpoint.socket, deadline).await {
                Ok(connection) => {
                    server.state.pinned.fetch_add(1, Ordering::Relaxed);
                    return Ok(PinnedConnection {
                        connection,
                        server,
                        call_lock: Mutex::new(()),
                        _permit: permit,
                    });
                }
                Err(error) => last_error = error,
            }
        }
        Err(last_error)
    }
}

impl PinnedConnection {
    pub(crate) fn is_open(&self) -> bool {
        self.connection.is_open()
    }

    pub(crate) async fn call(&self, request: &Request, deadline: Instant) -> CallResult {
        let _guard = self.call_lock.lock().await;
        self.connection.call(request, deadline).await
    }

    /// Does the same as [`Self::call`], and records the time for the access log.
    pub(crate) async fn read(&self, read: Read<'_>) -> CallResult {
        let started = Instant::now();
        let result = self.call(read.request, read.deadline).await;
        read.record_time(&self.server, started, result.is_err());
        result
    }
}
