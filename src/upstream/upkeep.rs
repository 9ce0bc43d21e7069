//! A cluster's background work: DNS, health checks, and closing old connections.
//!
//! The tasks hold the cluster weakly, and end when a reload replaces it.

use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, MissedTickBehavior, interval, sleep, sleep_until};

use super::dialer::Dialer;
use super::server::Server;
use super::{Cause, Cluster};
use crate::config::HealthChecks;
use crate::sync::lock;

impl Cluster {
    /// For a cluster that is going into service.
    pub(crate) fn start(self: &Arc<Self>) {
        self.start_resolving();
        self.checking.call_once(|| {
            self.spawn(sweep(Arc::downgrade(self)));
            match self.settings.health {
                Some(rules) => self.spawn(check(Arc::downgrade(self), rules)),
                None => self
                    .servers
                    .load()
                    .iter()
                    .for_each(|server| lock(&server.health).forget_checks()),
            }
        });
    }

    pub(super) fn start_resolving(self: &Arc<Self>) {
        self.resolving.call_once(|| {
            for (at, replica) in self.settings.servers.iter().enumerate() {
                if replica.ip.is_none() {
                    self.spawn(resolve(Arc::downgrade(self), at));
                }
            }
        });
    }

    fn spawn(&self, task: impl Future<Output = Option<()>> + Send + 'static) {
        tokio::spawn(self.dropped.clone().run_until_cancelled_owned(task));
    }
}

async fn resolve(cluster: Weak<Cluster>, at: usize) -> Option<()> {
    let (resolver, replica) =
        cluster.upgrade().map(|c| (Arc::clone(&c.resolver), c.settings.servers[at].clone()))?;
    loop {
        let known = cluster.upgrade()?.known_endpoints(at);
        let found = resolver.resolve(&replica, &known).await;
        let cluster = cluster.upgrade()?;
        cluster.metrics.dns_failures.increment(found.error.is_some().into());
        let (upstream, host, addresses) =
            (cluster.name.as_str(), replica.address.host.as_str(), found.endpoints.len());
        match (cluster.note_lookup(at, &found), &found.error) {
            (false, _) => {}
            (_, None) => tracing::info!(upstream, host, addresses, "name resolved"),
            (_, Some(error)) => tracing::warn!(
                upstream,
                host,
                addresses,
                error,
                "lookup failed; keeping any known addresses"
            ),
        }
        drop(cluster);
        sleep_until(found.until).await;
    }
}

async fn sweep(cluster: Weak<Cluster>) -> Option<()> {
    let limits = cluster.upgrade()?.settings.pool;
    let pause = (limits.idle_timeout.min(limits.lifetime) / 4)
        .clamp(Duration::from_millis(10), Duration::from_secs(5));
    loop {
        sleep(pause).await;
        cluster
            .upgrade()?
            .servers
            .load()
            .iter()
            .for_each(|server| server.pool.sweep(Instant::now()));
    }
}

async fn check(cluster: Weak<Cluster>, rules: HealthChecks) -> Option<()> {
    let mut settled = cluster.upgrade()?.settled.subscribe();
    settled.wait_for(|settled| *settled).await.ok()?;
    let mut ticks = interval(rules.interval);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        ticks.tick().await;
        let (name, servers) = cluster.upgrade().map(|c| (c.name.clone(), c.servers.load_full()))?;
        join_all(servers.iter().map(|server| check_server(&name, server, &rules))).await;
    }
}

async fn check_server(upstream: &str, server: &Server, rules: &HealthChecks) {
    // A server whose every connection is busy is being judged by real requests.
    let Some(lease) = server.pool.try_lease_alone() else { return };
    let Dialer { driver, .. } = server.pool.dialer();
    let outcome = lease.read(&driver.probe(), Instant::now() + rules.timeout).await;
    let outcome =
        outcome.map_err(|failure| failure.cause).and_then(|reply| driver.judge_probe(&reply.rest));
    let error = outcome.as_ref().err().map(Cause::to_string);
    if lock(&server.health).note_check(error.clone(), rules) {
        match error {
            Some(error) => {
                tracing::warn!(upstream, server = %server.endpoint.socket, error, "server is down")
            }
            None => tracing::info!(upstream, server = %server.endpoint.socket, "server is up"),
        }
    }
}
