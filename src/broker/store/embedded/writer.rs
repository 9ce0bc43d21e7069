//! The thread that opens a store's file, and commits all the changes that are waiting with one fsync.

use std::os::unix::fs::OpenOptionsExt;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::sync::{Arc, PoisonError};
use std::time::{Duration, Instant};

use redb::{CompactionMode, Database, DatabaseError};
use tokio::sync::oneshot;

use super::Shared;
use super::file::{self, Chunk, Snapshot};
use super::space::Space;
use crate::broker::store::error::{FileError, StoreError};
use crate::broker::store::interface::{EventSink, StoreEvent};
use crate::broker::store::record::{Change, is_message};

/// How many waiting jobs can join the first in one transaction.
const MAX_BATCHED_JOBS: usize = 4096;
const REOPEN_BACKOFF: Duration = Duration::from_millis(100);
/// In an upgrade, the old process may take this long to close the file without that being an error.
const HANDOVER_TIME: Duration = Duration::from_secs(2);
/// The store counts as idle after this long with no commit.
const IDLE_TIME: Duration = Duration::from_secs(1);

/// The changes of one commit, and the channel on which its caller waits for the result.
pub(super) struct Job {
    pub changes: Vec<Change>,
    pub caller: oneshot::Sender<Result<(), StoreError>>,
}

impl Job {
    /// A receipt or a copy in the trash is a message too, but an acknowledgement follows it.
    fn is_publication(&self) -> bool {
        self.changes.last().and_then(|change| change.value.as_deref()).is_some_and(is_message)
    }
}

/// The state of the writer thread.
pub(super) struct Writer {
    shared: Arc<Shared>,
    sink: EventSink,
    jobs: Receiver<Job>,
    /// These were in a batch that found the disk full, and get one more try.
    deferred_jobs: Vec<Job>,
    /// The sequence number of the last change that the sink has had, once the file has been loaded.
    applied_seq: Option<u64>,
    space: Space,
}

impl Drop for Writer {
    fn drop(&mut self) {
        if std::thread::panicking() {
            (self.sink)(StoreEvent::Unavailable(StoreError::Damaged {
                path: self.shared.path.clone(),
            }));
        }
        self.set_database(None);
    }
}

impl Writer {
    pub(super) fn new(shared: Arc<Shared>, sink: EventSink, jobs: Receiver<Job>) -> Self {
        let space = Space::new(&shared.path);
        Self { shared, sink, jobs, deferred_jobs: Vec::new(), applied_seq: None, space }
    }

    fn set_database(&self, database: Option<Database>) {
        *self.shared.database.write().unwrap_or_else(PoisonError::into_inner) = database;
    }

