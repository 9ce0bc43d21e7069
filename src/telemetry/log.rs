//! Writes the log to standard error, from a thread of its own. If the reader falls behind, lines
//! are dropped, so that logging never delays a query.

use std::io::{self, IsTerminal};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock, OnceLock};
use std::time::{Instant, SystemTime, UNIX_EPOCH};

use arc_swap::ArcSwap;
use tracing::subscriber::Interest;
use tracing::{Level, Metadata};
use tracing_appender::non_blocking::{ErrorCounter, NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::dynamic_filter_fn;
use tracing_subscriber::fmt;
use tracing_subscriber::prelude::*;

use crate::config::Log;

/// The `tracing` target of access lines, which are written whatever the log level is.
pub(crate) const ACCESS: &str = "nomengate::access";

const MAX_QUEUED_LINES: usize = 16_384;

static CONFIG: LazyLock<ArcSwap<Log>> = LazyLock::new(|| {
    ArcSwap::from_pointee(Log {
        level: Level::INFO,
        json: false,
        access: false,
        query_values: false,
    })
});
static DROPPED_LINES: OnceLock<ErrorCounter> = OnceLock::new();

/// Installs the global subscriber. Lines are written until the returned guard is dropped.
pub(crate) fn start(config: Log) -> WorkerGuard {
    apply(config);
    let (writer, guard) =
        NonBlockingBuilder::default().buffered_lines_limit(MAX_QUEUED_LINES).finish(io::stderr());
    _ = DROPPED_LINES.set(writer.error_counter());
    // Both formats are installed and one is enabled, so that a reload can switch between them.
    let filter = |json: bool| {
        let is_enabled = move |metadata: &Metadata<'_>| {
            let config = CONFIG.load();
            config.json == json
                && (metadata.target() == ACCESS || *metadata.level() <= config.level)
        };
        dynamic_filter_fn(move |metadata, _| is_enabled(metadata)).with_callsite_filter(
            |metadata| {
                if metadata.target().starts_with("nomengate") {
                    Interest::sometimes()
                } else {
                    Interest::never()
                }
            },
        )
    };
    let text = fmt::layer()
        .with_writer(writer.clone())
        .with_target(false)
        .with_ansi(io::stderr().is_terminal());
    let json = fmt::layer().with_writer(writer).with_target(false).json().flatten_event(true);
    tracing_subscriber::registry()
        .with(text.with_filter(filter(false)).and_then(json.with_filter(filter(true))))
        .init();
    guard
}

/// Changes the level and the format of the running log.
pub(crate) fn apply(config: Log) {
    CONFIG.store(Arc::new(config));
}

pub(crate) fn dropped_lines() -> usize {
    DROPPED_LINES.get().map_or(0, ErrorCounter::dropped_lines)
}

/// Returns a new request ID. IDs are unique across restarts too, since the count starts from the
/// clock.
pub(crate) fn next_request_id() -> String {
    static NEXT: LazyLock<AtomicU64> = LazyLock::new(|| {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        AtomicU64::new(u64::try_from(now.as_nanos()).unwrap_or_default())
    });
    format!("{:016x}", NEXT.fetch_add(1, Ordering::Relaxed))
}

/// Limits a log message to one line a second, for events that clients can cause at will.
#[derive(Default)]
pub(crate) struct LogLimiter(AtomicU64);

impl LogLimiter {
    pub(crate) const fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    /// Returns true for the first call in each second.
    pub(crate) fn allows(&self) -> bool {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        // Seconds count from 1, since 0 means that nothing has been logged yet.
        let second = START.elapsed().as_secs() + 1;
        self.0.swap(second, Ordering::Relaxed) != second
    }
}
