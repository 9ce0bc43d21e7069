//! What is known of one server: from checks, and from real requests. Has no clock of its own.

use std::time::Duration;

use tokio::time::Instant;

use crate::config::{Ejection, HealthChecks};

/// An unused server's latency halves in this time, so that a slow one is tried again.
const LATENCY_HALF_LIFE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Condition {
    Up,
    /// Failing its checks.
    Down,
    /// Set aside for a time after failing real requests.
    Ejected,
}

#[derive(Debug, Default)]
pub(crate) struct Health {
    down: bool,
    checked: bool,
    /// Checks in a row whose result contradicts `down`.
    contrary_checks: usize,
    failures_in_a_row: usize,
    ejected_until: Option<Instant>,
    ejections_in_a_row: u32,
    /// A moving average in seconds, and when it was last fed.
    latency: Option<(f64, Instant)>,
    pub last_error: Option<String>,
    pub requests: u64,
    pub failures: u64,
    pub ejections: u64,
}

impl Health {
    pub(crate) fn condition(&self, now: Instant) -> Condition {
        match (self.down, self.ejected_until.is_some_and(|until| now < until)) {
            (true, _) => Condition::Down,
            (_, true) => Condition::Ejected,
            _ => Condition::Up,
        }
    }

    pub(crate) fn latency(&self, now: Instant) -> f64 {
        let decay =
            |at| 0.5f64.powf(now.saturating_duration_since(at).div_duration_f64(LATENCY_HALF_LIFE));
        self.latency.map_or(0.0, |(average, at)| average * decay(at))
    }

    pub(crate) fn average_latency(&self) -> Option<f64> {
        self.latency.map(|(average, _)| average)
    }

    /// Notes the result of a check. True if the server went up or down by it.
    ///
    /// The first check decides alone, so that a server that is dead at the start gets no traffic.
    pub(crate) fn note_check(&mut self, error: Option<String>, rules: &HealthChecks) -> bool {
        let first = !std::mem::replace(&mut self.checked, true);
        self.contrary_checks =
            if error.is_some() == self.down { 0 } else { self.contrary_checks + 1 };
        self.last_error = error.or(self.last_error.take());
        let needed = if self.down {
            rules.rise
        } else if first {
            1
        } else {
            rules.fall
        };
        let changed = self.contrary_checks >= needed;
        if changed {
            (self.down, self.contrary_checks) = (!self.down, 0);
        }
        if changed && !self.down {
            // It was seen to be down and is back, which explains the failures of real requests.
            self.forgive();
        }
        changed
    }

    /// For when checks are turned off, and nothing would bring the server up again.
    pub(crate) fn forget_checks(&mut self) {
        (self.down, self.contrary_checks) = (false, 0);
    }

    pub(crate) fn note_success(&mut self, took: Duration, now: Instant) {
        self.requests += 1;
        self.note_latency(took, now);
        self.forgive();
    }

    /// Returns the length of the ejection, if this failure causes one. Without rules it cannot.
    pub(crate) fn note_failure(
        &mut self,
        error: String,
        took: Duration,
        rules: Option<&Ejection>,
        now: Instant,
    ) -> Option<Duration> {
        (self.requests, self.failures) = (self.requests + 1, self.failures + 1);
        self.last_error = Some(error);
        self.failures_in_a_row += 1;
        // A server that fails at once must not look fast.
        self.note_latency(took.max(Duration::from_secs(1)), now);
        let rules = rules?;
        if self.failures_in_a_row < rules.after
            || self.ejected_until.is_some_and(|until| now < until)
        {
            return None;
        }
        let doubled = rules.time.saturating_mul(1 << self.ejections_in_a_row.min(20));
        let time = doubled.min(rules.max_time.max(rules.time));
        self.ejected_until = Some(now + time);
        (self.ejections_in_a_row, self.ejections) =
            (self.ejections_in_a_row + 1, self.ejections + 1);
        Some(time)
    }

    fn note_latency(&mut self, took: Duration, now: Instant) {
        let sample = took.as_secs_f64();
        let average = self.latency.map_or(sample, |_| 0.7 * self.latency(now) + 0.3 * sample);
        self.latency = Some((average, now));
    }

    fn forgive(&mut self) {
        (self.failures_in_a_row, self.ejections_in_a_row, self.ejected_until) = (0, 0, None);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn checks_need_a_run_to_fall_and_to_rise() {
        let rules = HealthChecks { interval: SECOND, timeout: SECOND, fall: 2, rise: 3 };
        let mut health = Health::default();
        let seen = "+-+--++-+++".chars().map(|result| {
            health.note_check((result == '-').then(String::new), &rules);
            if health.condition(Instant::now()) == Condition::Up { 'U' } else { 'D' }
        });
        assert_eq!(seen.collect::<String>(), "UUUUDDDDDDU");
    }

    #[test]
    fn ejections_double_up_to_a_limit_and_a_success_resets_them() {
        let rules = Ejection { after: 2, time: SECOND, max_time: 3 * SECOND };
        let (mut health, start) = (Health::default(), Instant::now());
        let fail = |health: &mut Health, at: u32| {
            health
                .note_failure(String::new(), SECOND, Some(&rules), start + at * SECOND)
                .map(|time| time.as_secs())
        };
        let times = [0, 0, 0, 1, 2, 3, 6].map(|at| fail(&mut health, at));
        assert_eq!(times, [None, Some(1), None, Some(2), None, Some(3), Some(3)]);
        health.note_success(SECOND, start);
        assert_eq!([fail(&mut health, 7), fail(&mut health, 7)], [None, Some(1)]);
    }
}
