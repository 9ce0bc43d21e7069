//! Sends a request to one server after another until one answers.
//!
//! Only requests that are safe to repeat come here. A retry or hedge that adds load is limited by
//! the `retries` setting and by the cluster's retry budget.

use std::cmp::max_by_key;
use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;
use tokio::time::{Instant, timeout, timeout_at};

use super::balance::{Candidates, pick};
use super::server::Server;
use super::{Body, CallResult, Cluster, Request, UpstreamError, UpstreamErrorKind};
use crate::sync::lock;

/// Tracks which servers one request has been sent to, and chooses the next.
pub(super) struct Attempts<'a> {
    cluster: &'a Cluster,
    servers: &'a [Arc<Server>],
    request: &'a Request,
    deadline: Instant,
    tried: Candidates<'a>,
    /// The number of retries and hedges that have been charged to the budget.
    retries_used: usize,
}

impl Cluster {
    /// Sends a request as [`Self::call_spooled`] does, and returns the reply's bytes. The request
    /// must not have `may_spool` set.
    pub(crate) async fn call(
        self: &Arc<Self>,
        request: &Request,
        deadline: Instant,
    ) -> Result<Bytes, UpstreamError> {
        self.call_spooled(request, deadline).await.map(|reply| reply.tail)
    }

    /// Does the same as [`Self::call`], but first asks the primary server if that is up.
    pub(crate) async fn call_primary(
        self: &Arc<Self>,
        request: &Request,
        deadline: Instant,
    ) -> Result<Bytes, UpstreamError> {
        let servers = self.servers.load_full();
        if servers.len() > 1
            && let Some(endpoint) = self.primary_endpoints().first()
            && let Some(primary) = servers.iter().find(|server| server.is_at(endpoint))
            && primary.is_up(Instant::now())
        {
            // The other half of the time is for a replica, in case the primary hangs.
            let now = Instant::now();
            let primary_deadline = now + deadline.saturating_duration_since(now) / 2;
            if let Ok(reply) = send(self, primary, request, primary_deadline).await {
                return Ok(reply.tail);
            }
            let mut attempts = Attempts::new(self, &servers, request, deadline);
            attempts.tried.push(primary);
            if let Some(replica) = attempts.next_server() {
                return Ok(send(self, replica, request, deadline).await?.tail);
            }
        }
        self.call(request, deadline).await
    }

    /// Sends a request that is safe to send more than once. An error holds the longest partial
    /// reply that any server gave.
    pub(crate) async fn call_spooled(
        self: &Arc<Self>,
        request: &Request,
        deadline: Instant,
    ) -> CallResult {
        // Rare paths are boxed, here and in the pool, to keep every request's future small.
        let mut servers = self.servers.load_full();
        if servers.is_empty() {
            servers = Box::pin(self.wait_for_servers(deadline)).await?;
        }
        self.start_resolving();
        self.retry_budget.deposit();
        let mut attempts = Attempts::new(self, &servers, request, deadline);
        let mut server = attempts.next_server().ok_or_else(|| self.all_down_error(&servers))?;
        let mut partial_body = Body::default();
        loop {
            let result = match self.config.hedge {
                Some(_) => Box::pin(attempts.send_hedged(server)).await,
                None => send(self, server, request, deadline).await,
            };
            let Err(error) = result else { return result };
            partial_body = max_by_key(partial_body, error.partial_body, Body::len);
            match attempts.server_for_retry(&error.kind) {
                Some(next) => server = next,
                None => return Err(UpstreamError { kind: error.kind, partial_body }),
            }
        }
    }

    /// Returns the servers, after waiting for the first DNS lookups if there are none yet.
    pub(super) async fn wait_for_servers(
        self: &Arc<Self>,
        deadline: Instant,
    ) -> Result<Arc<Vec<Arc<Server>>>, UpstreamErrorKind> {
        self.start_resolving();
        if self.servers.load().is_empty() {
            let mut resolved = self.resolved.subscribe();
            _ = timeout_at(deadline, resolved.wait_for(|resolved| *resolved)).await;
        }
        let servers = self.servers.load_full();
        if servers.is_empty() {
            let last_error = self.lookup_errors().pop();
            let message = last_error.unwrap_or_else(|| "Timed out resolving its name".to_owned());
            return Err(UpstreamErrorKind::Connect(message));
        }
        Ok(servers)
    }

    pub(super) fn all_down_error(&self, servers: &[Arc<Server>]) -> UpstreamErrorKind {
        let error = servers.iter().find_map(|server| lock(&server.health).last_error.clone());
        UpstreamErrorKind::Connect(format!("Every server is down ({})", error.unwrap_or_default()))
    }

    fn has_other_server_up(&self, server: &Server, now: Instant) -> bool {
        let servers = self.servers.load();
        servers.iter().any(|sibling| !sibling.is_at(&server.endpoint) && sibling.is_up(now))
    }

