//! Chooses the servers that one request is sent to, the healthiest first.

use std::sync::Arc;

use tokio::time::{Instant, timeout_at};

use super::balance::{Candidates, pick};
use super::server::Server;
use super::{Cluster, HealthStatus, Request, UpstreamErrorKind};

/// Tracks which servers one request has been sent to, and chooses the next.
pub(super) struct Selection<'a> {
    cluster: &'a Cluster,
    servers: &'a [Arc<Server>],
    request: &'a Request,
    pub tried: Candidates<'a>,
}

impl<'a> Selection<'a> {
    pub(super) fn new(
        cluster: &'a Cluster,
        servers: &'a [Arc<Server>],
        request: &'a Request,
    ) -> Self {
        Self { cluster, servers, request, tried: Candidates::new() }
    }

    /// Picks an untried server of the best status there is, as far as `when_down` allows.
    pub(super) fn next_server(&mut self) -> Option<&'a Arc<Server>> {
        let config = &self.cluster.config;
        // A lone server would be picked whatever its health, so the clock and its lock are skipped.
        if let [server] = self.servers
            && self.tried.is_empty()
            && config.try_when_down
            && !server.is_drained()
        {
            self.tried.push(server);
            return Some(server);
        }
        self.next_server_up_to(HealthStatus::Down)
    }

    /// Does the same as [`Self::next_server`], but picks no server whose status is below `worst`.
    pub(super) fn next_server_up_to(&mut self, worst: HealthStatus) -> Option<&'a Arc<Server>> {
        let now = Instant::now();
        let server = pick(&self.cluster.config, self.candidates(worst, now), self.request, now)?;
        self.tried.push(server);
        Some(server)
    }

    /// Reports whether some untried server is in good health.
    pub(super) fn has_usable_server(&self) -> bool {
        !self.candidates(HealthStatus::Unchecked, Instant::now()).is_empty()
    }

    /// Returns the untried servers that share the best status.
    fn candidates(&self, worst: HealthStatus, now: Instant) -> Candidates<'a> {
        let config = &self.cluster.config;
        let worst_allowed = match (config.try_when_down, config.health) {
            (true, _) => HealthStatus::Down,
            // An ejected server still passes its checks.
            (false, Some(_)) => HealthStatus::Ejected,
            (false, None) => HealthStatus::Unchecked,
        };
        let mut best = worst.min(worst_allowed);
        let mut candidates = Candidates::new();
        for server in self.servers {
            if self.tried.iter().any(|tried| Arc::ptr_eq(tried, server)) {
                continue;
            }
            let status = server.status(now);
            if status < best {
                best = status;
                candidates.clear();
            }
            if status == best {
                candidates.push(server);
            }
        }
        candidates
    }

    /// Says why no server could be picked.
    pub(super) fn no_server_error(&self) -> UpstreamErrorKind {
        let mut in_rotation = self.servers.iter().filter(|server| !server.is_drained()).peekable();
        if in_rotation.peek().is_none() {
            return UpstreamErrorKind::Connect("Every server is drained".to_owned());
        }
        let error = in_rotation.find_map(|server| server.health().last_error.clone());
        UpstreamErrorKind::Connect(format!("Every server is down ({})", error.unwrap_or_default()))
    }
}

impl Cluster {
    /// Returns the servers. If the cluster is new, it first waits for the DNS lookups, and for a
    /// server to pass its first check.
    pub(super) async fn wait_for_servers(
        self: &Arc<Self>,
        deadline: Instant,
    ) -> Result<Arc<Vec<Arc<Server>>>, UpstreamErrorKind> {
        self.start_resolving();
        if self.servers.load().is_empty() {
            let mut resolved = self.resolved.subscribe();
            _ = timeout_at(deadline, resolved.wait_for(|resolved| *resolved)).await;
        }
        self.wait_for_a_checked_server(deadline).await;
        let servers = self.servers.load_full();
        if servers.is_empty() {
            let last_error = self.lookup_errors().pop();
            let message = last_error.unwrap_or_else(|| "Timed out resolving its name".to_owned());
            return Err(UpstreamErrorKind::Connect(message));
        }
        Ok(servers)
    }
}
