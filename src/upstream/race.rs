//! Asks a further server when one is slow, for `try_timeout` and `hedge`.
//!
//! The slow attempt goes on, since the next server may turn out to be worse. The first whole reply
//! wins. A server counts as having failed only if one that was asked after it has answered first.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, sleep, timeout};

use super::retry::Attempts;
use super::server::Server;
use super::{CallResult, HealthStatus, UpstreamErrorKind};

/// An attempt that has not ended.
struct Running<'a> {
    server: &'a Arc<Server>,
    started: Instant,
    is_sent: AtomicBool,
}

impl<'a> Attempts<'a> {
    /// Asks `server`, and another whenever one fails or none has answered for `patience`.
    pub(super) async fn run_racing(
        &mut self,
        server: &'a Arc<Server>,
        patience: Duration,
    ) -> CallResult {
        let Self { cluster, read, .. } = *self;
        let mut running: Vec<Arc<Running<'a>>> = Vec::new();
        let mut results = FuturesUnordered::new();
        let mut next = Some((server, Duration::ZERO));
        let mut has_hedged = false;
        loop {
            if let Some((server, delay)) = next.take() {
                let attempt =
                    Arc::new(Running { server, started: Instant::now(), is_sent: false.into() });
                running.push(Arc::clone(&attempt));
                results.push(async move {
                    if !delay.is_zero() {
                        sleep(delay).await;
                    }
                    (cluster.attempt(server, read, Some(&attempt.is_sent)).await, attempt)
                });
            }
            let wait = if has_hedged { Duration::MAX } else { patience };
            match timeout(wait, results.next()).await {
                Ok(None) => return self.give_up(),
                Ok(Some((Ok(reply), winner))) => {
                    for slower in
                        running.iter().take_while(|attempt| !Arc::ptr_eq(attempt, &winner))
                    {
                        self.record_overtaken(slower);
                    }
                    return Ok(self.finish(reply));
                }
                Ok(Some((Err(error), failed))) => {
                    running.retain(|attempt| !Arc::ptr_eq(attempt, &failed));
                    next = self.handle_failure(failed.server, error);
                }
                Err(_) => {
                    next = self.server_beside(&running).map(|server| (server, Duration::ZERO));
                    has_hedged = next.is_some() && cluster.config.hedge.is_some();
                }
            }
        }
    }

    /// Picks a server to ask beside the slow ones.
    fn server_beside(&mut self, running: &[Arc<Running<'a>>]) -> Option<&'a Arc<Server>> {
        let cluster = self.cluster;
        // The budget protects servers that are all slow. It must not keep a read at one that has
        // since been found to be failing.
        let now = Instant::now();
        let is_hopeless = running.iter().all(|attempt| !attempt.server.status(now).is_usable());
        let server =
            if is_hopeless && let Some(server) = self.pick_within_budget(None, HealthStatus::Up) {
                server
            } else {
                self.pick_within_budget(Some(&cluster.retry_budget), HealthStatus::Ejected)?
            };
        match cluster.config.hedge {
            Some(_) => cluster.metrics.hedges.increment(1),
            None => cluster.metrics.retries.increment(1),
        }
        Some(server)
    }

    fn record_overtaken(&self, Running { server, started, is_sent }: &Running<'_>) {
        if !is_sent.load(Ordering::Relaxed) {
            return;
        }
        self.read.record_time(server, *started, true);
        let kind = if self.cluster.config.hedge.is_some() {
            UpstreamErrorKind::Rejected("Slower than a hedge".to_owned())
        } else {
            // A firewall may have forgotten the connection, and with it the pool's other ones.
            server.pool.retire_all();
            UpstreamErrorKind::TimedOut
        };
        self.cluster.record_failure(server, &kind, started.elapsed());
    }
}
