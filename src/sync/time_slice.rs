//! Lets a long loop share its worker with other tasks.

use std::cell::Cell;
use std::time::{Duration, Instant};

/// Loops may run for this long in all before one of them yields.
const SLICE: Duration = Duration::from_micros(250);
/// The clock is read once in this many steps, so a short loop never reads it.
const STEPS_PER_CLOCK_READ: u32 = 16;

thread_local! {
    /// The time that loops on this thread have taken since one last yielded. It is shared, so that
    /// many loops in a row yield as one long loop would.
    static USED: Cell<Duration> = const { Cell::new(Duration::ZERO) };
}

/// Measures the time that one loop takes. Each step of the loop should take microseconds.
#[derive(Default)]
pub(crate) struct TimeSlice {
    steps: u32,
    last_clock_read: Option<Instant>,
}

impl TimeSlice {
    /// Counts a step. If this returns true, the caller must yield.
    pub(crate) fn is_used_up(&mut self) -> bool {
        self.steps += 1;
        if self.steps < STEPS_PER_CLOCK_READ {
            return false;
        }
        self.steps = 0;
        let now = Instant::now();
        let used = USED.get() + (now - self.last_clock_read.replace(now).unwrap_or(now));
        if used < SLICE {
            USED.set(used);
            return false;
        }
        USED.set(Duration::ZERO);
        self.last_clock_read = None;
        true
    }

    /// Counts a step, and yields if the slice is used up.
    pub(crate) async fn step(&mut self) {
        if self.is_used_up() {
            tokio::task::yield_now().await;
        }
    }
}
