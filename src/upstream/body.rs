//! The bytes of a reply, or of the start of one.
//!
//! The bulk of a long reply waits in a temporary file, so that memory does not grow with it and the
//! connection need not wait for a slow client.

use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::spool::Spool;

/// The amount of a reply that is held in memory and processed at a time.
pub(super) const CHUNK_SIZE: usize = 128 << 10;

/// The bytes of a reply: those in the spool, if there is one, and then those in memory.
#[derive(Clone, Debug, Default)]
pub(crate) struct Body {
    /// The start of the reply. Only a request that has `may_spool` set can have one.
    pub(super) spool: Option<Arc<Spool>>,
    /// The end of the reply, or all of it if there is no spool.
    pub tail: Bytes,
}

impl From<Bytes> for Body {
    fn from(tail: Bytes) -> Self {
        Self { spool: None, tail }
    }
}

impl Body {
    pub(super) fn len(&self) -> usize {
        self.spooled_len() + self.tail.len()
    }

    fn spooled_len(&self) -> usize {
        self.spool.as_deref().map_or(0, Spool::len)
    }

    /// Splits the body into chunks of whole records. `boundary` returns the length of the whole
    /// records at the start of some bytes.
    pub(crate) fn chunks(self, boundary: fn(&[u8]) -> usize) -> Chunks {
        Chunks { body: self, boundary, offset: 0 }
    }

    async fn read_range(&self, start: usize, end: usize) -> io::Result<Bytes> {
        let spooled_len = self.spooled_len();
        let from_tail =
            self.tail.slice(start.saturating_sub(spooled_len)..end.saturating_sub(spooled_len));
        let spool = match &self.spool {
            Some(spool) if start < spooled_len => spool,
            _ => return Ok(from_tail),
        };
        // The box keeps the future of a query with a short reply small.
        let mut bytes = Box::pin(spool.read(start, end.min(spooled_len))).await?;
        bytes.extend_from_slice(&from_tail);
        Ok(bytes.freeze())
    }
}

/// Reads a body one chunk at a time.
pub(crate) struct Chunks {
    body: Body,
    boundary: fn(&[u8]) -> usize,
    offset: usize,
}

/// A piece of a body. Every chunk but the last ends where a record ends.
pub(crate) struct Chunk {
    pub bytes: Bytes,
    pub is_last: bool,
}

impl Chunks {
    /// Returns the next chunk, which exceeds [`CHUNK_SIZE`] only if one record does. This must not
    /// be called again after the last chunk.
    pub(crate) async fn next(&mut self) -> io::Result<Chunk> {
        let start = self.offset;
        let length = self.body.len();
        let mut size = CHUNK_SIZE;
        loop {
            let end = length.min(start + size);
            let bytes = self.body.read_range(start, end).await?;
            let whole_len = if end == length { bytes.len() } else { (self.boundary)(&bytes) };
            if whole_len > 0 || end == length {
                self.offset += whole_len;
                return Ok(Chunk {
                    bytes: bytes.slice(..whole_len),
                    is_last: self.offset == length,
                });
            }
            size *= 2;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn chunks_are_whole_records_that_add_up_to_the_reply_wherever_the_file_ends() {
        let mut rng = fastrand::Rng::with_seed(3);
        for _ in 0..20 {
            let mut reply = vec![b'x'; rng.usize(..8 * CHUNK_SIZE) + 1];
            for _ in 0..rng.usize(..12) {
                *rng.choice(&mut reply).unwrap() = b'\n';
            }
            let (head, tail) = reply.split_at(rng.usize(..=reply.len()));
            let mut spool = Spool::default();
            for chunk in head.chunks(CHUNK_SIZE) {
                let append = spool.start_append(chunk.to_vec()).unwrap();
                spool.finish_append(append.await.unwrap().unwrap());
            }
            let body = Body { spool: Some(spool.into()), tail: tail.to_vec().into() };
            let boundary =
                |bytes: &[u8]| memchr::memrchr(b'\n', bytes).map_or(0, |newline| newline + 1);
            let mut chunks = body.chunks(boundary);
            let mut joined = Vec::new();
            loop {
                let chunk = chunks.next().await.unwrap();
                joined.extend_from_slice(&chunk.bytes);
                if chunk.is_last {
                    break;
                }
                assert!(chunk.bytes.ends_with(b"\n"));
            }
            assert!(joined == reply);
        }
    }
}
