//! Builds the Tokio runtime that a command runs on.

use std::io;

use tokio::runtime::Builder;

/// Runs a command to completion on a new runtime. With `None` there is one worker for each core.
/// A single worker runs on the calling thread.
pub(crate) fn block_on<T>(
    workers: Option<usize>,
    command: impl Future<Output = T>,
) -> io::Result<T> {
    let workers =
        workers.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from));
    let runtime = if workers == 1 {
        Builder::new_current_thread().enable_all().build()?
    } else {
        Builder::new_multi_thread().worker_threads(workers).enable_all().build()?
    };
    let output = runtime.block_on(command);
    // A reload that is still reading a large file must not hold up the exit.
    runtime.shutdown_background();
    Ok(output)
}
