//! Sends a read to one server after another until one answers.
//!
//! A retry or hedge that adds load is limited by the `retries` setting and by a budget. Asking
//! about an error reply has a budget of its own, so that bad queries cannot use up the retries.

use std::cmp::max_by_key;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, sleep};

use super::attempt::{AttemptError, Read};
use super::balance::Candidates;
use super::budget::RetryBudget;
use super::selection::Selection;
use super::server::Server;
use super::{Body, CallResult, Cluster, HealthStatus, Request, UpstreamError, UpstreamErrorKind};

/// A read that meets a server's limit of connections goes back to its queue at most this often.
const MAX_REQUEUES: u32 = 5;
/// The first wait before that, which doubles. The server may still be closing an old connection.
const REQUEUE_BACKOFF: Duration = Duration::from_millis(5);

/// The state of one read across its attempts.
pub(super) struct Attempts<'a> {
    pub cluster: &'a Cluster,
    pub read: Read<'a>,
    selection: Selection<'a>,
    is_lone_server: bool,
    /// The number of retries and hedges that have been charged to a budget.
    retries_used: usize,
    requeues: u32,
    /// This server took no further connection, and is waited for if no other answers.
    capped_server: Option<&'a Arc<Server>>,
    last_error: Option<UpstreamErrorKind>,
    /// The longest start of a reply that any failed attempt gave.
    partial_body: Body,
    /// The first error reply, and every server that gave one.
    error_reply: Option<CallResult>,
    erring_servers: Candidates<'a>,
}

impl Cluster {
    /// Sends a request as [`Self::read`] does, and returns the reply's bytes. The request must not
    /// have `may_spool` set.
    pub(crate) async fn call(
        self: &Arc<Self>,
        request: &Request,
        deadline: Instant,
    ) -> Result<Bytes, UpstreamError> {
        self.read(Read { request, deadline, server_times: None }).await.map(|reply| reply.tail)
    }

    /// Does the same as [`Self::call`], but first asks the primary server if that is up.
    pub(crate) async fn call_primary(
        self: &Arc<Self>,
        request: &Request,
        deadline: Instant,
    ) -> Result<Bytes, UpstreamError> {
        let servers = self.servers.load_full();
        let now = Instant::now();
        if servers.len() > 1
            && let Some(primary) = self.primary_servers().first()
            && primary.status(now).is_usable()
        {
            let read = Read { request, deadline, server_times: None };
            // The other half of the time is for a replica, in case the primary hangs.
            let first = Read { deadline: now + read.max_queue_time(), ..read };
            if let Ok(reply) | Err(AttemptError::ErrorReply(Ok(reply))) =
                self.attempt(primary, first, None).await
            {
                return Ok(reply.tail);
            }
            let mut attempts = Attempts::new(self, &servers, read);
            attempts.selection.exclude(primary.endpoint.socket);
            if let Some(replica) = attempts.selection.next_server() {
                return Ok(attempts.run_in_turn(replica).await?.tail);
            }
        }
        self.call(request, deadline).await
    }

    /// Sends a read. An error holds the longest partial reply that any server gave.
    pub(crate) async fn read(self: &Arc<Self>, read: Read<'_>) -> CallResult {
        let mut servers = self.servers.load_full();
        if servers.is_empty() || self.is_new() {
            servers = Box::pin(self.wait_for_servers(read.deadline)).await?;
        }
        self.start_resolving();
        self.retry_budget.deposit();
        self.error_reply_budget.deposit();
        let mut attempts = Attempts::new(self, &servers, read);
        let Some(server) = attempts.selection.next_server() else {
            return Err(attempts.selection.no_server_error().into());
        };
        match self.config.hedge.or(self.config.try_timeout) {
            Some(patience) => Box::pin(attempts.run_racing(server, patience)).await,
            None => attempts.run_in_turn(server).await,
        }
    }
}

impl<'a> Attempts<'a> {
    fn new(cluster: &'a Cluster, servers: &'a [Arc<Server>], read: Read<'a>) -> Self {
        Self {
            cluster,
            read,
            selection: Selection::new(cluster, servers, read.request),
            is_lone_server: servers.len() == 1,
            retries_used: 0,
            requeues: 0,
            capped_server: None,
            last_error: None,
            partial_body: Body::default(),
            error_reply: None,
            erring_servers: Candidates::new(),
        }
    }

