//! Copies the stream into a file while gateways go on writing to it.

use std::path::Path;

use super::stream::Stream;
use crate::broker::store::embedded::{BackupFile, Chunk, run_blocking};
use crate::broker::store::error::StoreError;

const CHUNK_RECORDS: usize = 64;
/// A backup fails if records are replaced before they are read in this many rounds running.
const MAX_ROUNDS: usize = 1000;

/// Writes a backup, and returns its number of records. `offset` is that of the stream.
///
/// The copy is consistent once a heartbeat has been read with nothing skipped since it was written.
pub(super) async fn write(stream: &Stream, offset: u64, path: &Path) -> Result<usize, StoreError> {
    let file_error = |error| StoreError::Backup { path: path.to_owned(), error };
    let target = path.to_owned();
    let mut file = run_blocking(move || BackupFile::create(&target)).await.map_err(file_error)?;
    let mut reader = stream.read_after(0).await?;
    let mut heartbeat = stream.write_heartbeat().await?;
    let mut has_skipped = false;
    let mut rounds = 0;
    let mut chunk = Chunk::new();
    let last_sequence = loop {
        let (sequence, change) = reader.next().await?;
        has_skipped |= reader.has_just_skipped;
        chunk.extend(change.map(|change| (sequence + offset, change)));
        if sequence >= heartbeat {
            if !has_skipped {
                break sequence + offset;
            }
            rounds += 1;
            if rounds == MAX_ROUNDS {
                return Err(StoreError::CatchingUp);
            }
            has_skipped = false;
            heartbeat = stream.write_heartbeat().await?;
        }
        if chunk.len() >= CHUNK_RECORDS {
            let full_chunk = std::mem::take(&mut chunk);
            file = run_blocking(move || file.add(full_chunk).map(|()| file))
                .await
                .map_err(file_error)?;
        }
    };
    run_blocking(move || file.add(chunk).and_then(|()| file.finish(last_sequence)))
        .await
        .map_err(file_error)
}
