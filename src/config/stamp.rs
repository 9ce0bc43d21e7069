//! Tells whether a file has changed.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// Differs after a write, a rename over the file, or a change of a link on the way to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stamp(Option<([u64; 3], [i64; 4])>);

impl Stamp {
    pub(crate) fn of(path: &Path) -> Self {
        Self(std::fs::metadata(path).ok().map(|file| {
            let times = [file.mtime(), file.mtime_nsec(), file.ctime(), file.ctime_nsec()];
            ([file.dev(), file.ino(), file.size()], times)
        }))
    }
}
