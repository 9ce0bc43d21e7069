//! Sends a read to one server after another until one answers.
//!
//! A retry or hedge that adds load is limited by the `retries` setting and by a budget. Asking
//! about an error reply has a budget of its own, so that bad queries cannot use up the retries.

use std::cmp::max_by_key;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, sleep, timeout};

use super::attempt::{AttemptError, Read, acquire};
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
struct Attempts<'a> {
    cluster: &'a Cluster,
    read: Read<'a>,
    selection: Selection<'a>,
    is_lone_server: bool,
    /// The number of retries and hedges that have been charged to a budget.
    retries_used: usize,
    requeues: u32,
    /// The longest start of a reply that any failed attempt gave.
    partial_body: Body,
    /// The first error reply, and every server that gave one.
    error_reply: Option<Body>,
    erring_servers: Candidates<'a>,
}

/// This is how an attempt at one server ended.
enum Outcome<'a> {
    Answered(Body),
    Failed(&'a Arc<Server>, AttemptError),
    /// `try_timeout` has passed, and this server is to be asked instead.
    Moved(&'a Arc<Server>),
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
            if let Ok(reply) | Err(AttemptError::ErrorReply(reply)) =
                self.acquire_and_send(primary, first, first.max_queue_time()).await
            {
                return Ok(reply.tail);
            }
            let mut attempts = Attempts::new(self, &servers, read);
            attempts.selection.tried.push(primary);
            if let Some(replica) = attempts.selection.next_server() {
                return Ok(attempts.run(replica).await?.tail);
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
        match attempts.selection.next_server() {
            Some(server) => attempts.run(server).await,
            None => Err(attempts.selection.no_server_error().into()),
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
            partial_body: Body::default(),
            error_reply: None,
            erring_servers: Candidates::new(),
        }
    }

    /// Asks `server`, and then as many others as it takes and as are allowed.
    async fn run(&mut self, mut server: &'a Arc<Server>) -> CallResult {
        loop {
            let (failed_server, error) = match self.ask(server).await {
                Outcome::Answered(reply) => {
                    for server in &self.erring_servers {
                        self.cluster.record_refuted_reply(server);
                    }
                    return Ok(reply);
                }
                Outcome::Moved(next) => {
                    self.cluster.metrics.retries.increment(1);
                    server = next;
                    continue;
                }
                Outcome::Failed(server, error) => (server, error),
            };
            let next = Box::pin(self.server_for_retry(failed_server, &error)).await;
            let kind = self.keep(failed_server, error);
            let Some(next) = next else { return self.give_up(kind) };
            self.cluster.metrics.retries.increment(1);
            server = next;
        }
    }

    /// Makes one attempt, with a hedge and under `try_timeout` if those are set.
    async fn ask(&mut self, server: &'a Arc<Server>) -> Outcome<'a> {
        let Self { cluster, read, .. } = *self;
        let config = &cluster.config;
        let max_wait = || match config.try_timeout {
            Some(limit) if self.selection.has_usable_server() => limit.min(read.max_queue_time()),
            _ => read.max_queue_time(),
        };
        let mut checkout = match acquire(server, max_wait).await {
            Ok(checkout) => checkout,
            Err(error) => return Outcome::Failed(server, error),
        };
        let outcome = {
            let attempt = cluster.send(server, &mut checkout, read);
            if config.hedge.is_none() && config.try_timeout.is_none() {
                return Outcome::of(server, attempt.await);
            }
            Box::pin(self.race(server, attempt)).await
        };
        if let Outcome::Moved(_) = outcome {
            checkout.record_silence();
        }
        outcome
    }

    /// Waits for an attempt, and turns to another server if it is slow. With a hedge, the first
    /// whole reply wins.
    async fn race(
        &mut self,
        server: &'a Arc<Server>,
        attempt: impl Future<Output = Result<Body, AttemptError>>,
    ) -> Outcome<'a> {
        let Self { cluster, read, .. } = *self;
        let config = &cluster.config;
        let started = Instant::now();
        let mut attempt = pin!(attempt);
        let patience = config.hedge.or(config.try_timeout).unwrap_or_default();
        if let Ok(result) = timeout(patience, &mut attempt).await {
            return Outcome::of(server, result);
        }
        // A slow answer is likelier than one from a server that is down.
        let Some(next) = self.charge(&cluster.retry_budget, HealthStatus::Ejected) else {
            return Outcome::of(server, attempt.await);
        };
        if config.hedge.is_none() {
            read.record_time(server, started, true);
            cluster.record_failure(server, &UpstreamErrorKind::TimedOut, started.elapsed());
            return Outcome::Moved(next);
        }
        cluster.metrics.hedges.increment(1);
        let mut hedge = pin!(cluster.acquire_and_send(next, read, read.max_queue_time()));
        tokio::select! {
            result = &mut attempt => match result {
                Ok(reply) => Outcome::Answered(reply),
                Err(error) => {
                    self.keep(server, error);
                    Outcome::of(next, hedge.await)
                }
            },
            result = &mut hedge => match result {
                Ok(reply) => {
                    let kind = UpstreamErrorKind::Rejected("Slower than a hedge".to_owned());
                    cluster.record_failure(server, &kind, started.elapsed());
                    Outcome::Answered(reply)
                }
                Err(error) => {
                    self.keep(next, error);
                    Outcome::of(server, attempt.await)
                }
            },
        }
    }

    /// Picks the server to try after an error, or `None` if the read should end.
    async fn server_for_retry(
        &mut self,
        server: &'a Arc<Server>,
        error: &AttemptError,
    ) -> Option<&'a Arc<Server>> {
        let cluster = self.cluster;
        if Instant::now() >= self.read.deadline {
            return None;
        }
        let kind = match error {
            AttemptError::ErrorReply(_) => {
                return self.charge(&cluster.error_reply_budget, HealthStatus::Ejected);
            }
            AttemptError::AtConnectionLimit(_) if self.selection.has_usable_server() => {
                return self.selection.next_server();
            }
            AttemptError::AtConnectionLimit(_) if self.requeues < MAX_REQUEUES => {
                sleep((REQUEUE_BACKOFF * (1 << self.requeues)).min(self.read.max_queue_time()))
                    .await;
                self.requeues += 1;
                return Some(server);
            }
            AttemptError::AtConnectionLimit(error) | AttemptError::Failed(error) => &error.kind,
        };
        match kind {
            UpstreamErrorKind::TooLarge(_) => None,
            // The request was never sent, so moving on adds no load anywhere.
            UpstreamErrorKind::Connect(_)
            | UpstreamErrorKind::PoolExhausted(_)
            | UpstreamErrorKind::Local(_) => self.selection.next_server(),
            // The server may have been shutting down, with its successor already listening.
            UpstreamErrorKind::Busy { .. } if self.is_lone_server && self.retries_used == 0 => {
                self.selection.tried.clear();
                self.charge(&cluster.retry_budget, HealthStatus::Down)
            }
            _ => self.charge(&cluster.retry_budget, HealthStatus::Down),
        }
    }

    /// Picks the next server and charges for it, if `retries` and the budget both allow.
    fn charge(&mut self, budget: &RetryBudget, worst: HealthStatus) -> Option<&'a Arc<Server>> {
        if self.retries_used >= self.cluster.config.retries {
            return None;
        }
        let server = self.selection.next_server_up_to(worst)?;
        if !budget.withdraw() {
            self.cluster.metrics.retries_denied.increment(1);
            self.selection.tried.pop();
            return None;
        }
        self.retries_used += 1;
        Some(server)
    }

    /// Keeps what a failed attempt received. Returns its kind, unless it gave a whole reply.
    fn keep(&mut self, server: &'a Arc<Server>, error: AttemptError) -> Option<UpstreamErrorKind> {
        match error {
            AttemptError::ErrorReply(reply) => {
                self.error_reply.get_or_insert(reply);
                self.erring_servers.push(server);
                None
            }
            AttemptError::Failed(error) | AttemptError::AtConnectionLimit(error) => {
                let longest = std::mem::take(&mut self.partial_body);
                self.partial_body = max_by_key(longest, error.partial_body, Body::len);
                Some(error.kind)
            }
        }
    }

    /// Returns the most useful thing that any attempt gave. No server has answered, so an error
    /// reply counts against none of them.
    fn give_up(&mut self, last_error: Option<UpstreamErrorKind>) -> CallResult {
        for server in &self.erring_servers {
            server.health().requests += 1;
        }
        let partial_body = std::mem::take(&mut self.partial_body);
        match self.error_reply.take() {
            Some(reply) if reply.len() >= partial_body.len() => Ok(reply),
            _ => {
                let kind = last_error.unwrap_or(UpstreamErrorKind::Closed);
                Err(UpstreamError { kind, partial_body })
            }
        }
    }
}

impl<'a> Outcome<'a> {
    fn of(server: &'a Arc<Server>, result: Result<Body, AttemptError>) -> Self {
        match result {
            Ok(reply) => Self::Answered(reply),
            Err(error) => Self::Failed(server, error),
        }
    }
}
