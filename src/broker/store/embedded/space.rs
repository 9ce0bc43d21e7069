//! Keeps a store usable on a full disk, and says when its file is worth compacting.
//!
//! redb needs free space even to delete. A reserve file beside the store is therefore given up when
//! the disk fills, and new messages are refused until it can be made again.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;

const RESERVE_BYTES: u64 = 4 << 20;
/// Compaction must promise to free at least this much.
const MIN_SAVING_BYTES: u64 = 4 << 20;
/// Compaction holds up commits, so a store with more than this is compacted only while it is idle.
const MAX_BUSY_COMPACTION_BYTES: u64 = 32 << 20;

/// What the writer knows about the room for its file.
pub(super) struct Space {
    reserve_path: PathBuf,
    /// The size of the records.
    used: u64,
    /// The most that was used since the last compaction, which the file still has room for.
    peak: u64,
    full_cause: Option<FullCause>,
}

/// Why new messages are refused.
#[derive(Clone, Copy)]
enum FullCause {
    DiskFull,
    /// The file may not grow, and reached that limit with this much used.
    FileLimit(u64),
}

impl Space {
    pub(super) fn new(store_path: &Path) -> Self {
        Self {
            reserve_path: store_path.with_added_extension("reserve"),
            used: 0,
            peak: 0,
            full_cause: None,
        }
    }

    pub(super) fn is_full(&self) -> bool {
        self.full_cause.is_some()
    }

    /// Records that the file has been loaded, and makes the reserve unless the disk was found full.
    pub(super) fn record_load(&mut self, store_path: &Path, used: u64) {
        self.used = used;
        // Records fill at least about half of the pages that they were written to.
        let allocated = fs::metadata(store_path).map_or(0, |metadata| metadata.blocks() * 512);
        self.peak = used.max(allocated / 2);
        if self.full_cause.is_none() && !self.make_reserve(RESERVE_BYTES) {
            self.full_cause = Some(FullCause::DiskFull);
        }
    }

    pub(super) fn record_growth(&mut self, growth: i64) {
        self.used = self.used.saturating_add_signed(growth);
        self.peak = self.peak.max(self.used);
    }

    /// Records why a write failed, and gives up the reserve if that can help.
    pub(super) fn record_failure(&mut self, kind: io::ErrorKind) {
        if kind == io::ErrorKind::FileTooLarge {
            self.full_cause = Some(FullCause::FileLimit(self.used));
        } else {
            self.full_cause = Some(FullCause::DiskFull);
            _ = fs::remove_file(&self.reserve_path);
        }
    }

    /// Ends the full state if there is room again.
    pub(super) fn check_for_room(&mut self) {
        let has_room = match self.full_cause {
            None => return,
            // There must be as much again for messages, or the next ones would fill the disk at once.
            Some(FullCause::DiskFull) => self.make_reserve(2 * RESERVE_BYTES),
            Some(FullCause::FileLimit(used)) => self.used <= used - used / 10,
        };
        if has_room {
            self.full_cause = None;
        }
    }

    /// Makes the reserve if `needed` bytes are free. Returns false only if they are not: on a file
    /// system that cannot set space aside, the store does without.
    fn make_reserve(&self, needed: u64) -> bool {
        let allocate = || {
            let file =
                File::options().create(true).append(true).mode(0o600).open(&self.reserve_path)?;
            fallocate(&file, FallocateFlags::empty(), 0, needed)?;
            file.set_len(RESERVE_BYTES)
        };
        let Err(error) = allocate() else { return true };
        _ = fs::remove_file(&self.reserve_path);
        !matches!(Errno::from_io_error(&error), Some(Errno::NOSPC | Errno::DQUOT))
    }

    /// Reports whether most of the file is free, or on a full disk a good part of it.
    pub(super) fn should_compact(&self, is_idle: bool) -> bool {
        let free = self.peak - self.used;
        match self.full_cause {
            Some(FullCause::DiskFull) => free >= (self.used / 8).max(MIN_SAVING_BYTES / 4),
            _ if is_idle => free >= self.used.max(MIN_SAVING_BYTES),
            _ => self.used <= MAX_BUSY_COMPACTION_BYTES && free >= 2 * MAX_BUSY_COMPACTION_BYTES,
        }
    }

    pub(super) fn record_compaction(&mut self) {
        self.peak = self.used;
    }
}
