//! Connections that carry one client's session for as long as it lasts.

use std::net::SocketAddr;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::time::{Instant, timeout_at};

use super::attempt::{Attempts, blame};
use super::pool::Pool;
use super::{Cause, Cluster, Request};
use crate::config::Address;
use crate::net::Stream;
use crate::sync::lock;

/// Counts towards a server's load and its limit of connections, until it is dropped.
pub(crate) struct Seat {
    pool: Arc<Pool>,
    pub socket: SocketAddr,
}

/// Reads the server's greeting. Its second argument is `max_answer`.
pub(crate) type Greet<T> = fn(Stream, usize) -> BoxFuture<'static, Result<T, Cause>>;

impl Drop for Seat {
    fn drop(&mut self) {
        self.pool.leave_seat();
    }
}

impl Cluster {
    /// Tries the servers in the order of the balancing, which hashes `key`.
    pub(crate) async fn open_session<T>(
        self: &Arc<Self>,
        key: &Request,
        greet: Greet<T>,
        deadline: Instant,
    ) -> Result<(T, Seat), Cause> {
        let servers = self.known_servers(deadline).await?;
        let (mut attempts, mut failure) = (Attempts::new(self, &servers, key, deadline), None);
        while let Some(server) = attempts.next_server().filter(|_| Instant::now() < deadline) {
            self.metrics.retries.increment(failure.is_some().into());
            if !server.pool.take_seat() {
                failure = Some(Cause::Crowded("Too many sessions"));
                continue;
            }
            let (seat, began) = (
                Seat { pool: Arc::clone(&server.pool), socket: server.endpoint.socket },
                Instant::now(),
            );
            match self.open_session_at(&server.endpoint.address, seat.socket, greet, deadline).await
            {
                Ok(session) => {
                    lock(&server.health).note_success(began.elapsed(), Instant::now());
                    return Ok((session, seat));
                }
                Err(cause) => blame(self, server, failure.insert(cause), began),
            }
        }
        Err(failure.unwrap_or_else(|| self.all_down(&servers)))
    }

    /// Also for a server that is not one of ours, but is reached with the same TLS settings.
    pub(crate) async fn open_session_at<T>(
        &self,
        address: &Address,
        socket: SocketAddr,
        greet: Greet<T>,
        deadline: Instant,
    ) -> Result<T, Cause> {
        let (limits, stream) =
            (&self.settings.pool, self.dialer.connect(address, socket, deadline).await?);
        let greeted = timeout_at(
            deadline.min(Instant::now() + limits.connect_timeout),
            greet(stream, limits.max_answer),
        );
        greeted.await.unwrap_or(Err(Cause::TimedOut))
    }

    /// A server that is up, for a client to connect to itself.
    pub(crate) async fn recommend(
        self: &Arc<Self>,
        key: &Request,
        deadline: Instant,
    ) -> Result<SocketAddr, Cause> {
        let servers = self.known_servers(deadline).await?;
        let chosen = Attempts::new(self, &servers, key, deadline)
            .next_server()
            .filter(|own| own.is_up(Instant::now()));
        chosen.map(|server| server.endpoint.socket).ok_or_else(|| self.all_down(&servers))
    }

    /// The configured name of the server at this socket, if it is one of ours.
    pub(crate) fn address_at(&self, socket: SocketAddr) -> Option<Address> {
        self.servers
            .load()
            .iter()
            .find(|own| own.endpoint.socket == socket)
            .map(|own| own.endpoint.address.clone())
    }
}
