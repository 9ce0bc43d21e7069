//! Locks and waits that are cheap enough to use for every request, and ways to keep long work from
//! holding up a worker.

mod blocking;
mod deadline_timer;
mod memory;
mod poll_on_wake;
mod time_slice;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub(crate) use blocking::{compute, drop_in_background};
pub(crate) use deadline_timer::DeadlineTimer;
pub(crate) use memory::{drop_and_release, on_own_thread};
pub(crate) use poll_on_wake::PollOnWake;
pub(crate) use time_slice::{TimeSlice, yield_slice};

/// Locks a mutex, even if a thread panicked while holding it. The state under every lock is valid
/// after each statement, so poisoning tells us nothing.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
