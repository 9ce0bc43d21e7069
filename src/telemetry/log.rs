//! The log, on standard error. A reader that falls behind loses lines and holds up no query.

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

/// The target of access lines, which do not depend on the level.
pub(crate) const ACCESS: &str = "nomengate::access";

const QUEUED_LINES: usize = 16_384;

static SETTINGS: LazyLock<ArcSwap<Log>> = LazyLock::new(|| {
    ArcSwap::from_pointee(Log {
        level: Level::INFO,
        json: false,
        access: false,
        query_values: false,
    })
});
static DROPPED: OnceLock<ErrorCounter> = OnceLock::new();

/// Lines are written until the guard is dropped.
pub(crate) fn start(settings: Log) -> WorkerGuard {
    apply(settings);
    let (writer, guard) =
        NonBlockingBuilder::default().buffered_lines_limit(QUEUED_LINES).finish(io::stderr());
    _ = DROPPED.set(writer.error_counter());
    let filter = |json: bool| {
        let wanted = move |line: &Metadata<'_>| {
            let settings = SETTINGS.load();
            settings.json == json && (line.target() == ACCESS || *line.level() <= settings.level)
        };
        dynamic_filter_fn(move |line, _| wanted(line)).with_callsite_filter(|line| {
            if line.target().starts_with("nomengate") {
                Interest::sometimes()
            } else {
                Interest::never()
            }
        })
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

pub(crate) fn apply(settings: Log) {
    SETTINGS.store(Arc::new(settings));
}

pub(crate) fn dropped_lines() -> usize {
    DROPPED.get().map_or(0, ErrorCounter::dropped_lines)
}

/// Unique across restarts too, since the count starts from the clock.
pub(crate) fn next_request_id() -> String {
    static NEXT: LazyLock<AtomicU64> = LazyLock::new(|| {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        AtomicU64::new(u64::try_from(now.as_nanos()).unwrap_or_default())
    });
    format!("{:016x}", NEXT.fetch_add(1, Ordering::Relaxed))
}

/// Lets through one line a second, for events that clients can cause at will.
#[derive(Default)]
pub(crate) struct Throttle(AtomicU64);

impl Throttle {
    pub(crate) const fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    pub(crate) fn allows(&self) -> bool {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        let second = START.elapsed().as_secs() + 1;
        self.0.swap(second, Ordering::Relaxed) != second
    }
}
