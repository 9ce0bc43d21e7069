//! A store in one redb file.
//!
//! One writer thread commits, and blocking threads read beside it.

mod backup;
mod file;
mod space;
mod writer;

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::sync::{Arc, Mutex, PoisonError, RwLock};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use redb::Database;
use tokio::sync::oneshot;
use tokio::task::spawn_blocking;

pub(super) use self::backup::BackupFile;
pub(super) use self::file::{Chunk, Snapshot};
use self::writer::{Job, Writer};
use super::error::{FileError, StoreError};
use super::interface::{EventSink, Store, StoreEvent};
use super::record::{Change, Id};
use crate::sync::lock;

const MAX_QUEUED_JOBS: usize = 65_536;

/// The broker's handle on the writer thread.
pub(super) struct EmbeddedStore {
    /// Closing the store drops the sender, which ends the thread.
    jobs: Mutex<Option<SyncSender<Job>>>,
    shared: Arc<Shared>,
    sink: EventSink,
}

/// The state that the writer shares with readers.
struct Shared {
    path: PathBuf,
    /// The writer locks this for writing only to open, close or compact the database.
    database: RwLock<Option<Database>>,
    is_full: AtomicBool,
    is_closed: AtomicBool,
}

impl Shared {
    fn with_database<T>(
        &self,
        action: impl FnOnce(&Database) -> Result<T, FileError>,
    ) -> Result<T, FileError> {
        let database = self.database.read().unwrap_or_else(PoisonError::into_inner);
        action(database.as_ref().ok_or(FileError::NotOpen)?)
    }

    fn backup(&self, path: &Path) -> Result<usize, FileError> {
        self.with_database(|database| {
            let snapshot = Snapshot::of(database)?;
            let mut backup = BackupFile::create(path)?;
            for chunk in snapshot.chunks()? {
                // In an upgrade, the next process is waiting for the file.
                if self.is_closed.load(Ordering::Relaxed) {
                    return Err(FileError::NotOpen);
                }
                backup.add(chunk?)?;
            }
            backup.finish(snapshot.last_sequence)
        })
    }
}

impl EmbeddedStore {
    /// Starts the writer thread, which opens the file.
    pub(super) fn open(path: PathBuf, sink: EventSink) -> Self {
        let (sender, jobs) = sync_channel(MAX_QUEUED_JOBS);
        let shared = Arc::new(Shared {
            path,
            database: RwLock::new(None),
            is_full: AtomicBool::new(false),
            is_closed: AtomicBool::new(false),
        });
        let writer = Writer::new(Arc::clone(&shared), sink.clone(), jobs);
        let spawned =
            std::thread::Builder::new().name("broker-store".into()).spawn(|| writer.run());
        if let Err(error) = spawned {
            sink(StoreEvent::Unavailable(StoreError::SpawnWriter(Arc::new(error))));
        }
        Self { jobs: Mutex::new(Some(sender)), shared, sink }
    }
}

/// Runs file work on a blocking thread.
pub(super) async fn run_blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, FileError> + Send + 'static,
) -> Result<T, Arc<FileError>> {
    spawn_blocking(work)
        .await
        .unwrap_or_else(|error| Err(FileError::Io(error.into())))
        .map_err(Arc::new)
}

impl Store for EmbeddedStore {
    fn commit(&self, changes: Vec<Change>) -> BoxFuture<'_, Result<(), StoreError>> {
        // A job that is not queued drops its sender, which the receiver reports.
        let (caller, receiver) = oneshot::channel();
        if let Some(jobs) = lock(&self.jobs).as_ref() {
            _ = jobs.try_send(Job { changes, caller });
        }
        Box::pin(async { receiver.await.unwrap_or(Err(StoreError::ClosedOrOverloaded)) })
    }

    fn read(&self, key: Id) -> BoxFuture<'_, Result<Option<Bytes>, StoreError>> {
        let shared = Arc::clone(&self.shared);
        let read = move || shared.with_database(|database| file::read_record(database, key));
        Box::pin(async { run_blocking(read).await.map_err(StoreError::FileRead) })
    }

    fn backup<'a>(&'a self, path: &'a Path) -> BoxFuture<'a, Result<usize, StoreError>> {
        let shared = Arc::clone(&self.shared);
        let target = path.to_owned();
        Box::pin(async move {
            let result = run_blocking(move || shared.backup(&target)).await;
            result.map_err(|error| StoreError::Backup { path: path.to_owned(), error })
        })
    }

    fn broadcast(&self, record: Bytes) {
        (self.sink)(StoreEvent::Transient(record));
    }

    fn is_full(&self) -> Option<bool> {
        Some(self.shared.is_full.load(Ordering::Relaxed))
    }

    fn close(&self) {
        self.shared.is_closed.store(true, Ordering::Relaxed);
        *lock(&self.jobs) = None;
    }
}
