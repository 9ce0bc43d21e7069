//! The layout of a store's redb file, and the functions that read and write one.

use std::collections::BTreeMap;
use std::path::Path;

use bytes::Bytes;
use redb::{
    Database, ReadOnlyTable, ReadableDatabase, ReadableTable, ReadableTableMetadata,
    TableDefinition,
};

use crate::broker::store::error::FileError;
use crate::broker::store::record::{Change, FORMAT, Id, is_ack};

/// Maps each key to the sequence number of the change that wrote it, and the encoded record.
const RECORDS: TableDefinition<'_, u128, (u64, &[u8])> = TableDefinition::new("entries");
/// Holds the `format` of the file, and the `sequence` number of the last change. A backup also has
/// the key `backup`, until it is first written to.
const META: TableDefinition<'_, &str, u64> = TableDefinition::new("meta");

/// The system caches the file too, so redb needs to keep little more than its tree.
const CACHE_BYTES: usize = 8 << 20;
/// A chunk of records ends at either of these limits.
const CHUNK_RECORDS: usize = 1024;
const CHUNK_BYTES: usize = 4 << 20;

/// Some changes, each with its sequence number.
pub(crate) type Chunk = Vec<(u64, Change)>;

pub(super) fn builder() -> redb::Builder {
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
pub(super) fn last_sequence(database: &impl ReadableDatabase) -> Result<Option<u64>, FileError> {
    if let Some(found) = read_meta(database, "format")?
        && found != u64::from(FORMAT)
    {
        return Err(FileError::WrongFormat { found });
    }
    read_meta(database, "sequence")
}

pub(super) fn mark_as_backup(database: &Database) -> Result<(), FileError> {
    let transaction = database.begin_write()?;
    transaction.open_table(META)?.insert("backup", 1)?;
    Ok(transaction.commit()?)
}

pub(super) fn read_record(database: &Database, key: Id) -> Result<Option<Bytes>, FileError> {
    let table = database.begin_read()?.open_table(RECORDS)?;
    Ok(table.get(key)?.map(|row| Bytes::copy_from_slice(row.value().1)))
}

/// Commits changes in one transaction, and makes `last_sequence` the number of the file's last change.
/// Returns how much the size of the records grew.
pub(super) fn write(
    database: &Database,
    changes: &Chunk,
    last_sequence: u64,
) -> Result<i64, FileError> {
    let mut growth = 0;
    let transaction = database.begin_write()?;
    {
        let mut records = transaction.open_table(RECORDS)?;
        let mut meta = transaction.open_table(META)?;
        for (sequence, Change { key, value, .. }) in changes {
            let previous = match value {
                Some(value) => records.insert(key, (*sequence, &value[..]))?,
                None => records.remove(key)?,
            };
            growth += value.as_ref().map_or(0, |value| value.len() as i64);
            growth -= previous.map_or(0, |row| row.value().1.len() as i64);
        }
        meta.insert("format", u64::from(FORMAT))?;
        meta.remove("backup")?;
        meta.insert("sequence", last_sequence)?;
    }
    transaction.commit()?;
    Ok(growth)
}

/// The records of a file as they were at one moment.
pub(crate) struct Snapshot {
    table: ReadOnlyTable<u128, (u64, &'static [u8])>,
    /// The sequence number of the last change, which may have been a deletion.
    pub last_sequence: u64,
    pub len: usize,
    /// The database closes when it is dropped, so a snapshot that opened it keeps it.
    _database: Option<Box<dyn Send>>,
}

impl Snapshot {
    pub(super) fn of(database: &impl ReadableDatabase) -> Result<Self, FileError> {
        last_sequence(database)?.ok_or(FileError::NotAStore)?;
        let transaction = database.begin_read()?;
        let meta = transaction.open_table(META)?;
        let table = transaction.open_table(RECORDS)?;
        let mut last_sequence = meta.get("sequence")?.map_or(0, |sequence| sequence.value());
        // A backup may be restored more than once. Ids that follow the clock repeat none that the
        // original or an earlier restore gave out, since no store makes a change each microsecond.
        if meta.get("backup")?.is_some() {
            last_sequence =
                last_sequence.max(jiff::Timestamp::now().as_microsecond().unsigned_abs());
        }
        Ok(Self {
            last_sequence,
            len: table.len()?.try_into().unwrap_or(usize::MAX),
            table,
            _database: None,
        })
    }

    /// Opens a store that no broker has open, without modifying its file.
    pub(crate) fn open(path: &Path) -> Result<Self, FileError> {
        match builder().open_read_only(path) {
            Ok(database) => Ok(Self::of(&database)?.owning(database)),
            // After a crash the file needs a repair. That writes, so it is done on a copy.
            Err(redb::DatabaseError::RepairAborted) => {
                let mut copy = tempfile::NamedTempFile::new()?;
                std::io::copy(&mut std::fs::File::open(path)?, &mut copy)?;
                let database = builder().open(copy.path())?;
                Ok(Self::of(&database)?.owning(database))
            }
            Err(error) => Err(error.into()),
        }
    }

    fn owning(self, database: impl Send + 'static) -> Self {
        Self { _database: Some(Box::new(database)), ..self }
    }

    /// Returns the records in chunks, in the order in which they were written. Acknowledgements are
    /// the exception: their order does not matter, so they come last and need no sorting.
    pub(crate) fn chunks(
        &self,
    ) -> Result<impl Iterator<Item = Result<Chunk, FileError>>, FileError> {
        // The keys are sorted in buckets, which are freed one by one as the mirror grows.
        let mut buckets: BTreeMap<u64, Vec<(u16, [u8; 16])>> = BTreeMap::new();
        for row in self.table.iter()? {
            let (key, value) = row?;
            let (sequence, bytes) = value.value();
            if !is_ack(bytes) {
                let entry = (sequence as u16, key.value().to_be_bytes());
                buckets.entry(sequence >> u16::BITS).or_default().push(entry);
            }
        }
        let keys = buckets.into_values().flat_map(|mut bucket| {
            bucket.sort_unstable();
            bucket.into_iter().map(|(_, key)| Id::from_be_bytes(key))
        });
        let ordered =
            keys.map(|key| Ok(self.table.get(key)?.map(|row| to_change(key, row.value()))));
        let acks = self.table.iter()?.map(|row| {
            let (key, value) = row?;
            Ok(is_ack(value.value().1).then(|| to_change(key.value(), value.value())))
        });
        let mut records = ordered.chain(acks).filter_map(Result::transpose);
        Ok(std::iter::from_fn(move || take_chunk(&mut records).transpose()))
    }
}

fn to_change(key: Id, (sequence, bytes): (u64, &[u8])) -> (u64, Change) {
    (sequence, Change::new(key, Some(Bytes::copy_from_slice(bytes))))
}

fn take_chunk(
    records: &mut impl Iterator<Item = Result<(u64, Change), FileError>>,
) -> Result<Option<Chunk>, FileError> {
    let mut chunk = Chunk::new();
    let mut bytes = 0;
    while chunk.len() < CHUNK_RECORDS
        && bytes < CHUNK_BYTES
        && let Some((sequence, change)) = records.next().transpose()?
    {
        bytes += change.value.as_ref().map_or(0, Bytes::len);
        chunk.push((sequence, change));
    }
    Ok(if chunk.is_empty() { None } else { Some(chunk) })
}
