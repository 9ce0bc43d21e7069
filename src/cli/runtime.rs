//! The process around a command: its threads, its log and its signals.

use std::io::{self, IsTerminal};

use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{SignalKind, signal};

/// `None` is one worker for each core. One worker runs on the calling thread.
pub(crate) fn runtime(workers: Option<usize>) -> io::Result<Runtime> {
    match workers.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from)) {
        1 => Builder::new_current_thread().enable_all().build(),
        workers => Builder::new_multi_thread().worker_threads(workers).enable_all().build(),
    }
}

pub(crate) fn start_log(level: tracing::Level) {
    let log =
        tracing_subscriber::fmt().with_writer(io::stderr).with_ansi(io::stderr().is_terminal());
    log.with_target(false).with_max_level(level).init();
}

/// Catches SIGTERM and SIGINT from now on. The future ends at the first.
pub(crate) fn termination() -> io::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
