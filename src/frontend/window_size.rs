//! Decides how many of one client's queries run at once.
//!
//! Their timeouts run together, so a server that works through them in turn could fail queries that it
//! would have answered one by one. The number therefore grows only while answers take a small part of
//! the timeout.

use std::time::Duration;

use super::ListenerSnapshot;

const MAX_SIZE: usize = 32;
/// An answer is quick if it takes less than the shortest timeout divided by this.
const TIMEOUT_DIVISOR: u32 = 20;

#[derive(Clone, Copy)]
pub(super) struct WindowSize(usize);

impl WindowSize {
    pub(super) const ONE: Self = Self(1);

    pub(super) fn get(self) -> usize {
        self.0
    }

    /// Returns the time within which an answer counts as quick.
    pub(super) fn latency_threshold(snapshot: &ListenerSnapshot) -> Duration {
        let timeouts = snapshot.router.upstreams.iter().map(|upstream| upstream.config.timeout);
        timeouts.min().unwrap_or_default() / TIMEOUT_DIVISOR
    }

    pub(super) fn record(&mut self, is_quick: bool) {
        self.0 = if is_quick { MAX_SIZE.min(self.0 + 1) } else { self.0.div_ceil(2) };
    }
}
