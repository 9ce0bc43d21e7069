//! Tracks one server's health and latency.
//!
//! Health checks mark a server up or down. Independently of that, a run of failed requests ejects
//! it for a time. The caller supplies the time, so tests need no clock.

use std::time::Duration;

use tokio::time::Instant;

use crate::config::{EjectionConfig, HealthCheckConfig};

/// An unused server's latency halves in this time, so that a slow one is tried again.
const LATENCY_HALF_LIFE: Duration = Duration::from_secs(2);
/// A failure counts as taking at least this long, so that a server that fails at once does not
/// look fast.
const MIN_FAILURE_LATENCY: Duration = Duration::from_secs(1);

/// Says whether a server should get requests, and if not, why.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum HealthStatus {
    /// The server is neither down nor ejected.
    Up,
    /// The server is failing its health checks.
    Down,
    /// The server is left out for a time, because it failed real requests.
    Ejected,
}

/// What health checks and real requests have shown about one server.
#[derive(Debug, Default)]
pub(crate) struct Health {
    is_down: bool,
    has_been_checked: bool,
    /// The number of consecutive checks whose result contradicts `is_down`.
    check_streak: usize,
    consecutive_failures: usize,
    ejected_until: Option<Instant>,
    consecutive_ejections: u32,
    /// A moving average in seconds, and the time of its last sample.
    latency: Option<(f64, Instant)>,
    pub last_error: Option<String>,
    pub requests: u64,
    pub failures: u64,
    pub ejections: u64,
}

impl Health {
    pub(crate) fn status(&self, now: Instant) -> HealthStatus {
        if self.is_down {
            HealthStatus::Down
        } else if self.is_ejected(now) {
            HealthStatus::Ejected
        } else {
            HealthStatus::Up
        }
    }

    fn is_ejected(&self, now: Instant) -> bool {
        self.ejected_until.is_some_and(|until| now < until)
    }

    /// Returns the average latency in seconds, reduced for the time since its last sample.
    pub(crate) fn decayed_latency(&self, now: Instant) -> f64 {
        let Some((average, sampled_at)) = self.latency else { return 0.0 };
        let age = now.saturating_duration_since(sampled_at);
        average * 0.5f64.powf(age.div_duration_f64(LATENCY_HALF_LIFE))
    }

    /// Returns the average latency in seconds, as it was at its last sample.
    pub(crate) fn average_latency(&self) -> Option<f64> {
        self.latency.map(|(average, _)| average)
    }

    /// Records the result of a health check. Returns true if that marked the server up or down.
    ///
    /// A new server is marked down by its first check, without waiting for `fall`, so that a server
    /// that is dead at the start gets no traffic.
    pub(crate) fn record_check(
        &mut self,
        error: Option<String>,
        config: &HealthCheckConfig,
    ) -> bool {
        let required_streak = if self.is_down {
            config.rise
        } else if self.has_been_checked {
            config.fall
        } else {
            1
        };
        self.has_been_checked = true;
        let failed = error.is_some();
        if failed {
            self.last_error = error;
        }
        if failed == self.is_down {
            self.check_streak = 0;
        } else {
            self.check_streak += 1;
        }
        if self.check_streak < required_streak {
            return false;
        }
        self.is_down = !self.is_down;
        self.check_streak = 0;
        if !self.is_down {
            // The outage that has just ended explains any failures of real requests.
            self.reset_failures();
        }
        true
    }

    /// Marks the server up. This is for when checks are turned off, since nothing else would.
    pub(crate) fn reset_checks(&mut self) {
        self.is_down = false;
        self.check_streak = 0;
    }

    /// Records a request that succeeded, which also ends any ejection.
    pub(crate) fn record_success(&mut self, elapsed: Duration, now: Instant) {
        self.requests += 1;
        self.record_latency(elapsed, now);
        self.reset_failures();
    }

    /// Records a request that failed, and returns the length of the ejection if it causes one.
    /// Without `ejection_config` the server is not ejected.
    pub(crate) fn record_failure(
        &mut self,
        error: String,
        elapsed: Duration,
        ejection_config: Option<&EjectionConfig>,
        now: Instant,
    ) -> Option<Duration> {
        self.requests += 1;
        self.failures += 1;
        self.consecutive_failures += 1;
        self.last_error = Some(error);
        self.record_latency(elapsed.max(MIN_FAILURE_LATENCY), now);
        let config = ejection_config?;
        if self.consecutive_failures < config.after || self.is_ejected(now) {
            return None;
        }
        let backoff = config.time.saturating_mul(1 << self.consecutive_ejections.min(20));
        let duration = backoff.min(config.max_time.max(config.time));
        self.ejected_until = Some(now + duration);
        self.consecutive_ejections += 1;
        self.ejections += 1;
        Some(duration)
    }

    fn record_latency(&mut self, elapsed: Duration, now: Instant) {
        let sample = elapsed.as_secs_f64();
        let average = match self.latency {
            Some(_) => 0.7 * self.decayed_latency(now) + 0.3 * sample,
            None => sample,
        };
        self.latency = Some((average, now));
    }

    fn reset_failures(&mut self) {
        self.consecutive_failures = 0;
        self.consecutive_ejections = 0;
        self.ejected_until = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn checks_need_a_run_to_fall_and_to_rise() {
        let config = HealthCheckConfig { interval: SECOND, timeout: SECOND, fall: 2, rise: 3 };
        let mut health = Health::default();
        let statuses = "+-+--++-+++".chars().map(|result| {
            health.record_check((result == '-').then(String::new), &config);
            if health.status(Instant::now()) == HealthStatus::Up { 'U' } else { 'D' }
        });
        assert_eq!(statuses.collect::<String>(), "UUUUDDDDDDU");
    }

    #[test]
    fn ejections_double_up_to_a_limit_and_a_success_resets_them() {
        let config = EjectionConfig { after: 2, time: SECOND, max_time: 3 * SECOND };
        let mut health = Health::default();
        let start = Instant::now();
        let fail = |health: &mut Health, second: u32| {
            health
                .record_failure(String::new(), SECOND, Some(&config), start + second * SECOND)
                .map(|time| time.as_secs())
        };
        let times = [0, 0, 0, 1, 2, 3, 6].map(|second| fail(&mut health, second));
        assert_eq!(times, [None, Some(1), None, Some(2), None, Some(3), Some(3)]);
        health.record_success(SECOND, start);
        assert_eq!([fail(&mut health, 7), fail(&mut health, 7)], [None, Some(1)]);
    }
}