    /// Asks `server`, and after each failure as many others as are allowed.
    async fn run_in_turn(&mut self, mut server: &'a Arc<Server>) -> CallResult {
        loop {
            let error = match self.cluster.attempt(server, self.read, None).await {
                Ok(reply) => return Ok(self.finish(reply)),
                Err(error) => error,
            };
            let Some((next, delay)) = self.handle_failure(server, error) else {
                return self.give_up();
            };
            if !delay.is_zero() {
                Box::pin(sleep(delay)).await;
            }
            server = next;
        }
    }

    /// Counts the error replies as failures, now that a server has answered.
    pub(super) fn finish(&self, reply: Body) -> Body {
        for server in &self.erring_servers {
            self.cluster.record_refuted_reply(server);
        }
        reply
    }

    /// Keeps what a failed attempt received. Returns the server to ask next, and the wait before that.
    pub(super) fn handle_failure(
        &mut self,
        server: &'a Arc<Server>,
        error: AttemptError,
    ) -> Option<(&'a Arc<Server>, Duration)> {
        let has_time = Instant::now() < self.read.deadline;
        let next = if has_time { self.server_for_retry(server, &error) } else { None };
        match error {
            AttemptError::ErrorReply(result) => {
                self.error_reply.get_or_insert(result);
                self.erring_servers.push(server);
            }
            AttemptError::Failed(error) | AttemptError::AtConnectionLimit(error) => {
                let longest = std::mem::take(&mut self.partial_body);
                self.partial_body = max_by_key(longest, error.partial_body, Body::len);
                self.last_error = Some(error.kind);
            }
        }
        let retry = match next {
            Some(next) => (next, Duration::ZERO),
            None if has_time => self.requeue()?,
            None => return None,
        };
        self.cluster.metrics.retries.increment(1);
        Some(retry)
    }

    fn server_for_retry(
        &mut self,
        server: &'a Arc<Server>,
        error: &AttemptError,
    ) -> Option<&'a Arc<Server>> {
        let cluster = self.cluster;
        let kind = match error {
            AttemptError::ErrorReply(_) => {
                return self
                    .pick_within_budget(Some(&cluster.error_reply_budget), HealthStatus::Ejected);
            }
            AttemptError::AtConnectionLimit(_) if self.requeues < MAX_REQUEUES => {
                self.capped_server = Some(server);
                return self.selection.next_server_no_worse_than(HealthStatus::Unchecked);
            }
            AttemptError::AtConnectionLimit(error) | AttemptError::Failed(error) => &error.kind,
        };
        match kind {
            _ if kind.is_over_size_limit() => None,
            // Moving on adds no load anywhere.
            _ if kind.was_not_sent() => self.selection.next_server(),
            // The server may have been shutting down, with its successor already listening.
            UpstreamErrorKind::Busy { .. } if self.is_lone_server && self.retries_used == 0 => {
                self.selection.restart();
                self.pick_within_budget(Some(&cluster.retry_budget), HealthStatus::Down)
            }
            _ => self.pick_within_budget(Some(&cluster.retry_budget), HealthStatus::Down),
        }
    }

    /// Goes back to a server that had no connection to spare, to wait for one.
    fn requeue(&mut self) -> Option<(&'a Arc<Server>, Duration)> {
        let server = self.capped_server.take()?;
        let delay = (REQUEUE_BACKOFF * (1 << self.requeues)).min(self.read.max_queue_time());
        self.requeues += 1;
        Some((server, delay))
    }

    /// Picks the next server as one of the read's `retries`, and pays for it from any budget.
    pub(super) fn pick_within_budget(
        &mut self,
        budget: Option<&RetryBudget>,
        worst: HealthStatus,
    ) -> Option<&'a Arc<Server>> {
        if self.retries_used >= self.cluster.config.retries
            || !self.selection.has_server_no_worse_than(worst)
        {
            return None;
        }
        if budget.is_some_and(|budget| !budget.withdraw()) {
            self.cluster.metrics.retries_denied.increment(1);
            return None;
        }
        self.retries_used += 1;
        self.selection.next_server_no_worse_than(worst)
    }

    /// Returns the most useful thing that any attempt gave. No server has answered, so an error
    /// reply counts against none of them.
    pub(super) fn give_up(&mut self) -> CallResult {
        for server in &self.erring_servers {
            server.health().requests += 1;
        }
        let partial_body = std::mem::take(&mut self.partial_body);
        match self.error_reply.take() {
            Some(result) if result.as_ref().map_or(0, Body::len) >= partial_body.len() => result,
            _ => {
                let kind = self.last_error.take().unwrap_or(UpstreamErrorKind::Closed);
                Err(UpstreamError { kind, partial_body })
            }
        }
    }
}
