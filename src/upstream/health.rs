//! Tracks one server's health and latency.
//!
//! Health checks mark a server up or down. Independently of that, failed requests eject it for a
//! time. The caller supplies the time, so tests need no clock.

use std::time::Duration;

use tokio::time::Instant;

use crate::config::{EjectionConfig, HealthCheckConfig};

/// An unused server's latency halves in this time, so that a slow one is tried again.
const LATENCY_HALF_LIFE: Duration = Duration::from_secs(2);
/// A failure counts as taking at least this long, so that a server that fails at once does not
/// look fast.
const MIN_FAILURE_LATENCY: Duration = Duration::from_secs(1);
/// The error rate is taken over this many requests.
const WINDOW: usize = 20;

/// Says whether a server should get requests, and if not, why. Earlier ones are preferred.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum HealthStatus {
    Up,
    /// The server's first health check has not ended.
    Unchecked,
    /// The server is left out for a time, because it failed real requests.
    Ejected,
    /// The server is failing its health checks.
    Down,
    /// The operator has taken the server out, so it gets no requests at all.
    Drained,
}

impl HealthStatus {
    pub(crate) const ALL: [Self; 5] =
        [Self::Up, Self::Unchecked, Self::Ejected, Self::Down, Self::Drained];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Up => "up",
            Self::Unchecked => "unchecked",
            Self::Ejected => "ejected",
            Self::Down => "down",
            Self::Drained => "drained",
        }
    }

    /// Reports whether nothing is known against the server.
    pub(crate) fn is_usable(self) -> bool {
        self <= Self::Unchecked
    }
}

/// What health checks and real requests have shown about one server.
#[derive(Debug, Default)]
pub(crate) struct Health {
    is_down: bool,
    has_been_checked: bool,
    /// The number of consecutive checks whose result contradicts `is_down`.
    check_streak: usize,
    consecutive_failures: usize,
    /// There is a bit for each of the last [`WINDOW`] requests, which is set if it failed.
    recent_failures: u32,
    /// The start and the end of the last ejection.
    ejection: Option<(Instant, Instant)>,
    /// The number of ejections since the last [`WINDOW`] requests that all succeeded.
    consecutive_ejections: u32,
    /// When the server last came into rotation, which starts its slow start.
    pub returned_at: Option<Instant>,
    /// A moving average in seconds, and the time of its last sample.
    latency: Option<(f64, Instant)>,
    pub last_error: Option<String>,
    pub requests: u64,
    pub failures: u64,
    pub ejections: u64,
}

impl Health {
    /// Returns the status of a server that is not drained. `has_checks` says whether health checks
    /// are configured.
    pub(crate) fn status(&self, has_checks: bool, now: Instant) -> HealthStatus {
        if self.is_down && has_checks {
            HealthStatus::Down
        } else if self.is_ejected(now) {
            HealthStatus::Ejected
        } else if has_checks && !self.has_been_checked {
            HealthStatus::Unchecked
        } else {
            HealthStatus::Up
        }
    }

    fn is_ejected(&self, now: Instant) -> bool {
        self.ejection.is_some_and(|(_, until)| now < until)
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
        now: Instant,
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
            self.consecutive_failures = 0;
            self.recent_failures = 0;
            self.consecutive_ejections = 0;
            self.ejection = None;
            self.returned_at = Some(now);
        }
        true
    }

    /// Makes the next failed check mark the server down, without waiting for `fall`.
    pub(crate) fn skip_fall(&mut self) {
        self.has_been_checked = false;
    }

    /// Records a request that succeeded. If the server was picked for it during an ejection, for lack
    /// of any other, that ends the ejection.
    pub(crate) fn record_success(&mut self, picked_at: Instant, elapsed: Duration, now: Instant) {
        self.record_request(false, elapsed, now);
        if let Some((since, until)) = self.ejection {
            if picked_at < since {
                return;
            }
            self.ejection = None;
            self.returned_at = Some(until.min(now));
        }
        self.consecutive_failures = 0;
        if self.recent_failures == 0 {
            self.consecutive_ejections = 0;
        }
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
        self.record_request(true, elapsed.max(MIN_FAILURE_LATENCY), now);
        self.failures += 1;
        self.consecutive_failures += 1;
        self.last_error = Some(error);
        let config = ejection_config?;
        let recent = self.recent_failures.count_ones() as usize;
        let is_often = recent >= config.after && recent * 100 >= config.percent * WINDOW;
        if !(is_often || self.consecutive_failures >= config.after) || self.is_ejected(now) {
            return None;
        }
        let backoff = config.time.saturating_mul(1 << self.consecutive_ejections.min(20));
        let duration = backoff.min(config.max_time.max(config.time));
        self.ejection = Some((now, now + duration));
        self.returned_at = Some(now + duration);
        self.consecutive_ejections += 1;
        self.ejections += 1;
        Some(duration)
    }

    fn record_request(&mut self, failed: bool, elapsed: Duration, now: Instant) {
        self.requests += 1;
        self.recent_failures = (self.recent_failures << 1 | u32::from(failed)) % (1 << WINDOW);
        let sample = elapsed.as_secs_f64();
        let average = match self.latency {
            Some(_) => 0.7 * self.decayed_latency(now) + 0.3 * sample,
            None => sample,
        };
        self.latency = Some((average, now));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);
    const EJECTION: EjectionConfig =
        EjectionConfig { after: 2, percent: 25, time: SECOND, max_time: Duration::from_secs(3) };

    fn fail(health: &mut Health, now: Instant) -> Option<u64> {
        health
            .record_failure(String::new(), SECOND, Some(&EJECTION), now)
            .map(|time| time.as_secs())
    }

    #[test]
    fn checks_need_a_run_to_fall_and_to_rise() {
        let config = HealthCheckConfig { interval: SECOND, timeout: SECOND, fall: 2, rise: 3 };
        let mut health = Health::default();
        let now = Instant::now();
        assert_eq!(health.status(true, now), HealthStatus::Unchecked);
        let statuses = "+-+--++-+++".chars().map(|result| {
            health.record_check((result == '-').then(String::new), &config, now);
            if health.status(true, now) == HealthStatus::Up { 'U' } else { 'D' }
        });
        assert_eq!(statuses.collect::<String>(), "UUUUDDDDDDU");
    }

    #[test]
    fn ejections_double_up_to_a_limit_and_a_run_of_successes_resets_them() {
        let mut health = Health::default();
        let start = Instant::now();
        let times = [0, 0, 0, 1, 2, 3, 6].map(|second| fail(&mut health, start + second * SECOND));
        assert_eq!(times, [None, Some(1), None, Some(2), None, Some(3), Some(3)]);
        let later = start + 7 * SECOND;
        for _ in 0..WINDOW {
            health.record_success(later, SECOND, later);
        }
        assert_eq!([fail(&mut health, later), fail(&mut health, later)], [None, Some(1)]);
    }

    #[test]
    fn failing_every_other_request_ejects_and_an_earlier_request_does_not_end_that() {
        let mut health = Health::default();
        let start = Instant::now();
        let now = start + SECOND;
        let mut times = Vec::new();
        for _ in 0..5 {
            times.push(fail(&mut health, now));
            health.record_success(start, SECOND, now);
        }
        assert_eq!(times, [None, None, None, None, Some(1)]);
        assert_eq!(health.status(false, now), HealthStatus::Ejected);
        health.record_success(now + SECOND, SECOND, now + SECOND);
        assert_eq!(fail(&mut health, now + SECOND), Some(2));
    }
}
