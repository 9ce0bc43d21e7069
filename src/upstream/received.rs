//! A reply, or the start of one. The bulk of a long one waits in a temporary file, so that memory
//! does not grow with it and the connection need not wait for a slow client.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};

/// How much of a reply is held and worked on at a time.
pub(super) const PART: usize = 128 << 10;

#[derive(Clone, Debug, Default)]
pub(crate) struct Received {
    /// What comes before `rest`. Only for a request that `may_spool`.
    pub(super) spool: Option<Arc<Spool>>,
    pub rest: Bytes,
}

/// A file that has no name, and is gone when it is dropped.
#[derive(Debug)]
pub(super) struct Spool {
    file: File,
    length: usize,
}

impl Spool {
    pub(super) fn new() -> io::Result<Self> {
        Ok(Self { file: tempfile::tempfile()?, length: 0 })
    }

    pub(super) fn len(&self) -> usize {
        self.length
    }

    /// Takes all of the bytes or none.
    pub(super) fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(bytes, self.length as u64)?;
        self.length += bytes.len();
        Ok(())
    }
}

impl From<Bytes> for Received {
    fn from(rest: Bytes) -> Self {
        Self { spool: None, rest }
    }
}

impl Received {
    pub(super) fn len(&self) -> usize {
        self.spooled() + self.rest.len()
    }

    fn spooled(&self) -> usize {
        self.spool.as_deref().map_or(0, Spool::len)
    }

    /// `cut` gives the length of the whole records at the start of some bytes.
    pub(crate) fn parts(self, cut: fn(&[u8]) -> usize) -> Parts {
        Parts { received: self, cut, taken: 0 }
    }

    fn read(&self, start: usize, end: usize) -> io::Result<Bytes> {
        let spooled = self.spooled();
        let rest = self.rest.slice(start.saturating_sub(spooled)..end.saturating_sub(spooled));
        let Some(spool) = self.spool.as_ref().filter(|_| start < spooled) else { return Ok(rest) };
        let mut bytes = BytesMut::zeroed(end.min(spooled) - start);
        spool.file.read_exact_at(&mut bytes, start as u64)?;
        bytes.extend_from_slice(&rest);
        Ok(bytes.freeze())
    }
}

pub(crate) struct Parts {
    received: Received,
    cut: fn(&[u8]) -> usize,
    taken: usize,
}

pub(crate) struct Part {
    pub bytes: Bytes,
    pub is_last: bool,
}

impl Parts {
    /// Not to be called again after the last.
    pub(crate) fn next(&mut self) -> io::Result<Part> {
        let (start, length) = (self.taken, self.received.len());
        if length <= PART && self.received.spool.is_none() {
            return Ok(Part { bytes: std::mem::take(&mut self.received.rest), is_last: true });
        }
        let mut size = PART;
        loop {
            let end = length.min(start + size);
            let bytes = self.received.read(start, end)?;
            let whole = if end == length { bytes.len() } else { (self.cut)(&bytes) };
            if whole > 0 || end == length {
                self.taken += whole;
                return Ok(Part { bytes: bytes.slice(..whole), is_last: self.taken == length });
            }
            size *= 2;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_are_whole_records_that_add_up_to_the_reply_wherever_the_file_ends() {
        let mut rng = fastrand::Rng::with_seed(3);
        for _ in 0..20 {
            let mut reply = vec![b'x'; rng.usize(..8 * PART) + 1];
            (0..rng.usize(..12)).for_each(|_| *rng.choice(&mut reply).unwrap() = b'\n');
            let (head, rest) = reply.split_at(rng.usize(..=reply.len()));
            let mut spool = Spool::new().unwrap();
            head.chunks(PART).for_each(|chunk| spool.append(chunk).unwrap());
            let received = Received { spool: Some(spool.into()), rest: rest.to_vec().into() };
            let cut = |bytes: &[u8]| memchr::memrchr(b'\n', bytes).map_or(0, |at| at + 1);
            let (mut parts, mut joined) = (received.parts(cut), Vec::new());
            loop {
                let part = parts.next().unwrap();
                joined.extend_from_slice(&part.bytes);
                if part.is_last {
                    break;
                }
                assert!(part.bytes.ends_with(b"\n"));
            }
            assert!(joined == reply);
        }
    }
}
