//! A store in one redb file.
//!
//! One writer thread owns the file, and commits all the changes that are waiting with one fsync.

use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};
use tokio::sync::oneshot;

use super::error::{FileError, StoreError};
use super::interface::{EventSink, Store, StoreEvent};
use super::record::{Change, FORMAT};
use crate::sync::lock;

/// Maps each key to the sequence number of the change that wrote it, and the encoded record.
const RECORDS: TableDefinition<'_, u128, (u64, &[u8])> = TableDefinition::new("entries");
/// Holds the `format` of the file, and the `sequence` number of the last change.
const META: TableDefinition<'_, &str, u64> = TableDefinition::new("meta");

const MAX_QUEUED_JOBS: usize = 65_536;
/// How many waiting jobs can join the first in one transaction.
const MAX_BATCHED_JOBS: usize = 4096;
const REOPEN_BACKOFF: Duration = Duration::from_millis(100);
/// The broker has every record in memory, so redb needs to cache only its tree.
const CACHE_BYTES: usize = 8 << 20;

/// The changes of one commit, and the channel on which its caller waits for the result.
type Job = (Vec<Change>, oneshot::Sender<Result<(), StoreError>>);

/// The broker's handle on the writer thread.
pub(super) struct EmbeddedStore {
    /// Closing the store drops the sender, which ends the thread.
    jobs: Mutex<Option<SyncSender<Job>>>,
    sink: EventSink,
}

impl EmbeddedStore {
    /// Starts the writer thread, which opens the file.
    pub(super) fn open(path: PathBuf, sink: EventSink) -> Self {
        let (sender, jobs) = sync_channel(MAX_QUEUED_JOBS);
        let writer = Writer { path, sink: sink.clone(), jobs, applied_seq: None };
        let spawned =
            std::thread::Builder::new().name("broker-store".into()).spawn(|| writer.run());
        if let Err(error) = spawned {
            sink(StoreEvent::Unavailable(StoreError::SpawnWriter(Arc::new(error))));
        }
        Self { jobs: Mutex::new(Some(sender)), sink }
    }
}

impl Store for EmbeddedStore {
    fn commit(&self, changes: Vec<Change>) -> BoxFuture<'_, Result<(), StoreError>> {
        if changes.is_empty() {
            return Box::pin(async { Ok(()) });
        }
        // A job that is not queued drops its sender, which the receiver reports.
        let (sender, receiver) = oneshot::channel();
        if let Some(jobs) = lock(&self.jobs).as_ref() {
            _ = jobs.try_send((changes, sender));
        }
        Box::pin(async { receiver.await.unwrap_or(Err(StoreError::ClosedOrOverloaded)) })
    }

    fn broadcast(&self, record: Bytes) {
        (self.sink)(StoreEvent::Transient(record));
    }

    fn close(&self) {
        *lock(&self.jobs) = None;
    }
}

fn builder() -> redb::Builder {
    let mut builder = Database::builder();
    builder.set_cache_size(CACHE_BYTES);
    // Otherwise a file that was closed cleanly is trusted, whatever has happened to it since.
    builder.set_check_integrity_on_open(true);
    builder
}

fn read_meta(database: &impl ReadableDatabase, key: &str) -> Result<Option<u64>, FileError> {
    match database.begin_read()?.open_table(META) {
        Ok(table) => Ok(table.get(key)?.map(|value| value.value())),
        Err(redb::TableError::TableDoesNotExist(_)) => Ok(None),
        Err(error) => Err(error.into()),
    }
}

/// Checks the format, and returns the sequence number of the last change. Returns `None` for a file
/// that has never been a store.
fn last_sequence(database: &impl ReadableDatabase) -> Result<Option<u64>, FileError> {
    if let Some(found) = read_meta(database, "format")?
        && found != u64::from(FORMAT)
    {
        return Err(FileError::WrongFormat { found });
    }
    read_meta(database, "sequence")
}

/// All that a store's file holds.
pub(super) struct FileContents {
    /// The sequence number of the last change, which may have been a deletion.
    pub last_sequence: u64,
    /// Every record with its sequence number, in the order in which they were written.
    pub records: Vec<(u64, Change)>,
}

/// Reads a whole store without modifying its file.
pub(super) fn read_file(path: &Path) -> Result<FileContents, FileError> {
    match builder().open_read_only(path) {
        Ok(database) => read_contents(&database),
        // After a crash the file needs a repair. That writes, so it is done on a copy.
        Err(redb::DatabaseError::RepairAborted) => {
            let mut copy = tempfile::NamedTempFile::new()?;
            std::io::copy(&mut std::fs::File::open(path)?, &mut copy)?;
            read_contents(&builder().open(copy.path())?)
        }
        Err(error) => Err(error.into()),
    }
}

fn read_contents(database: &impl ReadableDatabase) -> Result<FileContents, FileError> {
    let last_sequence = last_sequence(database)?.ok_or(FileError::NotAStore)?;
    Ok(FileContents { last_sequence, records: read_records(database)? })
}

