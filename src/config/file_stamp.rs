//! Tells from a file's metadata whether it has changed.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// A fingerprint of the file at a path, or of its absence.
///
/// It differs after a write, a rename over the file, or a change of a symbolic link in the path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct FileStamp(Option<Stat>);

/// The fields of `stat` that are compared. Times are in seconds and nanoseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Stat {
    device: u64,
    inode: u64,
    size: u64,
    mtime: (i64, i64),
    ctime: (i64, i64),
}

impl FileStamp {
    /// Takes the fingerprint of the file as it is now.
    pub(crate) fn of(path: &Path) -> Self {
        let Ok(metadata) = std::fs::metadata(path) else { return Self(None) };
        Self(Some(Stat {
            device: metadata.dev(),
            inode: metadata.ino(),
            size: metadata.size(),
            mtime: (metadata.mtime(), metadata.mtime_nsec()),
            ctime: (metadata.ctime(), metadata.ctime_nsec()),
        }))
    }
}
