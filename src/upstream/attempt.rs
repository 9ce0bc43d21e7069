//! Sends a request to one server, and counts the result towards that server's health.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::time::Instant;

use super::server::Server;
use super::{Body, CallResult, Cluster, HealthStatus, Request, UpstreamError, UpstreamErrorKind};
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
    ErrorReply(CallResult),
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
    /// Checks out a connection, and makes one attempt. A caller that races several attempts, and
    /// counts the slow ones itself, passes `is_sent` to learn whether the request left the queue.
    pub(super) async fn attempt(
        &self,
        server: &Server,
        read: Read<'_>,
        is_sent: Option<&AtomicBool>,
    ) -> Result<Body, AttemptError> {
        let picked_at = Instant::now();
        if let Some(reply) = server.pool.call_in_batch(read.request).await {
            let now = Instant::now();
            read.record_time(server, picked_at, false);
            server.health().record_success(picked_at, now - picked_at, now);
            self.metrics.batched.increment(1);
            return Ok(reply);
        }
        let (mut checkout, started) = match server.pool.try_acquire() {
            Some(checkout) => (checkout, picked_at),
            // Rare paths are boxed, here and in the pool, to keep every request's future small.
            None => match Box::pin(server.pool.acquire(read.max_queue_time())).await {
                Ok(checkout) => (checkout, Instant::now()),
                Err(kind) => return Err(AttemptError::Failed(kind.into())),
            },
        };
        match is_sent {
            Some(is_sent) => is_sent.store(true, Ordering::Relaxed),
            None => checkout.reports_abandoned_timeout = true,
        }
        let result = {
            let call = pin!(checkout.call(read.request, read.deadline));
            server.pool.batch_policy.observe(call, started).await
        };
        let is_error_reply = self.is_error_reply(read.request, &result);
        read.record_time(server, started, is_error_reply || result.is_err());
        let now = Instant::now();
        let record_success = || server.health().record_success(picked_at, now - started, now);
        match result {
            _ if is_error_reply => Err(AttemptError::ErrorReply(result)),
            Ok(reply) => {
                record_success();
                Ok(reply)
            }
            Err(error) if checkout.hit_connection_limit(&error) => {
                Err(AttemptError::AtConnectionLimit(error))
            }
            Err(error) => {
                if error.kind.is_over_size_limit() {
                    record_success();
                } else {
                    self.record_failure(server, &error.kind, now - started);
                }
                Err(AttemptError::Failed(error))
            }
        }
    }

    /// A lone server's reply is not examined, since there is nobody else to ask.
    fn is_error_reply(&self, request: &Request, result: &CallResult) -> bool {
        self.servers.load().len() > 1
            && match result {
                Ok(reply) => {
                    reply.spool.is_none()
                        && self.dialer.connector.is_error_reply(request, &reply.tail)
                }
                Err(error) => matches!(error.kind, UpstreamErrorKind::HttpStatus(_)),
            }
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
                | UpstreamErrorKind::HttpStatus(_)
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
