//! Copies an embedded store, or a backup, into a new stream.
//!
//! The stream is marked as unfinished until every record has been read back, so no gateway uses a
//! partial copy, and an interrupted copy can be run again.

use std::path::{Path, PathBuf};

use super::stream::{Stream, new_description};
use crate::broker::store::embedded::{Chunk, Snapshot};
use crate::broker::store::error::{FileError, JetStreamError};
use crate::broker::store::record::{Change, StoreRecord};
use crate::config;

/// No gateway opens a stream that has this description.
const UNFINISHED_DESCRIPTION: &str = "nomengate broker, being copied";

/// Why a store could not be copied.
#[derive(Debug, thiserror::Error)]
pub(crate) enum CopyError {
    /// The embedded store could not be read.
    #[error(
        "cannot read {}: {error}\n  hint: give the `path` of a broker that no gateway has open",
        path.display()
    )]
    Read { path: PathBuf, error: FileError },
    /// The stream exists, and is not an unfinished copy.
    #[error(
        "the stream {stream} exists already\n  hint: set another `stream`, or stop the gateways and delete it with `nats stream rm {stream}`"
    )]
    StreamExists { stream: String },
    /// A message that was read back is not the one that was written.
    #[error(
        "message {sequence} of the stream differs from the store\n  hint: delete the stream, and copy again"
    )]
    Mismatch { sequence: u64 },
    /// The stream ended before all records had been read back.
    #[error("{count} entries did not arrive\n  hint: copy again")]
    Missing { count: usize },
    /// A request to JetStream failed.
    #[error(transparent)]
    JetStream(#[from] JetStreamError),
}

/// Writes a message's id into its record, since the id was its sequence number in the old store.
/// Other records are returned as they are.
fn pin_smuid(sequence: u64, change: Change) -> Change {
    match change.value.as_deref().and_then(StoreRecord::decode) {
        Some(StoreRecord::Message(mut record)) => {
            record.smuid = record.smuid.or(Some(sequence));
            StoreRecord::Message(record).put(change.key)
        }
        _ => change,
    }
}

fn pin_smuids(chunk: Chunk) -> Vec<Change> {
    chunk.into_iter().map(|(sequence, change)| pin_smuid(sequence, change)).collect()
}

/// Copies the embedded store at `path`, verifies the copy, and returns the number of records.
///
/// `progress` is called with the name of the stage, the number of records done, and their total.
pub(crate) async fn copy_to_jetstream(
    path: &Path,
    config: &config::JetStream,
    progress: impl Fn(&str, usize, usize),
) -> Result<usize, CopyError> {
    let read_error = |error| CopyError::Read { path: path.to_owned(), error };
    let snapshot = Snapshot::open(path).map_err(read_error)?;
    let total = snapshot.len;
    let stream = Stream::connect(config).await?;
    match stream.info().await? {
        None => _ = stream.configure("CREATE", UNFINISHED_DESCRIPTION).await?,
        Some(info) if info["config"]["description"] == UNFINISHED_DESCRIPTION => {}
        Some(_) => return Err(CopyError::StreamExists { stream: config.stream.clone() }),
    }
    let mut copied = 0;
    for chunk in snapshot.chunks().map_err(read_error)? {
        let changes = pin_smuids(chunk.map_err(read_error)?);
        stream.write(&changes).await?;
        copied += changes.len();
        progress("copied", copied, total);
    }

    let chunks = snapshot.chunks().map_err(read_error)?;
    let end_sequence = stream.write_heartbeat().await?;
    let mut reader = stream.read_after(0).await?;
    let mut verified = 0;
    for chunk in chunks {
        for expected in pin_smuids(chunk.map_err(read_error)?) {
            match reader.next().await? {
                (_, Some(change)) if change == expected => verified += 1,
                (sequence, _) if sequence >= end_sequence => {
                    return Err(CopyError::Missing { count: total - verified });
                }
                (sequence, _) => return Err(CopyError::Mismatch { sequence }),
            }
        }
        progress("verified", verified, total);
    }
    if let (sequence, Some(_)) = reader.next().await? {
        return Err(CopyError::Mismatch { sequence });
    }
    stream.configure("UPDATE", &new_description(Some(snapshot.last_sequence))).await?;
    Ok(total)
}
