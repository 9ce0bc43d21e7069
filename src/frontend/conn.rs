//! What every frontend knows about a client connection: its addresses and its listener.
//!
//! Access checks, rate limits, shutdown signals and the recording of rejections all go through this
//! module, so that they work alike in every protocol.

use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures_util::future::{Either, select};
use hyper::HeaderMap;
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;

use super::query_log::QueryLog;
use super::{ListenerSnapshot, ListenerState};
use crate::ir::Query;
use crate::net::forwarded::{self, ConflictError};
use crate::router::{ClientInfo, Plan, QueryResult, TooManyRecordsError};
use crate::sync::PollOnWake;
use crate::telemetry::RejectReason;

/// A client that has only just connected has a request on its way, so a drain leaves a connection
/// alone until it is this old.
const NEW_CONN_GRACE: Duration = Duration::from_millis(500);

/// Why a client connection is closed. Frontends put the text in their last reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum CloseReason {
    /// The client asked to close, or its protocol closes after a request.
    #[error("Goodbye")]
    Quit,
    /// The client is gone, or has sent all it will.
    #[error("Connection closed")]
    Closed,
    /// No request began within the idle timeout.
    #[error("Idle for too long")]
    IdleTimeout,
    /// A request began, but did not arrive in full by its deadline.
    #[error("The request took too long to arrive")]
    ReadTimeout,
    /// A request is longer than this many bytes.
    #[error("The request is longer than {0} bytes")]
    TooLong(usize),
    /// The listener is shutting down.
    #[error("Shutting down")]
    Draining,
    /// The access list does not allow the client's address.
    #[error("Your address may not use this service")]
    Denied,
    /// The listener, or the client's address, is at its connection limit.
    #[error("Too many connections in progress")]
    TooManyConnections,
}

/// A request exceeds the listener's total rate, or the rate for the client's address.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("Too many queries; try later")]
pub(crate) struct RateLimitedError;

/// The addresses of one client connection, and a handle to its listener.
#[derive(Clone)]
pub(crate) struct ConnInfo {
    pub listener: Arc<ListenerState>,
    /// The client's address, which comes from the PROXY header if that names one.
    pub peer: SocketAddr,
    pub local: SocketAddr,
    pub opened_at: Instant,
    /// The number of queries so far, which the list of sessions shares.
    pub queries: Arc<AtomicU64>,
}

impl ConnInfo {
    /// Returns the listener's current snapshot, to be used for the whole of one request.
    pub(crate) fn snapshot(&self) -> Arc<ListenerSnapshot> {
        self.listener.snapshot.load_full()
    }

    /// Returns the current snapshot if its access list still allows the client. A reload may have
    /// changed the list since the client connected.
    pub(crate) fn check_acl(&self) -> Result<Arc<ListenerSnapshot>, CloseReason> {
        let snapshot = self.snapshot();
        if !snapshot.config.access.allows(self.peer.ip()) {
            return Err(CloseReason::Denied);
        }
        Ok(snapshot)
    }

    /// Returns this connection with the client of one HTTP request as its peer, if the peer is a
    /// trusted proxy that names one.
    pub(crate) fn forwarded(&self, headers: &HeaderMap) -> Result<Option<Self>, ConflictError> {
        let snapshot = self.listener.snapshot.load();
        let access = &snapshot.config.access;
        if !access.is_http_proxy(self.peer.ip()) {
            return Ok(None);
        }
        let client = forwarded::client(headers, |address| access.is_http_proxy(address))?;
        Ok(client.map(|peer| Self { peer, ..self.clone() }))
    }

    pub(crate) fn idle_timeout(&self) -> Duration {
        self.listener.snapshot.load().config.idle_timeout
    }

    pub(crate) fn read_timeout(&self) -> Duration {
        self.listener.snapshot.load().config.read_timeout
    }

    /// Returns a future that is ready when the connection should close if it is between requests.
    pub(crate) fn drain_signal(&self) -> PollOnWake {
        self.shutdown_signal(&self.listener.draining)
    }

    /// Returns a future that is ready once the listener's current snapshot has been replaced.
    pub(crate) fn reload_signal(&self) -> PollOnWake {
        PollOnWake::new(self.listener.snapshot.load().replaced.clone().cancelled_owned())
    }

    /// Returns a future that is ready once `token` is cancelled and [`NEW_CONN_GRACE`] is over.
    pub(crate) fn shutdown_signal(&self, token: &CancellationToken) -> PollOnWake {
        let token = token.clone();
        let grace_ends_at = self.opened_at + NEW_CONN_GRACE;
        PollOnWake::new(async move {
            token.cancelled().await;
            Box::pin(sleep_until(grace_ends_at)).await;
        })
    }

