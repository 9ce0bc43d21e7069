//! Opens connections that carry one client's session for as long as it lasts.
//!
//! Such a connection is balanced and counted like a pooled one, but its caller owns it.

use std::net::SocketAddr;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::time::{Instant, timeout_at};

use super::pool::Pool;
use super::retry::Attempts;
use super::{Cluster, Request, UpstreamErrorKind};
use crate::config::Address;
use crate::net::Stream;
use crate::sync::lock;

/// Counts a session towards a server's load and its limit of connections, until it is dropped.
pub(crate) struct SessionPermit {
    pool: Arc<Pool>,
    pub socket: SocketAddr,
}

/// A function that reads the server's greeting from a new connection, and returns the session.
/// Its second argument is `max_answer`.
pub(crate) type Handshake<T> =
    fn(Stream, usize) -> BoxFuture<'static, Result<T, UpstreamErrorKind>>;

impl Drop for SessionPermit {
    fn drop(&mut self) {
        self.pool.remove_session();
    }
}

impl Cluster {
    /// Opens a session with the first server that accepts one, in the load balancer's order. Hash
    /// balancing hashes `hash_key`.
    pub(crate) async fn open_session<T>(
        self: &Arc<Self>,
        hash_key: &Request,
        handshake: Handshake<T>,
        deadline: Instant,
    ) -> Result<(T, SessionPermit), UpstreamErrorKind> {
        let servers = self.wait_for_servers(deadline).await?;
        let mut attempts = Attempts::new(self, &servers, hash_key, deadline);
        let mut last_error = None;
        while let Some(server) = attempts.next_server() {
            if Instant::now() >= deadline {
                break;
            }
            if last_error.is_some() {
                self.metrics.retries.increment(1);
            }
            if !server.pool.try_add_session() {
                last_error = Some(UpstreamErrorKind::PoolExhausted("Too many sessions"));
                continue;
            }
            let endpoint = &server.endpoint;
            let permit = SessionPermit { pool: Arc::clone(&server.pool), socket: endpoint.socket };
            let started = Instant::now();
            match self
                .open_session_at(&endpoint.address, endpoint.socket, handshake, deadline)
                .await
            {
                Ok(session) => {
                    lock(&server.health).record_success(started.elapsed(), Instant::now());
                    return Ok((session, permit));
                }
                Err(kind) => {
                    self.record_failure(server, &kind, started);
                    last_error = Some(kind);
                }
            }
        }
        Err(last_error.unwrap_or_else(|| self.all_down_error(&servers)))
    }

    /// Opens a session with the server at `socket`, using this cluster's TLS configuration. The
    /// server need not belong to the cluster.
    pub(crate) async fn open_session_at<T>(
        &self,
        address: &Address,
        socket: SocketAddr,
        handshake: Handshake<T>,
        deadline: Instant,
    ) -> Result<T, UpstreamErrorKind> {
        let config = &self.config.pool;
        let stream = self.dialer.connect(address, socket, deadline).await?;
        let handshake_deadline = deadline.min(Instant::now() + config.connect_timeout);
        let result = timeout_at(handshake_deadline, handshake(stream, config.max_answer)).await;
        result.unwrap_or(Err(UpstreamErrorKind::TimedOut))
    }

    /// Picks a server that is up, for a client that will connect to it directly.
    pub(crate) async fn pick_endpoint(
        self: &Arc<Self>,
        hash_key: &Request,
        deadline: Instant,
    ) -> Result<SocketAddr, UpstreamErrorKind> {
        let servers = self.wait_for_servers(deadline).await?;
        let mut attempts = Attempts::new(self, &servers, hash_key, deadline);
        match attempts.next_server() {
            Some(server) if server.is_up(Instant::now()) => Ok(server.endpoint.socket),
            _ => Err(self.all_down_error(&servers)),
        }
    }

    /// Returns the configured address of the server at `socket`, if it belongs to this cluster.
    pub(crate) fn address_at(&self, socket: SocketAddr) -> Option<Address> {
        let servers = self.servers.load();
        let server = servers.iter().find(|server| server.endpoint.socket == socket)?;
        Some(server.endpoint.address.clone())
    }
}
