//! A cluster's background tasks: DNS lookups, health checks, and closing old connections.
//!
//! The tasks hold the cluster weakly, and end when it is dropped. Each returns an `Option`
//! only so that `?` can end it once the cluster is gone.

use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until};

use super::checks::check_loop;
use super::{Cluster, UpstreamErrorKind};

const MIN_REAP_INTERVAL: Duration = Duration::from_millis(10);
const MAX_REAP_INTERVAL: Duration = Duration::from_secs(5);

impl Cluster {
    /// Starts the background tasks of a cluster that is going into service. A second call does
    /// nothing.
    pub(crate) fn start(self: &Arc<Self>) {
        self.start_resolving();
        self.maintenance_started.call_once(|| {
            self.spawn(reap_loop(Arc::downgrade(self)));
            if let Some(config) = self.config.health {
                self.spawn_checking(check_loop(Arc::downgrade(self), config));
            }
        });
    }

    /// Starts a DNS task for each server that is configured by name. A second call does nothing.
    pub(super) fn start_resolving(self: &Arc<Self>) {
        self.dns_started.call_once(|| {
            for (index, server_config) in self.config.servers.iter().enumerate() {
                if server_config.ip.is_none() {
                    self.spawn(dns_loop(Arc::downgrade(self), index));
                }
            }
        });
    }

    /// Ends the checks of a cluster that a reload has replaced. A login may keep it alive, and its
    /// verdicts would contend with those of its successor.
    pub(crate) fn stop_checks(&self) {
        self.cancel_checks.cancel();
    }

    pub(super) fn spawn_checking(&self, task: impl Future<Output = Option<()>> + Send + 'static) {
        let task = self.cancel_checks.clone().run_until_cancelled_owned(task);
        self.spawn(async move { task.await? });
    }

    fn spawn(&self, task: impl Future<Output = Option<()>> + Send + 'static) {
        tokio::spawn(self.cancel_tasks.clone().run_until_cancelled_owned(task));
    }
}

/// Resolves the configured server at `index`, and again whenever the result expires.
async fn dns_loop(cluster: Weak<Cluster>, index: usize) -> Option<()> {
    let resolver = Arc::clone(&cluster.upgrade()?.resolver);
    let server_config = cluster.upgrade()?.config.servers[index].clone();
    loop {
        let known = cluster.upgrade()?.known_endpoints(index);
        let resolved = resolver.resolve(&server_config, &known).await;
        let cluster = cluster.upgrade()?;
        if resolved.error.is_some() {
            cluster.metrics.dns_failures.increment(1);
        }
        if cluster.record_lookup(index, &resolved) {
            let upstream = cluster.name.as_str();
            let host = server_config.address.host.as_str();
            let addresses = resolved.endpoints.len();
            match &resolved.error {
                None => tracing::info!(upstream, host, addresses, "name resolved"),
                Some(error) => tracing::warn!(
                    upstream,
                    host,
                    addresses,
                    error = error.to_string(),
                    "lookup failed; keeping any known addresses"
                ),
            }
        }
        drop(cluster);
        sleep_until(resolved.expires_at).await;
    }
}

/// Closes the old and idle connections of every server at intervals, and counts the timeouts that
/// no caller was left to see.
async fn reap_loop(cluster: Weak<Cluster>) -> Option<()> {
    let config = cluster.upgrade()?.config.pool;
    let reap_interval =
        (config.idle_timeout.min(config.lifetime) / 4).clamp(MIN_REAP_INTERVAL, MAX_REAP_INTERVAL);
    loop {
        sleep(reap_interval).await;
        let cluster = cluster.upgrade()?;
        for server in cluster.servers.load().iter() {
            server.pool.reap(Instant::now());
            for _ in 0..server.pool.take_abandoned_timeouts() {
                cluster.record_failure(server, &UpstreamErrorKind::TimedOut, Duration::ZERO);
            }
        }
    }
}