    /// Runs a protocol session until it ends or the listener aborts its connections, and records
    /// the reason.
    pub(crate) async fn run_until_aborted(
        &self,
        session: Pin<&mut impl Future<Output = CloseReason>>,
    ) -> CloseReason {
        let aborted = PollOnWake::new(self.listener.aborted.clone().cancelled_owned());
        let reason = match select(session, aborted).await {
            Either::Left((reason, _)) => reason,
            Either::Right(_) => CloseReason::Draining,
        };
        self.record_close(reason);
        reason
    }

    /// Charges one request to the rate limits, and records a rejection if it exceeds them.
    pub(crate) fn check_rate(&self, snapshot: &ListenerSnapshot) -> Result<(), RateLimitedError> {
        self.queries.fetch_add(1, Ordering::Relaxed);
        if self.listener.limits.try_charge_query(self.peer.ip(), &snapshot.config.access) {
            return Ok(());
        }
        self.record_rejection(RejectReason::Rate, &RateLimitedError.to_string());
        Err(RateLimitedError)
    }

    /// Returns the facts about this client that routes can match on.
    pub(crate) fn client_info<'a>(&self, snapshot: &'a ListenerSnapshot) -> ClientInfo<'a> {
        ClientInfo { listener: &snapshot.config.name, address: self.peer.ip() }
    }

    /// Plans a query and starts its log. The caller executes the plan and records the result in the
    /// log. If `redact` is set, the query is logged without its values.
    pub(crate) fn plan<'a>(
        &self,
        snapshot: &'a ListenerSnapshot,
        mut query: Query,
        redact: bool,
    ) -> (Plan, QueryLog<'a>) {
        let query_log = QueryLog::new(snapshot, self.peer, &mut query, redact);
        let plan = snapshot.router.plan(query, self.client_info(snapshot));
        (plan, query_log)
    }

    /// Plans, executes and logs a query whose whole result is needed at once.
    pub(crate) async fn execute(
        &self,
        snapshot: &ListenerSnapshot,
        query: Query,
    ) -> Result<QueryResult, TooManyRecordsError> {
        self.execute_within(snapshot, query, snapshot.config.max_records).await
    }

    /// Does the same for the first `page_size` records after the query's offset, and also returns
    /// whether more follow. The size must be within `max_records`.
    pub(crate) async fn execute_page(
        &self,
        snapshot: &ListenerSnapshot,
        mut query: Query,
        page_size: usize,
    ) -> (QueryResult, bool) {
        query.paging.limit = Some(page_size + 1);
        let mut result = self.execute_within(snapshot, query, usize::MAX).await.unwrap_or_default();
        let has_more = result.records.len() > page_size;
        result.records.truncate(page_size);
        (result, has_more)
    }

    async fn execute_within(
        &self,
        snapshot: &ListenerSnapshot,
        query: Query,
        max_records: usize,
    ) -> Result<QueryResult, TooManyRecordsError> {
        let (mut plan, mut query_log) = self.plan(snapshot, query, false);
        let result = plan.execute(max_records, None).await;
        query_log.record(&result);
        query_log.finish();
        result
    }

    /// Records a close as a rejection, unless it is an ordinary one.
    pub(crate) fn record_close(&self, reason: CloseReason) {
        let reject_reason = match reason {
            CloseReason::Quit
            | CloseReason::Closed
            | CloseReason::IdleTimeout
            | CloseReason::Draining => return,
            CloseReason::ReadTimeout => RejectReason::Timeout,
            CloseReason::TooLong(_) => RejectReason::TooLong,
            CloseReason::Denied => RejectReason::Denied,
            CloseReason::TooManyConnections => RejectReason::Connections,
        };
        self.record_rejection(reject_reason, &reason.to_string());
    }

    /// Records a request that was not understood. Its text is not logged, since it may hold values.
    pub(crate) fn record_invalid_request(&self) {
        let hint = "is the client on the right port, with the right TLS setting?";
        let detail = format!("not a valid {} request; {hint}", self.listener.protocol);
        self.record_rejection(RejectReason::Invalid, &detail);
    }

    /// Counts a rejection, and logs a warning unless too many have been logged lately.
    pub(crate) fn record_rejection(&self, reason: RejectReason, detail: &str) {
        let snapshot = self.snapshot();
        snapshot.metrics.record_rejection(reason);
        if self.listener.reject_log.allows() {
            tracing::warn!(
                listener = %snapshot.config.name,
                client = %self.peer,
                reason = reason.name(),
                detail,
                "client refused"
            );
        }
    }
}
