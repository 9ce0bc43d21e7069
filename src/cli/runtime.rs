//! The threads that a command runs on.

use std::io;

use tokio::runtime::Builder;

/// `None` is one worker for each core. One worker runs on the calling thread.
pub(crate) fn block_on<T>(
    workers: Option<usize>,
    command: impl Future<Output = T>,
) -> io::Result<T> {
    let runtime = match workers
        .unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from))
    {
        1 => Builder::new_current_thread().enable_all().build(),
        workers => Builder::new_multi_thread().worker_threads(workers).enable_all().build(),
    }?;
    let outcome = runtime.block_on(command);
    // A reload that is still reading a large file must not hold up the exit.
    runtime.shutdown_background();
    Ok(outcome)
}