    /// Commits jobs until the store is closed. After an I/O error redb must be opened again, and
    /// the failed commit may then be there or not.
    pub(super) fn run(mut self) {
        let started = Instant::now();
        loop {
            self.set_database(None);
            let error = match self.load() {
                Ok(()) if self.commit_jobs().is_ok() => return,
                Ok(()) => continue,
                Err(error) => error,
            };
            self.record_failure(&error);
            self.deferred_jobs.clear();
            let path = self.shared.path.clone();
            let is_locked =
                matches!(error, FileError::Database(DatabaseError::DatabaseAlreadyOpen));
            if !is_locked || self.applied_seq.is_some() || started.elapsed() > HANDOVER_TIME {
                (self.sink)(StoreEvent::Unavailable(StoreError::Open {
                    path,
                    error: Arc::new(error),
                }));
            }
            match self.jobs.recv_timeout(REOPEN_BACKOFF) {
                Ok(job) => _ = job.caller.send(Err(StoreError::Reopening)),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    /// Opens the file, and sends the sink all its records unless the sink is up to date. Only the
    /// first load creates the file.
    fn load(&mut self) -> Result<(), FileError> {
        let path = &self.shared.path;
        let database = if self.applied_seq.is_some() {
            file::builder().open(path)?
        } else {
            // Created here so that only its owner can read the messages and password hashes in it.
            std::fs::OpenOptions::new().create(true).append(true).mode(0o600).open(path)?;
            file::builder().create(path)?
        };
        if file::last_sequence(&database)?.is_none() {
            file::write(&database, &Chunk::new(), 0)?;
            tracing::info!(?path, "created an empty store");
        }
        let snapshot = Snapshot::of(&database)?;
        let sequence = snapshot.last_sequence;
        if self.applied_seq.is_some_and(|applied_seq| sequence < applied_seq) {
            return Err(FileError::RolledBack);
        }
        if self.applied_seq != Some(sequence) {
            (self.sink)(StoreEvent::Reset);
            let mut used = 0;
            for chunk in snapshot.chunks()? {
                let chunk = chunk?;
                used += chunk
                    .iter()
                    .flat_map(|(_, change)| &change.value)
                    .map(|value| value.len() as u64)
                    .sum::<u64>();
                (self.sink)(StoreEvent::Changes(chunk));
            }
            self.space.record_load(path, used);
            self.applied_seq = Some(sequence);
        }
        drop(snapshot);
        self.set_database(Some(database));
        self.shared.is_full.store(self.space.is_full(), Ordering::Relaxed);
        (self.sink)(StoreEvent::Complete);
        (self.sink)(StoreEvent::Ready);
        Ok(())
    }

    /// Commits the waiting jobs in batches, until the store is closed or a write fails.
    fn commit_jobs(&mut self) -> Result<(), StoreError> {
        let deferred_jobs = std::mem::take(&mut self.deferred_jobs);
        self.commit_batch(deferred_jobs, false)?;
        loop {
            let is_idle = match self.jobs.recv_timeout(IDLE_TIME) {
                Ok(first_job) => {
                    let mut batch = vec![first_job];
                    batch.extend(self.jobs.try_iter().take(MAX_BATCHED_JOBS));
                    self.commit_batch(batch, true)?;
                    false
                }
                Err(RecvTimeoutError::Timeout) => true,
                Err(RecvTimeoutError::Disconnected) => return Ok(()),
            };
            if self.space.should_compact(is_idle) {
                self.compact().map_err(|error| self.report_failure(error))?;
            }
            self.space.check_for_room();
            self.shared.is_full.store(self.space.is_full(), Ordering::Relaxed);
        }
    }

    /// Commits some jobs in one transaction. The sink has their result before their callers do.
    fn commit_batch(&mut self, mut jobs: Vec<Job>, may_defer: bool) -> Result<(), StoreError> {
        if self.space.is_full() {
            for job in jobs.extract_if(.., |job| job.is_publication()) {
                _ = job.caller.send(Err(StoreError::Full));
            }
        }
        let first_sequence = self.applied_seq.unwrap_or(0) + 1;
        let changes = jobs.iter().flat_map(|job| job.changes.iter().cloned());
        let chunk: Chunk = (first_sequence..).zip(changes).collect();
        let Some(&(last_sequence, _)) = chunk.last() else { return Ok(()) };
        let result = match self
            .shared
            .with_database(|database| file::write(database, &chunk, last_sequence))
        {
            Ok(growth) => {
                self.space.record_growth(growth);
                self.applied_seq = Some(last_sequence);
                (self.sink)(StoreEvent::Changes(chunk));
                Ok(())
            }
            Err(error) => Err(self.report_failure(error)),
        };
        for job in jobs {
            // Writing a job twice does no harm, so it does not matter whether the first try landed.
            if may_defer && result.as_ref().is_err_and(StoreError::is_full) && !job.is_publication()
            {
                self.deferred_jobs.push(job);
            } else {
                _ = job.caller.send(result.clone());
            }
        }
        result
    }

    /// Gives the file's free pages back to the system, unless it is being read.
    fn compact(&mut self) -> Result<(), FileError> {
        let Ok(mut database) = self.shared.database.try_write() else { return Ok(()) };
        // A compaction that fails is not repeated until more has been deleted.
        self.space.record_compaction();
        database.as_mut().ok_or(FileError::NotOpen)?.compact(CompactionMode::Balanced)?;
        Ok(())
    }

    fn record_failure(&mut self, error: &FileError) {
        if let Some(kind) = error.full_cause() {
            self.space.record_failure(kind);
            self.shared.is_full.store(true, Ordering::Relaxed);
        }
    }

    /// Tells the sink that a write has failed, and returns the error for the callers.
    fn report_failure(&mut self, error: FileError) -> StoreError {
        self.record_failure(&error);
        let error = StoreError::FileWrite(Arc::new(error));
        let path = self.shared.path.clone();
        (self.sink)(StoreEvent::Unavailable(StoreError::InFile {
            path,
            error: Box::new(error.clone()),
        }));
        error
    }
}
