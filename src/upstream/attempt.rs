//! Takes one read from server to server until one answers.

use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;
use tokio::time::{Instant, timeout, timeout_at};

use super::balance::{Candidates, pick};
use super::server::Server;
use super::{Cause, Cluster, Failure, Outcome, Received, Request};
use crate::sync::lock;

/// One read's progress.
pub(super) struct Attempts<'a> {
    cluster: &'a Cluster,
    servers: &'a [Arc<Server>],
    request: &'a Request,
    deadline: Instant,
    tried: Candidates<'a>,
    /// Retries and hedges so far.
    extra: usize,
}

impl Cluster {
    /// As [`Self::receive`], for a request that may not spool.
    pub(crate) async fn read(
        self: &Arc<Self>,
        request: &Request,
        deadline: Instant,
    ) -> Result<Bytes, Failure> {
        self.receive(request, deadline).await.map(|reply| reply.rest)
    }

    /// Sends a request that is safe to send more than once. A failure holds the longest part of a
    /// reply that any server gave.
    pub(crate) async fn receive(self: &Arc<Self>, request: &Request, deadline: Instant) -> Outcome {
        let servers = match self.servers.load_full() {
            none if none.is_empty() => Box::pin(self.known_servers(deadline)).await?,
            servers => servers,
        };
        self.start_resolving();
        self.budget.earn();
        let mut attempts = Attempts::new(self, &servers, request, deadline);
        let mut server = attempts.next_server().ok_or_else(|| self.all_down(&servers))?;
        let mut received = Received::default();
        loop {
            let outcome = match self.settings.hedge {
                Some(_) => Box::pin(attempts.send_hedged(server)).await,
                None => send(self, server, request, deadline).await,
            };
            let Err(failure) = outcome else { return outcome };
            received = std::cmp::max_by_key(received, failure.received, Received::len);
            match attempts.after(&failure.cause) {
                Some(next) => server = next,
                None => return Err(Failure { cause: failure.cause, received }),
            }
        }
    }

    /// Waits for the first lookups, if there is no address yet.
    pub(super) async fn known_servers(
        self: &Arc<Self>,
        deadline: Instant,
    ) -> Result<Arc<Vec<Arc<Server>>>, Cause> {
        self.start_resolving();
        if self.servers.load().is_empty() {
            let mut settled = self.settled.subscribe();
            _ = timeout_at(deadline, settled.wait_for(|settled| *settled)).await;
        }
        let unresolved = || {
            self.lookup_errors().pop().unwrap_or_else(|| "Timed out resolving its name".to_owned())
        };
        Some(self.servers.load_full())
            .filter(|servers| !servers.is_empty())
            .ok_or_else(|| Cause::Connect(unresolved()))
    }

    pub(super) fn all_down(&self, servers: &[Arc<Server>]) -> Cause {
        let error = servers.iter().find_map(|server| lock(&server.health).last_error.clone());
        Cause::Connect(format!("Every server is down ({})", error.unwrap_or_default()))
    }
}

impl<'a> Attempts<'a> {
    pub(super) fn new(
        cluster: &'a Cluster,
        servers: &'a [Arc<Server>],
        request: &'a Request,
        deadline: Instant,
    ) -> Self {
        Self { cluster, servers, request, deadline, tried: Candidates::new(), extra: 0 }
    }

