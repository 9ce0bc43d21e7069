//! Learns how many connections a server takes.
//!
//! When a server refuses a new connection while it serves others, the limit falls to the number of
//! those. It then rises by one at intervals, in case the server has room again.

use std::time::Duration;

use tokio::time::Instant;

/// The limit stays where it is for this long after a refusal.
const HOLD: Duration = Duration::from_secs(1);
const RAISE_INTERVAL: Duration = Duration::from_millis(100);

/// The number of connections that a pool may use now.
pub(super) struct ConnectionLimit {
    pub current: usize,
    max: usize,
    raise_at: Instant,
    /// When the server last answered while the limit was lowered.
    answered_at: Option<Instant>,
}

impl ConnectionLimit {
    pub(super) fn new(max: usize) -> Self {
        Self { current: max, max, raise_at: Instant::now(), answered_at: None }
    }

    pub(super) fn is_lowered(&self) -> bool {
        self.current < self.max
    }

    /// Records that a new connection was refused while `others` were in use. Returns false if
    /// nothing suggests that the server works at all.
    pub(super) fn record_refusal(&mut self, others: usize, now: Instant) -> bool {
        // The server may still be counting a connection that has just been closed.
        let has_just_answered = self.answered_at.is_some_and(|time| now < time + HOLD);
        if others == 0 && !has_just_answered {
            return false;
        }
        self.current = self.current.min(others.max(1));
        self.raise_at = now + HOLD;
        true
    }

    /// Records an answer while the limit is lowered.
    pub(super) fn record_answer(&mut self, now: Instant) {
        self.answered_at = Some(now);
    }

    /// Raises the limit for the time that has passed, and returns by how much.
    pub(super) fn raise(&mut self, now: Instant) -> usize {
        let Some(overdue) = now.checked_duration_since(self.raise_at) else { return 0 };
        let steps = 1 + overdue.div_duration_f64(RAISE_INTERVAL) as usize;
        let added = steps.min(self.max - self.current);
        self.current += added;
        self.raise_at = now + RAISE_INTERVAL;
        added
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limit_falls_to_what_the_server_took_and_later_rises() {
        let mut limit = ConnectionLimit::new(20);
        let start = Instant::now();
        assert!(!limit.record_refusal(0, start));
        assert!(limit.record_refusal(4, start));
        let limits = [900, 1000, 1050, 1100, 1750, 9000].map(|milliseconds| {
            limit.raise(start + Duration::from_millis(milliseconds));
            limit.current
        });
        assert_eq!(limits, [4, 5, 5, 6, 12, 20]);
    }
}
