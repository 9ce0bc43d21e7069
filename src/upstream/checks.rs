//! Active health checks.
//!
//! Each check is a task of its own, so that a server that hangs delays no other. A server is checked
//! as soon as it joins the cluster.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use futures_util::future::BoxFuture;
use tokio::time::{Instant, MissedTickBehavior, interval, timeout};

use super::dialer::CONNECT_TIMED_OUT;
use super::server::Server;
use super::{CallResult, Cluster, HealthStatus, Request, UpstreamErrorKind};
use crate::config::HealthCheckConfig;
use crate::sync::lock;

/// A search that a server must answer in order to pass its check.
pub(crate) trait SearchCheck: Send + Sync {
    /// Runs the search at one server. The error says why it found no record.
    fn run<'a>(
        &'a self,
        target: &'a CheckTarget,
        deadline: Instant,
    ) -> BoxFuture<'a, Result<(), String>>;
}

/// The server that a check is for. Requests to it are neither retried nor counted.
pub(crate) struct CheckTarget {
    server: Arc<Server>,
    /// Some request could not be sent, through no fault of the server.
    is_inconclusive: AtomicBool,
}

impl CheckTarget {
    pub(crate) async fn call(&self, request: &Request, deadline: Instant) -> CallResult {
        // If every connection is busy, real requests are testing the server already.
        let Some(mut checkout) = self.server.pool.try_acquire_idle() else {
            self.is_inconclusive.store(true, Ordering::Relaxed);
            return Err(UpstreamErrorKind::NO_FREE_CONNECTION.into());
        };
        let result = checkout.call(request, deadline).await;
        if let Err(error) = &result
            && (checkout.hit_connection_limit(error) || error.kind.is_ours())
        {
            self.is_inconclusive.store(true, Ordering::Relaxed);
        }
        result
    }
}

impl Cluster {
    /// Sets the search that checks make. The reference is weak, because the search holds the cluster.
    pub(crate) fn set_search_check(&self, check: Weak<dyn SearchCheck>) {
        *lock(&self.search_check) = Some(check);
    }

    /// Reports whether a request may have to wait for the first checks.
    pub(super) fn is_new(&self) -> bool {
        !self.has_checked_server.load(Ordering::Relaxed)
    }

    /// Waits until some server is known to be up, or until waiting can make no difference.
    pub(super) async fn wait_for_a_checked_server(&self, deadline: Instant) {
        if !self.is_new() {
            return;
        }
        let max_wait = deadline.saturating_duration_since(Instant::now()) / 2;
        let can_choose = |statuses: &[HealthStatus]| {
            statuses.contains(&HealthStatus::Up)
                || statuses.iter().filter(|status| **status == HealthStatus::Unchecked).count() < 2
        };
        _ = timeout(max_wait, self.wait_for_statuses(can_choose)).await;
        self.has_checked_server.store(true, Ordering::Relaxed);
    }

    /// Waits until every server that is known has had its first check.
    pub(crate) async fn wait_for_first_checks(&self) {
        self.wait_for_statuses(|statuses| !statuses.contains(&HealthStatus::Unchecked)).await;
    }

    async fn wait_for_statuses(&self, is_enough: impl Fn(&[HealthStatus]) -> bool) {
        // Commands that only ask a server, such as `explain`, run no checks.
        if !self.maintenance_started.is_completed() {
            return;
        }
        let mut checks = self.check_ended.subscribe();
        loop {
            let now = Instant::now();
            let statuses: Vec<_> =
                self.servers.load().iter().map(|server| server.status(now)).collect();
            if is_enough(&statuses) || checks.changed().await.is_err() {
                return;
            }
        }
    }

    fn spawn_check(self: &Arc<Self>, server: &Arc<Server>, config: HealthCheckConfig) {
        if server.is_being_checked.swap(true, Ordering::Relaxed) {
            return;
        }
        let search = lock(&self.search_check).as_ref().and_then(Weak::upgrade);
        let upstream = self.name.clone();
        let check_ended = self.check_ended.clone();
        let target = CheckTarget { server: Arc::clone(server), is_inconclusive: false.into() };
        self.spawn(async move {
            let result = check(&target, search, Instant::now() + config.timeout).await;
            if !target.is_inconclusive.load(Ordering::Relaxed) {
                record_check(&upstream, &target.server, result, &config);
            }
            target.server.is_being_checked.store(false, Ordering::Relaxed);
            check_ended.send_replace(());
            Some(())
        });
    }
}

/// Checks all the servers at intervals, and each new one at once.
pub(super) async fn check_loop(cluster: Weak<Cluster>, config: HealthCheckConfig) -> Option<()> {
    let mut server_changes = cluster.upgrade()?.resolved.subscribe();
    let mut ticks = interval(config.interval);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        let is_due = tokio::select! {
            _ = ticks.tick() => true,
            changed = server_changes.changed() => changed.map(|()| false).ok()?,
        };
        let cluster = cluster.upgrade()?;
        for server in cluster.servers.load().iter() {
            if is_due || server.status(Instant::now()) == HealthStatus::Unchecked {
                cluster.spawn_check(server, config);
            }
        }
    }
}

/// Sends the protocol's own probe, and then the search if there is one.
async fn check(
    target: &CheckTarget,
    search: Option<Arc<dyn SearchCheck>>,
    deadline: Instant,
) -> Result<(), UpstreamErrorKind> {
    let connector = &target.server.pool.dialer().connector;
    let reply = target.call(&connector.probe(), deadline).await.map_err(|error| error.kind)?;
    connector.check_probe(&reply.tail)?;
    match search {
        Some(search) => search.run(target, deadline).await.map_err(UpstreamErrorKind::Rejected),
        None => Ok(()),
    }
}

fn record_check(
    upstream: &str,
    server: &Server,
    result: Result<(), UpstreamErrorKind>,
    config: &HealthCheckConfig,
) {
    let now = Instant::now();
    let error = result.as_ref().err().map(ToString::to_string);
    if server.health().record_check(error.clone(), config, now) {
        let server = server.endpoint.socket;
        match error {
            Some(error) => tracing::warn!(upstream, %server, error, "server is down"),
            None => tracing::info!(upstream, %server, "server is up"),
        }
    }
    // A server that refuses the check may still serve its sessions, and closes them if it does not.
    let is_silent = match &result {
        Err(UpstreamErrorKind::TimedOut) => true,
        Err(UpstreamErrorKind::Connect(message)) => message == CONNECT_TIMED_OUT,
        _ => false,
    };
    if is_silent && server.status(now) == HealthStatus::Down {
        server.revoke_sessions();
    }
}