    /// Counts a failed request against the server's health, which may eject the server.
    pub(super) fn record_failure(
        &self,
        server: &Server,
        kind: &UpstreamErrorKind,
        started: Instant,
    ) {
        // What a server said may quote the query, and this text is logged and shown to other
        // clients.
        let error = match kind {
            UpstreamErrorKind::Protocol(_) => "Unexpected reply".to_owned(),
            UpstreamErrorKind::Busy { .. } => "Said to try later".to_owned(),
            _ => kind.to_string(),
        };
        // A server that replies may be failing only one client's query, so it is not ejected if
        // it is the last one up.
        let now = Instant::now();
        let replied = matches!(
            kind,
            UpstreamErrorKind::Protocol(_)
                | UpstreamErrorKind::Busy { .. }
                | UpstreamErrorKind::Rejected(_)
        );
        let may_eject = !replied || self.has_other_server_up(server, now);
        let ejection_config = if may_eject { Some(&self.config.ejection) } else { None };
        let ejected_for =
            lock(&server.health).record_failure(error.clone(), now - started, ejection_config, now);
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
}

impl<'a> Attempts<'a> {
    pub(super) fn new(
        cluster: &'a Cluster,
        servers: &'a [Arc<Server>],
        request: &'a Request,
        deadline: Instant,
    ) -> Self {
        Self { cluster, servers, request, deadline, tried: Candidates::new(), retries_used: 0 }
    }

    /// Picks an untried server that is up. If there is none and `try_when_down` is set, it picks
    /// an untried server that is not up.
    pub(super) fn next_server(&mut self) -> Option<&'a Arc<Server>> {
        let config = &self.cluster.config;
        // A lone server would be picked whatever its health, so the clock and its lock are skipped.
        if let [server] = self.servers
            && self.tried.is_empty()
            && config.try_when_down
        {
            self.tried.push(server);
            return Some(server);
        }
        let now = Instant::now();
        let untried = || self.servers.iter().filter(|server| !self.has_tried(server));
        let mut candidates: Candidates<'a> = untried().filter(|server| server.is_up(now)).collect();
        if candidates.is_empty() && config.try_when_down {
            candidates = untried().collect();
        }
        let server = pick(config.balance, candidates, self.request, now)?;
        self.tried.push(server);
        Some(server)
    }

    fn has_tried(&self, server: &Arc<Server>) -> bool {
        self.tried.iter().any(|tried| Arc::ptr_eq(tried, server))
    }

    /// Picks the server to try after an error of this kind, or `None` if the request should fail.
    fn server_for_retry(&mut self, kind: &UpstreamErrorKind) -> Option<&'a Arc<Server>> {
        if matches!(kind, UpstreamErrorKind::TooLarge(_)) || Instant::now() >= self.deadline {
            return None;
        }
        let server = match kind {
            // The request was never sent, so moving on adds no load anywhere.
            UpstreamErrorKind::Connect(_) | UpstreamErrorKind::PoolExhausted(_) => {
                self.next_server()?
            }
            // The server may have been shutting down, with its successor already listening.
            UpstreamErrorKind::Busy { .. } if self.servers.len() == 1 && self.retries_used == 0 => {
                self.tried.clear();
                self.next_server_within_budget()?
            }
            _ => self.next_server_within_budget()?,
        };
        self.cluster.metrics.retries.increment(1);
        Some(server)
    }

    /// Picks the next server and charges for it, if `retries` and the retry budget both allow.
    fn next_server_within_budget(&mut self) -> Option<&'a Arc<Server>> {
        if self.retries_used >= self.cluster.config.retries {
            return None;
        }
        let server = self.next_server()?;
        if !self.cluster.retry_budget.withdraw() {
            self.cluster.metrics.retries_denied.increment(1);
            self.tried.pop();
            return None;
        }
        self.retries_used += 1;
        Some(server)
    }

    /// Sends the request to a second server too if the first is slow. The first whole reply wins.
    async fn send_hedged(&mut self, server: &'a Server) -> CallResult {
        let cluster = self.cluster;
        let started = Instant::now();
        let mut original = pin!(send(cluster, server, self.request, self.deadline));
        let hedge_delay = cluster.config.hedge.unwrap_or_default();
        if let Ok(result) = timeout(hedge_delay, &mut original).await {
            return result;
        }
        let Some(hedge_server) = self.next_server_within_budget() else { return original.await };
        cluster.metrics.hedges.increment(1);
        let mut hedge = pin!(send(cluster, hedge_server, self.request, self.deadline));
        let (first_result, unfinished) = tokio::select! {
            result = &mut original => (result, hedge),
            result = &mut hedge => {
                if result.is_ok() {
                    let kind = UpstreamErrorKind::Rejected("Slower than a hedge".to_owned());
                    cluster.record_failure(server, &kind, started);
                }
                (result, original)
            }
        };
        let Err(first_error) = first_result else { return first_result };
        unfinished.await.map_err(|second_error| {
            max_by_key(first_error, second_error, |error| error.partial_body.len())
        })
    }
}

/// Makes one attempt, and counts its result towards the server's health.
async fn send(
    cluster: &Cluster,
    server: &Server,
    request: &Request,
    deadline: Instant,
) -> CallResult {
    let checkout = match server.pool.try_acquire() {
        Some(checkout) => checkout,
        None => Box::pin(server.pool.acquire(deadline)).await?,
    };
    let started = Instant::now();
    let result = checkout.call(request, deadline).await;
    match &result {
        Ok(_) | Err(UpstreamError { kind: UpstreamErrorKind::TooLarge(_), .. }) => {
            let now = Instant::now();
            lock(&server.health).record_success(now - started, now);
        }
        Err(error) => cluster.record_failure(server, &error.kind, started),
    }
    result
}
