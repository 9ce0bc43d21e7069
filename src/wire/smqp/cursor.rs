//! Reads lines, headers and messages from a buffer that may hold only the start of them.
//!
//! The cursor never consumes the buffer, so the decoder can start again when more has arrived.

use bytes::Bytes;

use super::{Headers, Message, Part, Reply};
use crate::wire::Charset;

const MAX_LINE_BYTES: usize = 16 << 10;
/// This limit on headers is higher than what a broker accepts from a publisher, because brokers add
/// headers.
const MAX_HEADERS: usize = 96;
const MAX_PARTS: usize = 64;
/// Any of these headers ends the headers of the message and starts its first part.
const CONTENT_HEADERS: [&str; 5] =
    ["content-type", "content-length", "content-encoding", "mime-version", "encryption"];

/// Why a command, reply or notification could not be read.
pub(super) enum ParseError {
    /// The buffer must hold at least this many bytes in all before parsing can get further.
    Incomplete(usize),
    /// The message is malformed, but the rest of it can be skipped up to its final period.
    Recoverable(Reply),
    /// The framing is lost, so the connection must be closed.
    Fatal(Reply),
}

/// A read position in the input buffer.
pub(super) struct Cursor<'a> {
    pub bytes: &'a [u8],
    pub position: usize,
    pub max_message_bytes: usize,
    /// What is wrong with a message whose framing is intact. Such a message is read to its end
    /// before it is rejected, so that none of its data is mistaken for commands.
    pub deferred_error: Option<&'static str>,
}

impl<'a> Cursor<'a> {
    /// Returns the next line without its line ending, and the position of the line after it.
    pub(super) fn peek_line(&self) -> Result<(&'a [u8], usize), ParseError> {
        if self.position > self.max_message_bytes + MAX_LINE_BYTES {
            return Err(self.too_large());
        }
        let rest = &self.bytes[self.position..];
        match memchr::memchr(b'\n', &rest[..rest.len().min(MAX_LINE_BYTES)]) {
            Some(end) => {
                let line = &rest[..end];
                Ok((line.strip_suffix(b"\r").unwrap_or(line), self.position + end + 1))
            }
            None if rest.len() >= MAX_LINE_BYTES => {
                Err(ParseError::Fatal(Reply::new(413, "Entity too large: a line is too long")))
            }
            None => Err(ParseError::Incomplete(self.bytes.len() + 1)),
        }
    }

    /// Builds the error for input that exceeds the size limit.
    pub(super) fn too_large(&self) -> ParseError {
        ParseError::Fatal(Reply::new(
            413,
            &format!("Entity too large: a message can have {} bytes", self.max_message_bytes),
        ))
    }

    pub(super) fn read_line(&mut self) -> Result<&'a [u8], ParseError> {
        let (line, next) = self.peek_line()?;
        self.position = next;
        Ok(line)
    }

    /// Reads headers, and stops before a blank line, a period, or a header whose name satisfies
    /// `stop_at`.
    pub(super) fn read_headers(
        &mut self,
        stop_at: impl Fn(&str) -> bool,
    ) -> Result<Headers, ParseError> {
        let mut headers = Headers::default();
        loop {
            let (line, next) = self.peek_line()?;
            let line = Charset::Auto.decode(line.trim_ascii());
            if line.is_empty() || line == "." {
                return Ok(headers);
            }
            let colon = line.bytes().position(|byte| byte == b':');
            match colon.map(|colon| (line[..colon].trim(), &line[colon + 1..])) {
                Some((name, _)) if stop_at(name) => return Ok(headers),
                Some((name, _)) if !has_room_for(&headers, name) => {
                    self.deferred_error = Some("too many headers")
                }
                Some((name, value)) if !line.contains('\r') && !name.contains(' ') => {
                    headers.0.push((name.to_owned(), value.trim().to_owned()))
                }
                _ => self.deferred_error = Some("a header is not Name: value"),
            }
            self.position = next;
        }
    }

    /// Reads a message, including the line with its final period.
    pub(super) fn read_message(&mut self) -> Result<Message, ParseError> {
        let headers = self.read_headers(|name| {
            CONTENT_HEADERS.iter().any(|header| header.eq_ignore_ascii_case(name))
        })?;
        let mut parts = Vec::new();
        loop {
            let (line, next) = self.peek_line()?;
            match line.trim_ascii() {
                b"." => {
                    self.position = next;
                    return Ok(Message { headers, parts });
                }
                b"" => self.position = next,
                _ if parts.len() == MAX_PARTS => {
                    self.read_part()?;
                    self.deferred_error = Some("too many parts");
                }
                _ => parts.push(self.read_part()?),
            }
        }
    }

    fn read_part(&mut self) -> Result<Part, ParseError> {
        let mut headers = self.read_headers(|_| false)?;
        let length: usize = match headers.get("content-length") {
            Some(length) => length.parse().map_err(|_| length_mismatch())?,
            None if self.deferred_error.is_some() => return Err(length_mismatch()),
            None => return Err(ParseError::Recoverable(Reply::new(410, "Length required"))),
        };
        headers.remove("content-length");
        let used = self.position.saturating_sub(MAX_LINE_BYTES);
        if length > self.max_message_bytes.saturating_sub(used) {
            return Err(self.too_large());
        }
        if self.peek_line()?.0.trim_ascii().is_empty() {
            self.read_line()?;
        } else if length > 0 {
            return Err(length_mismatch());
        }

        let start = self.position;
        let mut end = start + length;
        if end >= self.bytes.len() {
            return Err(ParseError::Incomplete(end + 1));
        }
        self.position = end;
        let is_text = headers
            .get("content-type")
            .and_then(|media_type| media_type.get(..5))
            .is_some_and(|prefix| prefix.eq_ignore_ascii_case("text/"));
        let at_line_start = length == 0 || self.bytes[end - 1] == b'\n';
        match self.peek_line()? {
            (b"", next) => self.position = next,
            (b".", _) if at_line_start => {}
            // The draft's examples declare a byte too few, so text runs to the end of its line.
            (rest, next) if is_text && !at_line_start => {
                end += rest.len();
                self.position = next;
            }
            _ => return Err(length_mismatch()),
        }
        Ok(Part { headers, data: Bytes::copy_from_slice(&self.bytes[start..end]) })
    }
}

/// Returns whether another header fits. `Content-Length` may exceed the limit by one, because it
/// is removed again once the part has been read.
fn has_room_for(headers: &Headers, name: &str) -> bool {
    let count = headers.0.len();
    count < MAX_HEADERS || (count == MAX_HEADERS && name.eq_ignore_ascii_case("content-length"))
}

fn length_mismatch() -> ParseError {
    let reply = Reply::new(400, "Bad request: the data does not have its Content-Length");
    ParseError::Recoverable(reply)
}
