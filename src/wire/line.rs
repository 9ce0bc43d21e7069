//! Cutting a byte stream into lines, and lines into replies.

use bytes::{Buf, Bytes, BytesMut};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LineEnds {
    /// LF, with an optional CR before it.
    Lf,
    /// Also a lone CR (RFC 2259 §3).
    CrOrLf,
}

/// Takes request lines off the front of a buffer, looking at each byte once.
#[derive(Debug)]
pub(crate) struct LineSplitter {
    ends: LineEnds,
    scanned: usize,
    after_cr: bool,
}

impl LineSplitter {
    pub(crate) fn new(ends: LineEnds) -> Self {
        Self { ends, scanned: 0, after_cr: false }
    }

    /// The next complete line, without its ending.
    pub(crate) fn next(&mut self, buffer: &mut BytesMut) -> Option<Bytes> {
        // Telnet follows a lone CR with NUL.
        if !buffer.is_empty()
            && std::mem::take(&mut self.after_cr)
            && matches!(buffer[0], b'\n' | 0)
        {
            buffer.advance(1);
        }
        let unseen = buffer.get(self.scanned..).unwrap_or_default();
        let found = match self.ends {
            LineEnds::Lf => memchr::memchr(b'\n', unseen),
            LineEnds::CrOrLf => memchr::memchr2(b'\n', b'\r', unseen),
        };
        let Some(found) = found else {
            self.scanned = buffer.len();
            return None;
        };
        let mut line = buffer.split_to(std::mem::take(&mut self.scanned) + found + 1);
        self.after_cr = line.ends_with(b"\r");
        line.truncate(without_ending(&line).len());
        Some(line.freeze())
    }

    /// What is left when the stream ends without a line ending.
    pub(crate) fn rest(&mut self, buffer: &mut BytesMut) -> Option<Bytes> {
        self.scanned = 0;
        (!buffer.is_empty()).then(|| buffer.split().freeze())
    }
}

fn without_ending(line: &[u8]) -> &[u8] {
    let line = line.strip_suffix(b"\n").unwrap_or(line);
    line.strip_suffix(b"\r").unwrap_or(line)
}

/// The complete lines of a reply, without their endings. An unfinished last line is left out.
pub(crate) fn lines(reply: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut start = 0;
    memchr::memchr_iter(b'\n', reply).map(move |end| {
        let line = &reply[start..=end];
        start = end + 1;
        without_ending(line)
    })
}

/// The length of a reply up to the end of its last complete line that passes `test`, or else 0.
/// Lines are tested from the last to the second.
pub(super) fn through_last_line(reply: &[u8], mut test: impl FnMut(&[u8]) -> bool) -> usize {
    let Some(mut end) = memchr::memrchr(b'\n', reply) else { return 0 };
    while let Some(before) = memchr::memrchr(b'\n', &reply[..end]) {
        if test(&reply[before + 1..end]) {
            return end + 1;
        }
        end = before;
    }
    0
}

/// As `split('\n')`, which is slower for the short values that most are.
pub(super) fn value_lines(value: &str) -> impl Iterator<Item = &str> {
    let mut rest = Some(value);
    std::iter::from_fn(move || {
        let text = rest?;
        let end = text.bytes().position(|byte| byte == b'\n');
        rest = end.map(|end| &text[end + 1..]);
        Some(&text[..end.unwrap_or(text.len())])
    })
}

/// What a line means for the reply it belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Frame {
    More,
    End,
    /// The reply is over, but what the server sends next cannot be known.
    EndAndClose,
    /// The line is not in this protocol.
    Garbled,
}

/// Finds where each reply on one connection ends.
pub(crate) trait Framer: Send {
    fn frame(&mut self, line: &[u8]) -> Frame;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_line_ending_gives_one_line_however_the_bytes_arrive() {
        let input = b"a\r\nb\rc\n\nd\r\0e\n";
        for chunk in 1..input.len() {
            let (mut splitter, mut buffer) = (LineSplitter::new(LineEnds::CrOrLf), BytesMut::new());
            let mut lines = Vec::new();
            for bytes in input.chunks(chunk) {
                buffer.extend_from_slice(bytes);
                lines.extend(std::iter::from_fn(|| splitter.next(&mut buffer)));
            }
            assert_eq!(lines, ["a", "b", "c", "", "d", "e"]);
        }
    }
}
