//! Sends a request to one server, and counts the result towards that server's health.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::pool::Checkout;
use super::server::Server;
use super::{Body, Cluster, HealthStatus, Request, UpstreamError, UpstreamErrorKind};
use crate::ir::ServerTimes;

/// A read is a request that is safe to send more than once.
#[derive(Clone, Copy)]
pub(crate) struct Read<'a> {
    pub request: &'a Request,
    pub deadline: Instant,
    /// Each attempt is added to this, for the access log.
    pub server_times: Option<&'a ServerTimes>,
}

/// This says why an attempt gave no reply that can be used at once.
pub(super) enum AttemptError {
    Failed(UpstreamError),
    /// The server takes no further connection, so the request did not run.
    AtConnectionLimit(UpstreamError),
    /// The reply is an error. Only another server can show whether the request caused it.
    ErrorReply(Body),
}

impl Read<'_> {
    /// Returns how long the read may wait for a connection. Under overload, requests would
    /// otherwise all reach the server with no time left.
    pub(super) fn max_queue_time(&self) -> Duration {
        self.deadline.saturating_duration_since(Instant::now()) / 2
    }

    pub(super) fn record_time(&self, server: &Server, started: Instant, has_failed: bool) {
        if let Some(server_times) = self.server_times {
            server_times.record(server.endpoint.socket, started.elapsed(), has_failed);
        }
    }
}

impl Cluster {
    /// Checks out a connection, after waiting for at most `max_wait`, and makes one attempt.
    pub(super) async fn acquire_and_send(
        &self,
        server: &Server,
        read: Read<'_>,
        max_wait: Duration,
    ) -> Result<Body, AttemptError> {
        self.send(server, &mut acquire(server, || max_wait).await?, read).await
    }

    /// Makes one attempt.
    pub(super) async fn send(
        &self,
        server: &Server,
        checkout: &mut Checkout<'_>,
        read: Read<'_>,
    ) -> Result<Body, AttemptError> {
        let started = Instant::now();
        let error = match checkout.call(read.request, read.deadline).await {
            Ok(reply) if self.is_error_reply(read.request, &reply) => {
                read.record_time(server, started, true);
                return Err(AttemptError::ErrorReply(reply));
            }
            Ok(reply) => {
                read.record_time(server, started, false);
                server.health().record_success(started, Instant::now());
                return Ok(reply);
            }
            Err(error) => error,
        };
        read.record_time(server, started, true);
        if checkout.hit_connection_limit(&error) {
            return Err(AttemptError::AtConnectionLimit(error));
        }
        if let UpstreamErrorKind::TooLarge(_) = error.kind {
            server.health().record_success(started, Instant::now());
        } else {
            self.record_failure(server, &error.kind, started.elapsed());
        }
        Err(AttemptError::Failed(error))
    }

    /// A lone server's reply is not examined, since there is nobody else to ask.
    fn is_error_reply(&self, request: &Request, reply: &Body) -> bool {
        self.servers.load().len() > 1
            && reply.spool.is_none()
            && self.dialer.connector.is_error_reply(request, &reply.tail)
    }

    /// Counts a failed request against the server's health, which may eject the server.
    pub(super) fn record_failure(
        &self,
        server: &Server,
        kind: &UpstreamErrorKind,
        elapsed: Duration,
    ) {
        // What a server said may quote the query, and this text is logged and shown to other
        // clients.
        let error = match kind {
            _ if kind.is_ours() => return,
            UpstreamErrorKind::Protocol(_) => "Unexpected reply".to_owned(),
            UpstreamErrorKind::Busy { .. } => "Said to try later".to_owned(),
            _ => kind.to_string(),
        };
        // The last server stays as long as it passes its checks, or with no checks, as long as it
        // replies. It may be failing only one client's query.
        let now = Instant::now();
        let has_replied = matches!(
            kind,
            UpstreamErrorKind::Protocol(_)
                | UpstreamErrorKind::Busy { .. }
                | UpstreamErrorKind::Rejected(_)
        );
        let may_eject =
            self.has_other_server_up(server, now) || (self.config.health.is_none() && !has_replied);
        let ejection_config = if may_eject { Some(&self.config.ejection) } else { None };
        let ejected_for =
            server.health().record_failure(error.clone(), elapsed, ejection_config, now);
        if let Some(duration) = ejected_for {
            tracing::warn!(
                upstream = self.name.as_str(),
                server = %server.endpoint.socket,
                error,
                seconds = duration.as_secs_f64(),
                "server ejected"
            );
        }
    }

    /// Counts an error reply as a failure, now that another server has answered the same request.
    pub(super) fn record_refuted_reply(&self, server: &Server) {
        let message = "Gave an error for a query that another server answered".to_owned();
        self.record_failure(server, &UpstreamErrorKind::Rejected(message), Duration::ZERO);
    }

    fn has_other_server_up(&self, server: &Server, now: Instant) -> bool {
        let is_other_up = |other: &Arc<Server>| {
            !other.is_at(&server.endpoint) && other.status(now) == HealthStatus::Up
        };
        self.servers.load().iter().any(is_other_up)
    }
}

/// Checks out one of the server's connections. `max_wait` is called only if none is free.
pub(super) async fn acquire(
    server: &Server,
    max_wait: impl FnOnce() -> Duration,
) -> Result<Checkout<'_>, AttemptError> {
    match server.pool.try_acquire() {
        Some(checkout) => Ok(checkout),
        // Rare paths are boxed, here and in the pool, to keep every request's future small.
        None => Box::pin(server.pool.acquire(max_wait()))
            .await
            .map_err(|kind| AttemptError::Failed(kind.into())),
    }
}
