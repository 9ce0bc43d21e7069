//! A store in one redb file. One thread commits all the changes that are waiting with one fsync.

use std::error::Error;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};
use tokio::sync::oneshot;

use super::{Change, Fed, Feed, Store};
use crate::broker::entry::FORMAT;
use crate::sync::lock;

/// Each value with the number of the change that wrote it.
const ENTRIES: TableDefinition<'_, u128, (u64, &[u8])> = TableDefinition::new("entries");
const META: TableDefinition<'_, &str, u64> = TableDefinition::new("meta");

const MOST_WAITING: usize = 65_536;
const MOST_IN_ONE_COMMIT: usize = 4096;
const REOPEN_PAUSE: Duration = Duration::from_millis(100);
/// The broker has every entry in memory, so redb needs to cache only its tree.
const CACHE_BYTES: usize = 8 << 20;

type Job = (Vec<Change>, oneshot::Sender<Result<(), String>>);
type Fallible<T> = Result<T, Box<dyn Error + Send + Sync>>;

pub(crate) struct Embedded {
    jobs: Mutex<Option<SyncSender<Job>>>,
    feed: Feed,
}

impl Embedded {
    pub(crate) fn open(path: PathBuf, feed: Feed) -> Self {
        let (sender, jobs) = sync_channel(MOST_WAITING);
        let writer = Writer { path, feed: feed.clone(), jobs, fed_through: None };
        if let Err(error) =
            std::thread::Builder::new().name("broker-store".into()).spawn(|| writer.run())
        {
            feed(Fed::Outage(error.to_string()));
        }
        Self { jobs: Mutex::new(Some(sender)), feed }
    }
}

impl Store for Embedded {
    fn commit(&self, changes: Vec<Change>) -> BoxFuture<'_, Result<(), String>> {
        if changes.is_empty() {
            return Box::pin(async { Ok(()) });
        }
        let (done, outcome) = oneshot::channel();
        _ = lock(&self.jobs).as_ref().map(move |jobs| jobs.try_send((changes, done)));
        Box::pin(async {
            outcome.await.unwrap_or_else(|_| Err("the store is closed or overloaded".to_owned()))
        })
    }

    fn flash(&self, entry: Bytes) {
        (self.feed)(Fed::Flash(entry));
    }

    fn close(&self) {
        lock(&self.jobs).take();
    }
}

fn builder() -> redb::Builder {
    let mut builder = Database::builder();
    // Otherwise a file that was closed cleanly is trusted, whatever has happened to it since.
    builder.set_cache_size(CACHE_BYTES).set_check_integrity_on_open(true);
    builder
}

/// The number of the last change. `None` for a file that has never been a store.
fn last_change(database: &impl ReadableDatabase) -> Fallible<Option<u64>> {
    let meta = |key| match database.begin_read()?.open_table(META) {
        Err(redb::TableError::TableDoesNotExist(_)) => Fallible::Ok(None),
        table => Ok(table?.get(key)?.map(|value| value.value())),
    };
    match meta("format")? {
        Some(format) if format != u64::from(FORMAT) => {
            Err(format!("it has format {format}, and this version reads format {FORMAT}").into())
        }
        _ => meta("sequence"),
    }
}

/// The number of the last change, and every entry. Leaves the file as it is.
pub(crate) fn read_file(path: &Path) -> Fallible<(u64, Vec<(u64, Change)>)> {
    fn read(database: &impl ReadableDatabase) -> Fallible<(u64, Vec<(u64, Change)>)> {
        Ok((last_change(database)?.ok_or("it is not a broker's store")?, read_all(database)?))
    }
    match builder().open_read_only(path) {
        // After a crash it needs a repair, which writes.
        Err(redb::DatabaseError::RepairAborted) => {
            let mut copy = tempfile::NamedTempFile::new()?;
            std::io::copy(&mut std::fs::File::open(path)?, &mut copy)?;
            read(&builder().open(copy.path())?)
        }
        database => read(&database?),
    }
}

