//! Limits retries to a share of the requests, so that an outage does not multiply the load.

use std::sync::atomic::{AtomicUsize, Ordering};

/// In hundredths of a retry.
const COST: usize = 100;
/// Enough for every request in flight on a replica that dies, with the default pool.
const RESERVE: usize = 100 * COST;

pub(crate) struct Budget {
    balance: AtomicUsize,
    percent: usize,
}

impl Budget {
    pub(crate) fn new(percent: usize) -> Self {
        Self { balance: AtomicUsize::new(RESERVE), percent }
    }

    /// Called for each request.
    pub(crate) fn earn(&self) {
        self.update(|balance| (balance < RESERVE).then(|| RESERVE.min(balance + self.percent)));
    }

    pub(crate) fn spend(&self) -> bool {
        self.update(|balance| balance.checked_sub(COST))
    }

    fn update(&self, change: impl Fn(usize) -> Option<usize>) -> bool {
        self.balance.fetch_update(Ordering::Relaxed, Ordering::Relaxed, change).is_ok()
    }
}
