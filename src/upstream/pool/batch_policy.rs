//! Decides from a server's recent replies whether requests are batched, and how many at a time.
//!
//! Batching starts after a long run of quick replies, and stops at the first slow one. A server that
//! is far away, has slow queries or gets little traffic is thus never sent a batch.

use std::pin::Pin;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use tokio::time::{Instant, timeout};

/// A reply or a whole batch that takes less than this is quick.
const QUICK: Duration = Duration::from_millis(2);
/// No request waits longer than this for others in its batch.
pub(super) const BATCH_TIMEOUT: Duration = Duration::from_millis(10);
const QUICK_REPLIES_TO_START: usize = 1000;
/// Each failed batch in a row doubles that number, up to this many times.
const MAX_DOUBLINGS: usize = 10;
const MIN_SIZE: usize = 2;
const MAX_SIZE: usize = 64;

#[derive(Clone, Copy)]
pub(super) enum BatchOutcome {
    /// This many requests were all answered quickly.
    Quick(usize),
    /// All were answered, but not quickly.
    Late,
    Failed,
}

/// Waits for a call, and also returns whether it was quick. A timeout polls the call first, so a busy
/// gateway does not blame the server for the time that it spent on other work.
pub(super) async fn timed<T>(mut call: impl Future<Output = T> + Unpin) -> (T, bool) {
    match timeout(QUICK, &mut call).await {
        Ok(output) => (output, true),
        Err(_) => (call.await, false),
    }
}

/// The counters are only hints, so an update that is lost in a race does no harm.
pub(crate) struct BatchPolicy {
    is_enabled: bool,
    /// Requests are batched when this is zero.
    quick_replies_needed: AtomicUsize,
    failures_in_a_row: AtomicUsize,
    size: AtomicUsize,
}

impl BatchPolicy {
    pub(super) fn new(is_enabled: bool) -> Self {
        Self {
            is_enabled,
            quick_replies_needed: QUICK_REPLIES_TO_START.into(),
            failures_in_a_row: 0.into(),
            size: MIN_SIZE.into(),
        }
    }

    /// Returns how many requests a batch may have, or `None` if they are to be sent alone.
    pub(super) fn max_size(&self) -> Option<usize> {
        let is_batching = self.quick_replies_needed.load(Ordering::Relaxed) == 0;
        is_batching.then(|| self.size.load(Ordering::Relaxed))
    }

    /// Waits for a request that is sent alone, and records how quick it was.
    pub(crate) async fn observe<T>(
        &self,
        call: Pin<&mut impl Future<Output = T>>,
        started: Instant,
    ) -> T {
        if !self.is_enabled {
            return call.await;
        }
        let (output, is_quick) = timed(call).await;
        if is_quick {
            self.record_quick();
        } else if started.elapsed() >= BATCH_TIMEOUT {
            self.record_slow();
        }
        output
    }

    pub(super) fn record_quick(&self) {
        let needed = self.quick_replies_needed.load(Ordering::Relaxed);
        if needed > 0 {
            self.quick_replies_needed.store(needed - 1, Ordering::Relaxed);
        }
    }

    fn record_slow(&self) {
        self.quick_replies_needed.fetch_max(QUICK_REPLIES_TO_START, Ordering::Relaxed);
    }

    pub(super) fn record_batch(&self, outcome: BatchOutcome) {
        let size = self.size.load(Ordering::Relaxed);
        let (new_size, failures) = match outcome {
            BatchOutcome::Quick(count) if count >= size => (size + 1 + size / 4, 0),
            BatchOutcome::Quick(_) => (size, 0),
            BatchOutcome::Late => (size / 2, 0),
            // Batches that were under way together fail for one reason, which counts once.
            BatchOutcome::Failed if self.max_size().is_none() => return,
            BatchOutcome::Failed => {
                let failures = self.failures_in_a_row.load(Ordering::Relaxed);
                self.quick_replies_needed
                    .store(QUICK_REPLIES_TO_START << failures, Ordering::Relaxed);
                (MIN_SIZE, MAX_DOUBLINGS.min(failures + 1))
            }
        };
        self.size.store(new_size.clamp(MIN_SIZE, MAX_SIZE), Ordering::Relaxed);
        self.failures_in_a_row.store(failures, Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Records quick replies until batching starts, and returns how many that took.
    fn replies_to_start(policy: &BatchPolicy) -> usize {
        let mut count = 0;
        while policy.max_size().is_none() {
            policy.record_quick();
            count += 1;
        }
        count
    }

    #[tokio::test(start_paused = true)]
    async fn batching_starts_only_at_a_near_server_with_no_slow_queries() {
        for (is_enabled, usual_ms, rare_ms, is_batching) in
            [(true, 0, 0, true), (true, 0, 50, false), (true, 5, 5, false), (false, 0, 0, false)]
        {
            let policy = BatchPolicy::new(is_enabled);
            for number in 0..3000 {
                let delay =
                    Duration::from_millis(if number % 100 == 0 { rare_ms } else { usual_ms });
                policy.observe(std::pin::pin!(tokio::time::sleep(delay)), Instant::now()).await;
            }
            assert_eq!(policy.max_size().is_some(), is_batching, "{usual_ms} {rare_ms}");
        }
    }

    #[test]
    fn a_server_that_fails_every_batch_is_tried_ever_more_rarely() {
        let policy = BatchPolicy::new(true);
        for expected in [1000, 1000, 2000, 4000] {
            assert_eq!(replies_to_start(&policy), expected);
            policy.record_batch(BatchOutcome::Failed);
        }
        replies_to_start(&policy);
        policy.record_batch(BatchOutcome::Quick(2));
        policy.record_batch(BatchOutcome::Failed);
        assert_eq!(replies_to_start(&policy), 1000);
    }

    #[test]
    fn batches_grow_while_they_are_full_and_quick() {
        let policy = BatchPolicy::new(true);
        replies_to_start(&policy);
        for _ in 0..20 {
            policy.record_batch(BatchOutcome::Quick(MAX_SIZE));
        }
        assert_eq!(policy.max_size(), Some(MAX_SIZE));
        policy.record_batch(BatchOutcome::Late);
        policy.record_batch(BatchOutcome::Quick(3));
        assert_eq!(policy.max_size(), Some(MAX_SIZE / 2));
    }
}
