//! Opens connections that carry one client's session for as long as it lasts.
//!
//! Such a connection is balanced and counted like a pooled one, but its caller owns it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::time::{Instant, timeout_at};

use super::pool::Pool;
use super::selection::Selection;
use super::server::Server;
use super::{Cluster, HealthStatus, Request, UpstreamErrorKind};
use crate::config::Address;
use crate::net::Stream;
use crate::sync::{PollOnWake, lock};

/// Counts a session towards a server's load and its limit of connections, until it is dropped.
pub(crate) struct SessionPermit {
    pool: Arc<Pool>,
    pub socket: SocketAddr,
    /// This is ready once the session should move, because its server is silent, drained or gone.
    pub revoked: PollOnWake,
}

impl SessionPermit {
    /// Returns `None` if the server has its limit of sessions already.
    fn try_acquire(server: &Server) -> Option<Self> {
        if !server.pool.try_add_session() {
            return None;
        }
        let revoked = lock(&server.state.sessions_revoked).clone().cancelled_owned();
        Some(Self {
            pool: Arc::clone(&server.pool),
            socket: server.endpoint.socket,
            revoked: PollOnWake::new(revoked),
        })
    }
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
        excluded: &[SocketAddr],
        handshake: Handshake<T>,
        deadline: Instant,
    ) -> Result<(T, SessionPermit), UpstreamErrorKind> {
        let servers = self.wait_for_servers(deadline).await?;
        let mut selection = Selection::new(self, &servers, hash_key);
        for socket in excluded {
            selection.exclude(*socket);
        }
        let mut last_error = None;
        while let Some(server) = selection.next_server() {
            if Instant::now() >= deadline {
                break;
            }
            if last_error.is_some() {
                self.metrics.retries.increment(1);
            }
            let Some(permit) = SessionPermit::try_acquire(server) else {
                last_error = Some(UpstreamErrorKind::PoolExhausted("Too many sessions"));
                continue;
            };
            let endpoint = &server.endpoint;
            let started = Instant::now();
            match self
                .open_session_at(&endpoint.address, endpoint.socket, handshake, deadline)
                .await
            {
                Ok(session) => {
                    server.health().record_success(started, started.elapsed(), Instant::now());
                    return Ok((session, permit));
                }
                Err(kind) => {
                    self.record_failure(server, &kind, started.elapsed());
                    last_error = Some(kind);
                }
            }
        }
        Err(last_error.unwrap_or_else(|| selection.no_server_error()))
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
        let mut selection = Selection::new(self, &servers, hash_key);
        match selection.next_server_no_worse_than(HealthStatus::Unchecked) {
            Some(server) => Ok(server.endpoint.socket),
            None => Err(selection.no_server_error()),
        }
    }

    /// Counts it against the server at `socket` that it greeted a session and then failed it.
    pub(crate) fn record_session_failure(&self, socket: SocketAddr, kind: &UpstreamErrorKind) {
        if let Some(server) = self.server_in_rotation(socket) {
            self.record_failure(&server, kind, Duration::ZERO);
        }
    }

    /// Counts a session that was redirected to `socket`, if that is a server in rotation with room.
    pub(crate) fn permit_at(&self, socket: SocketAddr) -> Option<SessionPermit> {
        let server = self.server_in_rotation(socket)?;
        SessionPermit::try_acquire(&server)
    }

    /// Reports whether the server at `socket` belongs to this cluster and is not drained.
    pub(crate) fn is_in_rotation(&self, socket: SocketAddr) -> bool {
        self.server_in_rotation(socket).is_some()
    }

    fn server_in_rotation(&self, socket: SocketAddr) -> Option<Arc<Server>> {
        let servers = self.servers.load();
        servers
            .iter()
            .find(|server| server.endpoint.socket == socket && !server.is_drained())
            .cloned()
    }

    /// Returns the configured address of the server at `socket`, if it belongs to this cluster.
    pub(crate) fn address_at(&self, socket: SocketAddr) -> Option<Address> {
        let servers = self.servers.load();
        let server = servers.iter().find(|server| server.endpoint.socket == socket)?;
        Some(server.endpoint.address.clone())
    }
}
