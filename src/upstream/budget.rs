//! Limits retries to a share of the requests, so that an outage does not multiply the load.

use std::sync::atomic::{AtomicUsize, Ordering};

/// The balance is kept in hundredths of a retry, so that a request can deposit a percentage.
const RETRY_COST: usize = 100;
/// This is enough to retry every request in flight on a server that dies, with the default pool.
const MAX_BALANCE: usize = 100 * RETRY_COST;

/// A token bucket that requests fill and retries drain. It starts full.
pub(crate) struct RetryBudget {
    balance: AtomicUsize,
    percent: usize,
}

impl RetryBudget {
    pub(crate) fn new(percent: usize) -> Self {
        Self { balance: AtomicUsize::new(MAX_BALANCE), percent }
    }

    /// Adds the share of a retry that one request earns.
    pub(crate) fn deposit(&self) {
        self.try_update(|balance| {
            if balance >= MAX_BALANCE {
                return None;
            }
            Some(MAX_BALANCE.min(balance + self.percent))
        });
    }

    /// Pays for one retry, or returns false if the balance is too low.
    pub(crate) fn withdraw(&self) -> bool {
        self.try_update(|balance| balance.checked_sub(RETRY_COST))
    }

    fn try_update(&self, change: impl Fn(usize) -> Option<usize>) -> bool {
        self.balance.fetch_update(Ordering::Relaxed, Ordering::Relaxed, change).is_ok()
    }
}
