//! The servers of one upstream.

use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use tokio::time::Instant;

use super::pool::Pool;
use super::{Cause, Driver, Failure, Request};
use crate::config::Remote;

pub(crate) struct Cluster {
    driver: Box<dyn Driver>,
    pools: Vec<Pool>,
    turn: AtomicUsize,
}

impl Cluster {
    pub(crate) fn new(settings: &Remote, driver: Box<dyn Driver>) -> Self {
        let pools = settings.servers.iter().map(|s| Pool::new(s.clone(), settings.connections));
        Self { driver, pools: pools.collect(), turn: AtomicUsize::new(0) }
    }

    /// Sends a read to each server in turn until one answers.
    pub(crate) async fn read(
        &self,
        request: &Request,
        deadline: Instant,
    ) -> Result<Bytes, Failure> {
        let first = self.turn.fetch_add(1, Ordering::Relaxed) % self.pools.len().max(1);
        let mut outcome = Err(Cause::TimedOut.into());
        for pool in self.pools.iter().cycle().skip(first).take(self.pools.len()) {
            outcome = pool.call(&*self.driver, request, deadline).await;
            if outcome.is_ok() || Instant::now() >= deadline {
                break;
            }
        }
        outcome
    }
}
