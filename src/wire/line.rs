//! Splits a byte stream into lines, and groups lines into replies.
//!
//! [`LineSplitter`] reads clients' requests. Each protocol's [`Framer`] finds the end of an
//! upstream's reply.

use bytes::{Buf, Bytes, BytesMut};

/// The byte sequences that end a line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LineEndings {
    /// A line ends at LF, with an optional CR before it.
    Lf,
    /// A lone CR also ends a line (RFC 2259 §3).
    CrOrLf,
}

/// Takes request lines off the front of a buffer, looking at each byte once.
#[derive(Debug)]
pub(crate) struct LineSplitter {
    endings: LineEndings,
    /// This many bytes at the front of the buffer are known to hold no line ending.
    scanned: usize,
    /// The previous line ended at a CR, so an LF or NUL that comes next is part of its ending.
    after_cr: bool,
}

impl LineSplitter {
    pub(crate) fn new(endings: LineEndings) -> Self {
        Self { endings, scanned: 0, after_cr: false }
    }

    /// Takes the next complete line from the buffer, and returns it without its ending.
    pub(crate) fn next_line(&mut self, buffer: &mut BytesMut) -> Option<Bytes> {
        // Telnet follows a lone CR with NUL.
        if !buffer.is_empty()
            && std::mem::take(&mut self.after_cr)
            && matches!(buffer[0], b'\n' | 0)
        {
            buffer.advance(1);
        }
        let unscanned = buffer.get(self.scanned..).unwrap_or_default();
        let found = match self.endings {
            LineEndings::Lf => memchr::memchr(b'\n', unscanned),
            LineEndings::CrOrLf => memchr::memchr2(b'\n', b'\r', unscanned),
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

    /// Takes what is left in the buffer when the stream ends without a line ending.
    pub(crate) fn take_remainder(&mut self, buffer: &mut BytesMut) -> Option<Bytes> {
        self.scanned = 0;
        if buffer.is_empty() { None } else { Some(buffer.split().freeze()) }
    }
}

fn without_ending(line: &[u8]) -> &[u8] {
    let line = line.strip_suffix(b"\n").unwrap_or(line);
    line.strip_suffix(b"\r").unwrap_or(line)
}

/// Returns the complete lines of a reply, without their endings. An unfinished last line is left
/// out.
pub(crate) fn lines(reply: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut start = 0;
    memchr::memchr_iter(b'\n', reply).map(move |end| {
        let line = &reply[start..=end];
        start = end + 1;
        without_ending(line)
    })
}

/// Returns the length of a reply up to the end of its last complete line that passes `test`, or 0
/// if none does.
///
/// Lines are tested backwards, and the first line is never tested.
pub(super) fn len_through_last_line(reply: &[u8], mut test: impl FnMut(&[u8]) -> bool) -> usize {
    let Some(mut end) = memchr::memrchr(b'\n', reply) else { return 0 };
    while let Some(previous_end) = memchr::memrchr(b'\n', &reply[..end]) {
        if test(&reply[previous_end + 1..end]) {
            return end + 1;
        }
        end = previous_end;
    }
    0
}

/// Does the same as `split('\n')`, which is slower on short values, and most values are short.
pub(super) fn value_lines(value: &str) -> impl Iterator<Item = &str> {
    let mut rest = Some(value);
    std::iter::from_fn(move || {
        let text = rest?;
        let end = text.bytes().position(|byte| byte == b'\n');
        rest = end.map(|end| &text[end + 1..]);
        Some(&text[..end.unwrap_or(text.len())])
    })
}

/// What one line means for the reply that it belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Frame {
    /// The reply continues after this line.
    More,
    /// This line ends the reply, and the connection can be reused.
    End,
    /// This line ends the reply, but what the server sends next cannot be known, so the connection
    /// must be closed.
    EndAndClose,
    /// This line ends a reply that may be a copy of the previous one. It is a copy if the next line
    /// is a goodbye, and otherwise it is the real reply.
    EndUnlessGoodbyeFollows,
    /// The server is ending the connection, and what has arrived of this reply is worthless.
    Goodbye,
    /// The line is not valid in this protocol.
    Invalid,
}

/// Finds where each reply on one connection ends.
pub(crate) trait Framer: Send {
    /// Classifies the next line, which is given without its ending.
    fn frame(&mut self, line: &[u8]) -> Frame;

    /// Tells the framer of whole requests, in the order in which they are sent.
    fn record_sent(&mut self, _requests: &[u8]) {}

    /// Reports whether [`Self::frame`] would call the line a [`Frame::Goodbye`].
    fn is_goodbye(&self, _line: &[u8]) -> bool {
        false
    }

    /// Returns a harmless request, which makes the server send the next line after
    /// [`Frame::EndUnlessGoodbyeFollows`] if no other request is waiting.
    fn ping(&self) -> &'static str {
        ""
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_line_ending_gives_one_line_however_the_bytes_arrive() {
        let input = b"a\r\nb\rc\n\nd\r\0e\n";
        for chunk in 1..input.len() {
            let mut splitter = LineSplitter::new(LineEndings::CrOrLf);
            let mut buffer = BytesMut::new();
            let mut lines = Vec::new();
            for bytes in input.chunks(chunk) {
                buffer.extend_from_slice(bytes);
                while let Some(line) = splitter.next_line(&mut buffer) {
                    lines.push(line);
                }
            }
            assert_eq!(lines, ["a", "b", "c", "", "d", "e"]);
        }
    }
}
