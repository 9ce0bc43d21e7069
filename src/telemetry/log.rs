//! Writes the log to standard error or to a file, from a thread of its own. If writing falls
//! behind, lines are dropped, so that logging never delays a query.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock, OnceLock};
use std::time::{Instant, SystemTime, UNIX_EPOCH};

use arc_swap::{ArcSwap, ArcSwapOption};
use tracing::subscriber::Interest;
use tracing::{Level, Metadata};
use tracing_appender::non_blocking::{ErrorCounter, NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::dynamic_filter_fn;
use tracing_subscriber::fmt;
use tracing_subscriber::prelude::*;

use crate::config::{Diagnostic, Log};
use crate::wire::escape_controls;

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
/// Lines go to this file, or else to standard error.
static FILE: ArcSwapOption<LogFile> = ArcSwapOption::const_empty();
static DROPPED_LINES: OnceLock<ErrorCounter> = OnceLock::new();
static FAILED_WRITES: AtomicUsize = AtomicUsize::new(0);

/// The forms that a line can take.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Format {
    Text,
    ColoredText,
    Json,
}

/// This writes to wherever the log goes at the time.
struct Output;

impl Write for Output {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        // JSON leaves DEL and the C1 controls as they are. Text has its values escaped already.
        let text = String::from_utf8_lossy(line);
        let escaped =
            if text.starts_with('{') { escape_controls(&text) } else { Cow::Borrowed(&*text) };
        let result = match FILE.load().as_deref() {
            Some(log_file) => (&log_file.file).write_all(escaped.as_bytes()),
            None => io::stderr().write_all(escaped.as_bytes()),
        };
        if result.is_err() {
            FAILED_WRITES.fetch_add(1, Ordering::Relaxed);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// An open log file.
pub(crate) struct LogFile {
    path: PathBuf,
    file: File,
}

impl LogFile {
    /// Opens a file for appending. A new one is not readable by everyone, since it names clients.
    pub(crate) fn open(path: &Path) -> Result<Self, Diagnostic> {
        match File::options().create(true).append(true).mode(0o640).open(path) {
            Ok(file) => Ok(Self { path: path.to_owned(), file }),
            Err(error) => {
                Err(Diagnostic::new(path, None, format!("cannot open the log file: {error}"))
                    .hint("its folder must exist, and the gateway must be able to write there"))
            }
        }
    }
}

/// Sends later lines to this file, or with `None` to standard error.
pub(crate) fn set_file(file: Option<LogFile>) {
    FILE.store(file.map(Arc::new));
}

/// Opens the log file again by its name, since it may have been rotated.
pub(crate) fn reopen_file() {
    let Some(current) = FILE.load_full() else { return };
    match LogFile::open(&current.path) {
        Ok(reopened) => {
            FILE.compare_and_swap(&current, Some(Arc::new(reopened)));
            tracing::info!("log reopened");
        }
        Err(error) => tracing::error!(error = error.to_string(), "the log stays in its old file"),
    }
}

/// Installs the global subscriber. Lines are written until the returned guard is dropped.
pub(crate) fn start(config: Log) -> WorkerGuard {
    apply(config);
    let (writer, guard) =
        NonBlockingBuilder::default().buffered_lines_limit(MAX_QUEUED_LINES).finish(Output);
    _ = DROPPED_LINES.set(writer.error_counter());
    let is_terminal = io::stderr().is_terminal();
    // Every format is installed and one is enabled, so that a reload can switch between them.
    let filter = |format: Format| {
        let is_enabled = move |metadata: &Metadata<'_>| {
            let config = CONFIG.load();
            let current_format = if config.json {
                Format::Json
            } else if is_terminal && FILE.load().is_none() {
                Format::ColoredText
            } else {
                Format::Text
            };
            current_format == format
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
    let text = |is_colored: bool| {
        fmt::layer().with_writer(writer.clone()).with_target(false).with_ansi(is_colored)
    };
    let json =
        fmt::layer().with_writer(writer.clone()).with_target(false).json().flatten_event(true);
    let layers = text(false)
        .with_filter(filter(Format::Text))
        .and_then(text(true).with_filter(filter(Format::ColoredText)))
        .and_then(json.with_filter(filter(Format::Json)));
    tracing_subscriber::registry().with(layers).init();
    guard
}

/// Changes the level and the format of the running log.
pub(crate) fn apply(config: Log) {
    CONFIG.store(Arc::new(config));
}

/// Returns the level that is in effect, which may differ from the configured one.
pub(crate) fn level() -> Level {
    CONFIG.load().level
}

pub(crate) fn set_level(level: Level) {
    apply(Log { level, ..**CONFIG.load() });
}

pub(crate) fn dropped_lines() -> usize {
    DROPPED_LINES.get().map_or(0, ErrorCounter::dropped_lines)
        + FAILED_WRITES.load(Ordering::Relaxed)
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