    /// An untried server that is up, or failing that one that is not, if the settings allow it.
    pub(super) fn next_server(&mut self) -> Option<&'a Arc<Server>> {
        // The only server is tried whatever its health.
        if let ([only], [], true) =
            (self.servers, &self.tried[..], self.cluster.settings.try_when_down)
        {
            self.tried.push(only);
            return Some(only);
        }
        let now = Instant::now();
        let untried = || {
            self.servers
                .iter()
                .filter(|server| !self.tried.iter().any(|own| Arc::ptr_eq(own, server)))
        };
        let mut candidates: Candidates<'a> = untried().filter(|server| server.is_up(now)).collect();
        if candidates.is_empty() && self.cluster.settings.try_when_down {
            candidates = untried().collect();
        }
        let server = pick(self.cluster.settings.balance, candidates, self.request, now)?;
        self.tried.push(server);
        Some(server)
    }

    /// The server to try after a failure, if any.
    fn after(&mut self, cause: &Cause) -> Option<&'a Arc<Server>> {
        match cause {
            Cause::TooLarge(_) => None,
            _ if Instant::now() >= self.deadline => None,
            // The request never left, so moving on adds no load anywhere.
            Cause::Connect(_) | Cause::Crowded(_) => {
                self.next_server().inspect(|_| self.cluster.metrics.retries.increment(1))
            }
            // It may have been a goodbye from a server whose successor is already listening.
            Cause::Busy(_) if self.servers.len() == 1 && self.extra == 0 => {
                self.tried.clear();
                self.extra_server().inspect(|_| self.cluster.metrics.retries.increment(1))
            }
            _ => self.extra_server().inspect(|_| self.cluster.metrics.retries.increment(1)),
        }
    }

    fn extra_server(&mut self) -> Option<&'a Arc<Server>> {
        let server = (self.extra < self.cluster.settings.retries).then(|| self.next_server())??;
        if !self.cluster.budget.spend() {
            self.cluster.metrics.denied.increment(1);
            self.tried.pop();
            return None;
        }
        self.extra += 1;
        Some(server)
    }

    /// Asks a second server too if the first is slow. The first whole reply wins.
    async fn send_hedged(&mut self, server: &'a Server) -> Outcome {
        let (cluster, request, deadline) = (self.cluster, self.request, self.deadline);
        let began = Instant::now();
        let mut first = pin!(send(cluster, server, request, deadline));
        if let Ok(outcome) = timeout(cluster.settings.hedge.unwrap_or_default(), &mut first).await {
            return outcome;
        }
        let Some(other) = self.extra_server() else { return first.await };
        cluster.metrics.hedges.increment(1);
        let mut second = pin!(send(cluster, other, request, deadline));
        let (early, late) = tokio::select! {
            outcome = &mut first => (outcome, second),
            outcome = &mut second => {
                if outcome.is_ok() {
                    blame(cluster, server, &Cause::Refused("Slower than a hedge".to_owned()), began);
                }
                (outcome, first)
            }
        };
        match early {
            Ok(reply) => Ok(reply),
            Err(early) => late.await.map_err(|late| {
                std::cmp::max_by_key(early, late, |failure| failure.received.len())
            }),
        }
    }
}

/// One attempt, whose outcome counts towards the server's health.
async fn send(cluster: &Cluster, server: &Server, request: &Request, deadline: Instant) -> Outcome {
    let lease = match server.pool.try_lease() {
        Some(lease) => lease,
        None => Box::pin(server.pool.queue(deadline)).await?,
    };
    let began = Instant::now();
    let outcome = lease.read(request, deadline).await;
    match &outcome {
        Ok(_) | Err(Failure { cause: Cause::TooLarge(_), .. }) => {
            let now = Instant::now();
            lock(&server.health).note_success(now - began, now);
        }
        Err(failure) => blame(cluster, server, &failure.cause, began),
    }
    outcome
}

pub(super) fn blame(cluster: &Cluster, server: &Server, cause: &Cause, began: Instant) {
    // What a server said may quote the query, and this text is logged and shown to other clients.
    let error = match cause {
        Cause::Garbled(_) => "Unexpected reply".to_owned(),
        Cause::Busy(_) => "Said to try later".to_owned(),
        _ => cause.to_string(),
    };
    // A server that replies may be failing only one client's query, so the last one is kept.
    let now = Instant::now();
    let replied = matches!(cause, Cause::Garbled(_) | Cause::Busy(_) | Cause::Refused(_));
    let is_last = || {
        cluster
            .servers
            .load()
            .iter()
            .all(|other| other.is_at(&server.endpoint) || !other.is_up(now))
    };
    let rules = Some(&cluster.settings.ejection).filter(|_| !(replied && is_last()));
    if let Some(time) = lock(&server.health).note_failure(error.clone(), now - began, rules, now) {
        let (upstream, server) = (cluster.name.as_str(), server.endpoint.socket);
        tracing::warn!(upstream, %server, error, seconds = time.as_secs_f64(), "server ejected");
    }
}
