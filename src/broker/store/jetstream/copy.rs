//! Copies an embedded store into a new stream.

use std::path::Path;

use super::stream::{Outcome, Stream, description};
use crate::broker::entry::{Entry, MessageEntry};
use crate::broker::store::{Change, embedded};
use crate::config;

/// No gateway opens a stream that is described so.
const UNFINISHED: &str = "nomengate broker, being copied";
const CHUNK: usize = 1024;

/// A message keeps its id, which was its place in the old store.
fn with_id((sequence, change): (u64, Change)) -> Change {
    match change.value.as_deref().and_then(Entry::decode) {
        Some(Entry::Message(own)) => {
            Entry::Message(MessageEntry { smuid: own.smuid.or(Some(sequence)), ..own })
                .put(change.key)
        }
        _ => change,
    }
}

/// `progress` is told what is being done, how many entries are through, and of how many. Returns their number.
pub(crate) async fn copy(
    from: &Path,
    to: &config::JetStream,
    progress: impl Fn(&str, usize, usize),
) -> Outcome<usize> {
    let unreadable = |error: String| {
        format!(
            "cannot read {}: {error}\n  hint: give the `path` of a broker that no gateway has open",
            from.display()
        )
    };
    let (last, entries) =
        embedded::read_file(from).map_err(|error| unreadable(error.to_string()))?;
    let changes: Vec<Change> = entries.into_iter().map(with_id).collect();
    let stream = Stream::connect(to).await?;
    match stream.info().await? {
        None => _ = stream.configure("CREATE", UNFINISHED).await?,
        Some(info) if info["config"]["description"] == UNFINISHED => {}
        Some(_) => {
            return Err(format!(
                "the stream {} exists already\n  hint: copy before any gateway uses it, or set another `stream`",
                to.stream
            ));
        }
    }
    for (number, chunk) in changes.chunks(CHUNK).enumerate() {
        stream.write(chunk).await?;
        progress("copied", number * CHUNK + chunk.len(), changes.len());
    }
    let mut expected = changes.iter();
    let (end, mut reader) = (stream.write(&[]).await?, stream.read_after(0).await?);
    while let (sequence, change) = reader.next().await?
        && sequence < end
    {
        if change.is_some_and(|own| expected.next() != Some(&own)) {
            return Err(format!(
                "message {sequence} of the stream differs from the store\n  hint: delete the stream, and copy again"
            ));
        }
        expected
            .len()
            .is_multiple_of(CHUNK)
            .then(|| progress("verified", changes.len() - expected.len(), changes.len()));
    }
    if expected.len() > 0 {
        return Err(format!("{} entries did not arrive\n  hint: copy again", expected.len()));
    }
    stream.configure("UPDATE", &description(last)).await.map(|_| changes.len())
}