/// Every entry, in the order in which they were written.
fn read_all(database: &impl ReadableDatabase) -> Fallible<Vec<(u64, Change)>> {
    let mut entries = Vec::new();
    for row in database.begin_read()?.open_table(ENTRIES)?.iter()? {
        let (key, value) = row?;
        let (sequence, bytes) = value.value();
        entries.push((
            sequence,
            Change { key: key.value(), value: Some(Bytes::copy_from_slice(bytes)) },
        ));
    }
    entries.sort_unstable_by_key(|(sequence, _)| *sequence);
    Ok(entries)
}

fn write(database: &Database, mut sequence: u64, changes: &[Change]) -> Fallible<u64> {
    let transaction = database.begin_write()?;
    {
        let (mut entries, mut meta) =
            (transaction.open_table(ENTRIES)?, transaction.open_table(META)?);
        for Change { key, value } in changes {
            sequence += 1;
            match value {
                Some(value) => entries.insert(key, (sequence, &value[..]))?,
                None => entries.remove(key)?,
            };
        }
        meta.insert("format", u64::from(FORMAT))?;
        meta.insert("sequence", sequence)?;
    }
    transaction.commit()?;
    Ok(sequence)
}

struct Writer {
    path: PathBuf,
    feed: Feed,
    jobs: Receiver<Job>,
    /// The last change that the broker has been fed.
    fed_through: Option<u64>,
}

impl Drop for Writer {
    fn drop(&mut self) {
        if std::thread::panicking() {
            (self.feed)(Fed::Outage(format!("{} is damaged", self.path.display())));
        }
    }
}

impl Writer {
    /// After an I/O error redb must be opened anew. The failed commit may then be there or not.
    fn run(mut self) {
        loop {
            let error = match self.load() {
                Ok((database, sequence)) if self.serve(&database, sequence) => continue,
                Ok(_) => return,
                Err(error) => format!("cannot open {}: {error}", self.path.display()),
            };
            (self.feed)(Fed::Outage(error));
            match self.jobs.recv_timeout(REOPEN_PAUSE) {
                Ok((_, done)) => _ = done.send(Err("the store cannot be opened".to_owned())),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    fn load(&mut self) -> Fallible<(Database, u64)> {
        let database = if self.fed_through.is_some() {
            builder().open(&self.path)?
        } else {
            // Created here so that only its owner can read the messages and password hashes in it.
            std::fs::OpenOptions::new().create(true).append(true).mode(0o600).open(&self.path)?;
            builder().create(&self.path)?
        };
        let sequence = last_change(&database)?.map_or_else(|| write(&database, 0, &[]), Ok)?;
        if Some(sequence) < self.fed_through {
            return Err(
                "it lacks changes that were acknowledged; restart to use it as it is".into()
            );
        }
        if self.fed_through != Some(sequence) {
            let entries = read_all(&database)?;
            (self.feed)(Fed::Reset);
            (self.feed)(Fed::Changes(entries));
            self.fed_through = Some(sequence);
        }
        (self.feed)(Fed::Ready);
        Ok((database, sequence))
    }

    /// True if it stopped for an error, and false if the store was closed.
    fn serve(&mut self, database: &Database, mut sequence: u64) -> bool {
        while let Ok(first) = self.jobs.recv() {
            let (batches, callers): (Vec<_>, Vec<_>) =
                [first].into_iter().chain(self.jobs.try_iter().take(MOST_IN_ONE_COMMIT)).unzip();
            let changes: Vec<Change> = batches.into_iter().flatten().collect();
            let outcome = write(database, sequence, &changes).map_err(|error| {
                format!("cannot write to the store: {error}. The outcome is unknown")
            });
            match &outcome {
                Ok(last) => {
                    (self.feed)(Fed::Changes((sequence + 1..).zip(changes).collect()));
                    (sequence, self.fed_through) = (*last, Some(*last));
                }
                Err(error) => (self.feed)(Fed::Outage(format!("{}: {error}", self.path.display()))),
            }
            callers.into_iter().for_each(|done| _ = done.send(outcome.clone().map(|_| ())));
            if outcome.is_err() {
                return true;
            }
        }
        false
    }
}
