//! The temporary files in which long replies wait, and the limit on their total size.
//!
//! The files are created, written, read and closed on blocking threads, so a slow disk holds up only
//! the replies that are on it.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::BytesMut;
use tokio::task::{JoinHandle, spawn_blocking};

use crate::sync::drop_in_background;

/// The configured `max_spool`, and the bytes that all spools of the process have reserved.
static MAX_BYTES: AtomicUsize = AtomicUsize::new(usize::MAX);
static USED_BYTES: AtomicUsize = AtomicUsize::new(0);

/// Sets the limit on the total size of all spools. Those that exist are kept.
pub(crate) fn set_max_spool(bytes: usize) {
    MAX_BYTES.store(bytes, Ordering::Relaxed);
}

/// The spools are at their limit, which this holds.
#[derive(Debug)]
pub(super) struct SpoolFullError(pub usize);

/// The start of a reply, in a file that has no name and is deleted when it is dropped.
#[derive(Debug, Default)]
pub(super) struct Spool {
    /// This is `None` until the first append has finished.
    file: Option<Arc<File>>,
    length: usize,
    /// This is `length`, plus the size of an append that has not finished.
    reserved: usize,
}

/// A write in progress. It yields the file and its new length.
pub(super) type Append = JoinHandle<io::Result<(Arc<File>, usize)>>;

impl Spool {
    pub(super) fn len(&self) -> usize {
        self.length
    }

    /// Starts to append the bytes. They count as part of the spool only after
    /// [`Self::finish_append`].
    pub(super) fn start_append(&mut self, bytes: Vec<u8>) -> Result<Append, SpoolFullError> {
        let max_bytes = MAX_BYTES.load(Ordering::Relaxed);
        let reserve = |used: usize| Some(used + bytes.len()).filter(|total| *total <= max_bytes);
        USED_BYTES
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, reserve)
            .map_err(|_| SpoolFullError(max_bytes))?;
        self.reserved += bytes.len();
        let (file, offset) = (self.file.clone(), self.length);
        Ok(spawn_blocking(move || {
            let file = match file {
                Some(file) => file,
                None => Arc::new(tempfile::tempfile()?),
            };
            file.write_all_at(&bytes, offset as u64)?;
            Ok((file, offset + bytes.len()))
        }))
    }

    /// Takes the result of an [`Append`], and returns how many bytes it added.
    pub(super) fn finish_append(&mut self, (file, length): (Arc<File>, usize)) -> usize {
        self.file = Some(file);
        let added = length - self.length;
        self.length = length;
        added
    }

    pub(super) async fn read(&self, start: usize, end: usize) -> io::Result<BytesMut> {
        let file = self.file.clone().ok_or(io::ErrorKind::UnexpectedEof)?;
        let mut bytes = BytesMut::zeroed(end - start);
        spawn_blocking(move || file.read_exact_at(&mut bytes, start as u64).map(|()| bytes)).await?
    }
}

impl Drop for Spool {
    fn drop(&mut self) {
        USED_BYTES.fetch_sub(self.reserved, Ordering::Relaxed);
        if let Some(file) = self.file.take() {
            drop_in_background(file);
        }
    }
}
