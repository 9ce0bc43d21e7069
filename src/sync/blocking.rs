//! Moves work that cannot be cut into steps off the workers.

use std::panic::resume_unwind;

use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;

/// More threads than this would take the cores away from the workers.
static COMPUTE_THREADS: Semaphore = Semaphore::const_new(2);

/// Runs a long computation on a blocking thread, once its turn has come.
pub(crate) async fn compute<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let permit = COMPUTE_THREADS.acquire().await;
    let task = spawn_blocking(move || {
        let _permit = permit;
        work()
    });
    match task.await.map_err(|error| error.try_into_panic()) {
        Ok(output) => output,
        Err(Ok(panic)) => resume_unwind(panic),
        // The runtime is shutting down, and is about to drop this task too.
        Err(Err(_)) => std::future::pending().await,
    }
}

/// Drops a value that is slow to free on a blocking thread, if this thread belongs to a runtime.
pub(crate) fn drop_in_background(value: impl Send + 'static) {
    if let Ok(runtime) = Handle::try_current() {
        runtime.spawn_blocking(move || drop(value));
    }
}
