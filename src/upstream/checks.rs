//! Active health checks.
//!
//! Each check is a task of its own, so that a server that hangs delays no other. A server is checked
//! as soon as it joins the cluster.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use futures_util::future::BoxFuture;
use tokio::time::{Instant, MissedTickBehavior, interval, timeout};

use super::server::Server;
use super::{CallResult, Cluster, HealthStatus, Request, UpstreamErrorKind};
use crate::config::HealthCheckConfig;
use crate::sync::lock;

/// A search that a server must answer in order to pass its check.
pub(crate) trait SearchCheck: Send + Sync {
    /// Runs the search at one server.
    fn run<'a>(
        &'a self,
        target: &'a CheckTarget,
        deadline: Instant,
    ) -> BoxFuture<'a, Result<(), CheckError>>;
}

/// Why a server failed a check.
#[derive(Debug, thiserror::Error)]
pub(crate) enum CheckError {
    #[error(transparent)]
    Probe(#[from] UpstreamErrorKind),
    #[error("The health query failed: {0}")]
    Search(String),
    #[error("The health query found no record")]
    NoRecord,
}

/// The server that a check is for. Requests to it are neither retried nor counted.
pub(crate) struct CheckTarget {
    server: Arc<Server>,
    /// A search may make several requests at once, and this lets one connection do for them.
    call_lock: tokio::sync::Mutex<()>,
    /// Some request could not be sent, through no fault of the server.
    is_inconclusive: AtomicBool,
}

impl CheckTarget {
    pub(crate) fn is_drained(&self) -> bool {
        self.server.is_drained()
    }

    pub(crate) async fn call(&self, request: &Request, deadline: Instant) -> CallResult {
        let _guard = self.call_lock.lock().await;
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

    /// Commands that only ask a server, such as `explain`, run no checks.
    pub(super) fn runs_checks(&self) -> bool {
        self.maintenance_started.is_completed()
    }

    /// Reports whether a request may have to wait for the first checks.
    pub(super) fn is_new(&self) -> bool {
        !self.has_checked_server.load(Ordering::Relaxed)
    }

    /// Waits until some server is known to be up, or until waiting can make no difference.
    pub(super) async fn wait_for_a_checked_server(&self, deadline: Instant) {
        let max_wait = deadline.saturating_duration_since(Instant::now()) / 2;
        // A lone unchecked server gets the request in any case, if it may be used at all.
        let max_unchecked = usize::from(self.may_use(HealthStatus::Unchecked));
        let can_choose = |statuses: &[HealthStatus]| {
            let unchecked = statuses.iter().filter(|status| **status == HealthStatus::Unchecked);
            statuses.contains(&HealthStatus::Up) || unchecked.count() <= max_unchecked
        };
        _ = timeout(max_wait, self.wait_for_statuses(can_choose)).await;
        if *self.resolved.borrow() {
            self.has_checked_server.store(true, Ordering::Relaxed);
        }
    }

    /// Waits until every name has been looked up, and every server has had its first check.
    pub(crate) async fn wait_for_first_checks(&self) {
        _ = self.resolved.subscribe().wait_for(|resolved| *resolved).await;
        self.wait_for_statuses(|statuses| !statuses.contains(&HealthStatus::Unchecked)).await;
    }

    async fn wait_for_statuses(&self, is_enough: impl Fn(&[HealthStatus]) -> bool) {
        if !self.runs_checks() {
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
        let target = CheckTarget {
            server: Arc::clone(server),
            call_lock: Default::default(),
            is_inconclusive: false.into(),
        };
        self.spawn_checking(async move {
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
) -> Result<(), CheckError> {
    let connector = &target.server.pool.dialer().connector;
    let reply = target.call(&connector.probe(), deadline).await.map_err(|error| error.kind)?;
    connector.check_probe(&reply.tail)?;
    match search {
        Some(search) => search.run(target, deadline).await,
        None => Ok(()),
    }
}

fn record_check(
    upstream: &str,
    server: &Server,
    result: Result<(), CheckError>,
    config: &HealthCheckConfig,
) {
    let now = Instant::now();
    let error = result.as_ref().err().map(ToString::to_string);
    let has_changed = {
        let mut health = server.health();
        // Until it is down, such a server tells clients that there is no match.
        if let Err(CheckError::NoRecord) = result {
            health.skip_fall();
        }
        health.record_check(error.clone(), config, now)
    };
    if has_changed {
        let server = server.endpoint.socket;
        match error {
            Some(error) => tracing::warn!(upstream, %server, error, "server is down"),
            None => tracing::info!(upstream, %server, "server is up"),
        }
    }
    // A server that refuses the check may still serve its sessions, and closes them if it does not.
    let is_silent = matches!(
        result,
        Err(CheckError::Probe(UpstreamErrorKind::TimedOut | UpstreamErrorKind::ConnectTimedOut))
    );
    if is_silent && server.status(now) == HealthStatus::Down {
        server.revoke_sessions();
    }
}
