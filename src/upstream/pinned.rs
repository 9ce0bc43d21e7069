//! A connection that belongs to one client. It is never pooled, and nothing on it is sent twice.

use std::sync::Arc;

use tokio::sync::{Mutex, OwnedSemaphorePermit};
use tokio::time::Instant;

use super::{CallResult, Cluster, Connection, Request, UpstreamError, UpstreamErrorKind};

/// A connection to the primary server that is reserved for one client, so that it can hold a login.
pub(crate) struct PinnedConnection {
    connection: Arc<dyn Connection>,
    /// One search may make several requests at once, and this sends them one at a time.
    call_lock: Mutex<()>,
    _permit: OwnedSemaphorePermit,
}

impl Cluster {
    /// Connects to the primary server, which is the first in the configuration. There is no
    /// failover to another server.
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
        for endpoint in self.primary_endpoints() {
            match self.dialer.open(&endpoint.address, endpoint.socket, deadline).await {
                Ok(connection) => {
                    return Ok(PinnedConnection {
                        connection,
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
}
