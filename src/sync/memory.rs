//! Gives the memory of large, short-lived data back to the system.
//!
//! mimalloc keeps a thread's pages until that thread allocates again or ends. It returns free pages a
//! second later, and only if something makes it look, as the end of any thread does. Its own call for
//! that is `unsafe`.

use std::panic::resume_unwind;
use std::thread;
use std::time::Duration;

const PURGE_DELAY: Duration = Duration::from_millis(1100);

/// Runs work on a thread that ends with it, and afterwards releases what the work has freed.
pub(crate) fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    let outcome = thread::scope(|scope| scope.spawn(work).join());
    drop_and_release(());
    outcome.unwrap_or_else(|panic| resume_unwind(panic))
}

/// Drops a value in the background, and then releases its memory.
pub(crate) fn drop_and_release(value: impl Send + 'static) {
    // If no thread can be made, the value is dropped here and the memory stays for later use.
    _ = thread::Builder::new().spawn(move || {
        run_briefly(move || drop(value));
        for _ in 0..2 {
            thread::sleep(PURGE_DELAY);
            run_briefly(|| drop(std::hint::black_box(Box::new(0))));
        }
    });
}

fn run_briefly(work: impl FnOnce() + Send + 'static) {
    if let Ok(thread) = thread::Builder::new().spawn(work) {
        _ = thread.join();
    }
}
