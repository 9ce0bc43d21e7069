//! Locks and waits that are cheap enough to use for every request.

mod alarm;
mod seldom;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub(crate) use alarm::Alarm;
pub(crate) use seldom::Seldom;

/// The state under every lock is valid after each statement, so poisoning means nothing.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
