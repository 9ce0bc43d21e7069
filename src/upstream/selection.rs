//! Chooses the servers that one request is sent to, the healthiest first.

use std::net::SocketAddr;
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
    tried: Candidates<'a>,
}

impl<'a> Selection<'a> {
    pub(super) fn new(
        cluster: &'a Cluster,
        servers: &'a [Arc<Server>],
        request: &'a Request,
    ) -> Self {
        Self { cluster, servers, request, tried: Candidates::new() }
    }

    /// Picks an untried server of the best status there is, as far as the configuration allows.
    pub(super) fn next_server(&mut self) -> Option<&'a Arc<Server>> {
        // A lone server would be picked whatever its health, so the clock and its lock are skipped.
        if let [server] = self.servers
            && self.tried.is_empty()
            && self.cluster.may_use(HealthStatus::Down)
            && !server.is_drained()
        {
            self.tried.push(server);
            return Some(server);
        }
        self.next_server_no_worse_than(HealthStatus::Down)
    }

    pub(super) fn next_server_no_worse_than(
        &mut self,
        worst: HealthStatus,
    ) -> Option<&'a Arc<Server>> {
        let now = Instant::now();
        let server = pick(&self.cluster.config, self.candidates(worst, now), self.request, now)?;
        self.tried.push(server);
        Some(server)
    }

    pub(super) fn has_server_no_worse_than(&self, worst: HealthStatus) -> bool {
        !self.candidates(worst, Instant::now()).is_empty()
    }

    /// Keeps the server at `socket` from being picked.
    pub(super) fn exclude(&mut self, socket: SocketAddr) {
        self.tried.extend(self.servers.iter().filter(|server| server.endpoint.socket == socket));
    }

    /// Lets every server be picked again.
    pub(super) fn restart(&mut self) {
        self.tried.clear();
    }

    /// Returns the untried servers that share the best status.
    fn candidates(&self, worst: HealthStatus, now: Instant) -> Candidates<'a> {
        let mut best = worst;
        let mut candidates = Candidates::new();
        for server in self.servers {
            let status = server.status(now);
            if !self.cluster.may_use(status)
                || self.tried.iter().any(|tried| Arc::ptr_eq(tried, server))
            {
                continue;
            }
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
        UpstreamErrorKind::Connect(match error {
            Some(error) => format!("Every server is down ({error})"),
            None => "No server has passed its health check yet".to_owned(),
        })
    }
}

impl Cluster {
    /// Reports whether a server may be sent a request in this status, if there is none better.
    pub(super) fn may_use(&self, status: HealthStatus) -> bool {
        // A server that may lack the health query's record could wrongly answer "no match".
        let needs_passed_check = self.config.health_query.is_some() && self.runs_checks();
        match status {
            HealthStatus::Up => true,
            HealthStatus::Unchecked => !needs_passed_check,
            // An ejected server still passes its checks.
            HealthStatus::Ejected => self.config.try_when_down || self.config.health.is_some(),
            HealthStatus::Down => self.config.try_when_down && !needs_passed_check,
            HealthStatus::Drained => false,
        }
    }

    /// Returns the servers. If the cluster is new, it first waits for the DNS lookups, and for a
    /// server to pass its first check.
    pub(super) async fn wait_for_servers(
        self: &Arc<Self>,
        deadline: Instant,
    ) -> Result<Arc<Vec<Arc<Server>>>, UpstreamErrorKind> {
        self.start_resolving();
        let has_server = || self.servers.load().iter().any(|server| !server.is_drained());
        if !has_server() {
            let mut resolved = self.resolved.subscribe();
            _ = timeout_at(deadline, resolved.wait_for(|resolved| *resolved || has_server())).await;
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
