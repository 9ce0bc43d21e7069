//! Writes a backup, which is a store's file of its own.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use redb::Database;
use tempfile::{NamedTempFile, TempPath};

use super::file::{self, Chunk};
use crate::broker::store::error::FileError;

/// Records are committed when this much has been collected.
const COMMIT_BYTES: usize = 8 << 20;
/// What a record takes in memory beside its value.
const RECORD_OVERHEAD_BYTES: usize = 128;

/// A backup that is being written. It appears under its name only when it is whole.
pub(crate) struct BackupFile {
    database: Database,
    temporary: TempPath,
    path: PathBuf,
    pending: Chunk,
    pending_bytes: usize,
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Fails if a backup would replace something other than an empty file or an earlier backup.
fn check_replaceable(path: &Path) -> Result<(), FileError> {
    match fs::metadata(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        Err(error) => return Err(error.into()),
        Ok(metadata) if !metadata.is_file() => return Err(FileError::NotABackup),
        Ok(_) => {}
    }
    let mut start = Vec::new();
    File::open(path)?.take(4).read_to_end(&mut start)?;
    if start.is_empty() || start == b"redb" { Ok(()) } else { Err(FileError::NotABackup) }
}

impl BackupFile {
    /// Starts a backup that only its owner can read.
    pub(crate) fn create(path: &Path) -> Result<Self, FileError> {
        check_replaceable(path)?;
        let temporary =
            NamedTempFile::with_prefix_in("unfinished-backup-", folder_of(path))?.into_temp_path();
        let database = file::builder().create(&temporary)?;
        Ok(Self {
            database,
            temporary,
            path: path.to_owned(),
            pending: Chunk::new(),
            pending_bytes: 0,
        })
    }

    pub(crate) fn add(&mut self, chunk: Chunk) -> Result<(), FileError> {
        for (_, change) in &chunk {
            self.pending_bytes +=
                RECORD_OVERHEAD_BYTES + change.value.as_ref().map_or(0, |value| value.len());
        }
        self.pending.extend(chunk);
        if self.pending_bytes >= COMMIT_BYTES {
            file::write(&self.database, &std::mem::take(&mut self.pending), 0)?;
            self.pending_bytes = 0;
        }
        Ok(())
    }

    /// Puts the file in place, and returns its number of records.
    pub(crate) fn finish(self, last_sequence: u64) -> Result<usize, FileError> {
        file::write(&self.database, &self.pending, last_sequence)?;
        file::mark_as_backup(&self.database)?;
        let count = file::Snapshot::of(&self.database)?.len;
        drop(self.database);
        self.temporary.persist(&self.path).map_err(|error| error.error)?;
        File::open(folder_of(&self.path))?.sync_all()?;
        Ok(count)
    }
}