/// Returns every record with its sequence number, in the order in which they were written.
fn read_records(database: &impl ReadableDatabase) -> Result<Vec<(u64, Change)>, FileError> {
    let mut records = Vec::new();
    for row in database.begin_read()?.open_table(RECORDS)?.iter()? {
        let (key, value) = row?;
        let (sequence, bytes) = value.value();
        let change = Change { key: key.value(), value: Some(Bytes::copy_from_slice(bytes)) };
        records.push((sequence, change));
    }
    records.sort_unstable_by_key(|(sequence, _)| *sequence);
    Ok(records)
}

/// Commits the changes in one transaction, numbered from after `sequence`. Returns the last number.
fn write(database: &Database, mut sequence: u64, changes: &[Change]) -> Result<u64, FileError> {
    let transaction = database.begin_write()?;
    {
        let mut records = transaction.open_table(RECORDS)?;
        let mut meta = transaction.open_table(META)?;
        for Change { key, value } in changes {
            sequence += 1;
            match value {
                Some(value) => records.insert(key, (sequence, &value[..]))?,
                None => records.remove(key)?,
            };
        }
        meta.insert("format", u64::from(FORMAT))?;
        meta.insert("sequence", sequence)?;
    }
    transaction.commit()?;
    Ok(sequence)
}

/// The state of the writer thread.
struct Writer {
    path: PathBuf,
    sink: EventSink,
    jobs: Receiver<Job>,
    /// The sequence number of the last change that the sink has had, once the file has been loaded.
    applied_seq: Option<u64>,
}

/// Why the writer stopped committing to an open database.
enum StopReason {
    WriteFailed,
    Closed,
}

impl Drop for Writer {
    fn drop(&mut self) {
        if std::thread::panicking() {
            (self.sink)(StoreEvent::Unavailable(StoreError::Damaged { path: self.path.clone() }));
        }
    }
}

impl Writer {
    /// Commits jobs until the store is closed. After an I/O error redb must be opened again, and
    /// the failed commit may then be there or not.
    fn run(mut self) {
        loop {
            let error = match self.load() {
                Ok((database, sequence)) => match self.commit_jobs(&database, sequence) {
                    StopReason::WriteFailed => continue,
                    StopReason::Closed => return,
                },
                Err(error) => StoreError::Open { path: self.path.clone(), error: Arc::new(error) },
            };
            (self.sink)(StoreEvent::Unavailable(error));
            match self.jobs.recv_timeout(REOPEN_BACKOFF) {
                Ok((_, caller)) => _ = caller.send(Err(StoreError::Reopening)),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    /// Opens the file, and sends the sink all its records unless the sink is up to date. Returns
    /// the database and the sequence number of its last change. Only the first load creates the
    /// file.
    fn load(&mut self) -> Result<(Database, u64), FileError> {
        let database = if self.applied_seq.is_some() {
            builder().open(&self.path)?
        } else {
            // Created here so that only its owner can read the messages and password hashes in it.
            std::fs::OpenOptions::new().create(true).append(true).mode(0o600).open(&self.path)?;
            builder().create(&self.path)?
        };
        let sequence = match last_sequence(&database)? {
            Some(sequence) => sequence,
            None => write(&database, 0, &[])?,
        };
        if self.applied_seq.is_some_and(|applied_seq| sequence < applied_seq) {
            return Err(FileError::RolledBack);
        }
        if self.applied_seq != Some(sequence) {
            let records = read_records(&database)?;
            (self.sink)(StoreEvent::Reset);
            (self.sink)(StoreEvent::Changes(records));
            self.applied_seq = Some(sequence);
        }
        (self.sink)(StoreEvent::Ready);
        Ok((database, sequence))
    }

    /// Commits the waiting jobs in batches. The sink has a batch's result before its callers do.
    fn commit_jobs(&mut self, database: &Database, mut sequence: u64) -> StopReason {
        while let Ok(first_job) = self.jobs.recv() {
            let more_jobs = self.jobs.try_iter().take(MAX_BATCHED_JOBS);
            let (commits, callers): (Vec<_>, Vec<_>) =
                std::iter::once(first_job).chain(more_jobs).unzip();
            let changes: Vec<Change> = commits.into_iter().flatten().collect();
            match write(database, sequence, &changes) {
                Ok(last_sequence) => {
                    (self.sink)(StoreEvent::Changes((sequence + 1..).zip(changes).collect()));
                    sequence = last_sequence;
                    self.applied_seq = Some(last_sequence);
                    for caller in callers {
                        _ = caller.send(Ok(()));
                    }
                }
                Err(error) => {
                    let error = StoreError::FileWrite(Arc::new(error));
                    (self.sink)(StoreEvent::Unavailable(StoreError::InFile {
                        path: self.path.clone(),
                        error: Box::new(error.clone()),
                    }));
                    for caller in callers {
                        _ = caller.send(Err(error.clone()));
                    }
                    return StopReason::WriteFailed;
                }
            }
        }
        StopReason::Closed
    }
}
