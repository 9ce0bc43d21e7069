//! Reads lines, headers and messages from bytes that may end too soon.

use bytes::Bytes;

use super::{Headers, Message, Part, Reply};
use crate::wire::Charset;

const MOST_LINE_BYTES: usize = 16 << 10;
/// More than a broker takes, since brokers add some.
const MOST_HEADERS: usize = 96;
const MOST_PARTS: usize = 64;
const CONTENT_HEADERS: [&str; 5] =
    ["content-type", "content-length", "content-encoding", "mime-version", "encryption"];

pub(super) enum Stop {
    /// At least this many bytes are needed in all.
    Short(usize),
    /// The rest of the message can be skipped, up to its period.
    Bad(Reply),
    /// There is no telling where the next unit starts.
    Fatal(Reply),
}

pub(super) struct Cursor<'a> {
    pub bytes: &'a [u8],
    pub at: usize,
    pub most: usize,
    /// What is wrong with a message that can still be read to its end, so that none of its data is taken for commands.
    pub flaw: Option<&'static str>,
}

impl<'a> Cursor<'a> {
    pub(super) fn peek(&self) -> Result<(&'a [u8], usize), Stop> {
        let rest = &self.bytes[self.at..];
        match memchr::memchr(b'\n', &rest[..rest.len().min(MOST_LINE_BYTES)]) {
            _ if self.at > self.most + MOST_LINE_BYTES => Err(self.too_large()),
            Some(end) => {
                Ok((rest[..end].strip_suffix(b"\r").unwrap_or(&rest[..end]), self.at + end + 1))
            }
            None if rest.len() >= MOST_LINE_BYTES => {
                Err(Stop::Fatal(Reply::new(413, "Entity too large: a line is too long")))
            }
            None => Err(Stop::Short(self.bytes.len() + 1)),
        }
    }

    pub(super) fn too_large(&self) -> Stop {
        Stop::Fatal(Reply::new(
            413,
            &format!("Entity too large: a message can have {} bytes", self.most),
        ))
    }

    pub(super) fn line(&mut self) -> Result<&'a [u8], Stop> {
        let (line, next) = self.peek()?;
        self.at = next;
        Ok(line)
    }

    /// Reads header lines up to a blank line, a period, or a header that `ends` them.
    pub(super) fn headers(&mut self, ends: impl Fn(&str) -> bool) -> Result<Headers, Stop> {
        let mut headers = Headers::default();
        loop {
            let (line, next) = self.peek()?;
            let line = Charset::Auto.decode(line.trim_ascii());

            let colon = line.bytes().position(|byte| byte == b':');
            match colon.map(|at| (line[..at].trim(), &line[at + 1..])) {
                _ if line.is_empty() || line == "." => return Ok(headers),
                Some((name, _)) if ends(name) => return Ok(headers),
                Some((name, _))
                    if headers.0.len() >= MOST_HEADERS
                        && !(headers.0.len() == MOST_HEADERS
                            && name.eq_ignore_ascii_case("content-length")) =>
                {
                    self.flaw = Some("too many headers")
                }
                Some((name, value)) if !line.contains('\r') && !name.contains(' ') => {
                    headers.0.push((name.to_owned(), value.trim().to_owned()))
                }
                _ => self.flaw = Some("a header is not Name: value"),
            }
            self.at = next;
        }
    }

    pub(super) fn message(&mut self) -> Result<Message, Stop> {
        let headers =
            self.headers(|name| CONTENT_HEADERS.iter().any(|own| own.eq_ignore_ascii_case(name)))?;
        let mut parts = Vec::new();
        loop {
            match self.peek()?.0.trim_ascii() {
                b"." => return self.line().map(|_| Message { headers, parts }),
                b"" => _ = self.line(),
                _ if parts.len() == MOST_PARTS => {
                    self.flaw = self.part().map(|_| Some("too many parts"))?
                }
                _ => parts.push(self.part()?),
            }
        }
    }

    fn part(&mut self) -> Result<Part, Stop> {
        let mut headers = self.headers(|_| false)?;
        let mismatch =
            || Stop::Bad(Reply::new(400, "Bad request: the data does not have its Content-Length"));
        let length = headers.get("content-length").ok_or_else(|| {
            if self.flaw.is_some() {
                mismatch()
            } else {
                Stop::Bad(Reply::new(410, "Length required"))
            }
        })?;
        let length: usize = length.parse().map_err(|_| mismatch())?;
        headers.remove("content-length");
        if length > self.most.saturating_sub(self.at.saturating_sub(MOST_LINE_BYTES)) {
            return Err(self.too_large());
        }
        if self.peek()?.0.trim_ascii().is_empty() {
            self.line()?;
        } else if length > 0 {
            return Err(mismatch());
        }
        let (start, mut end) = (self.at, self.at + length);
        self.at = Some(end).filter(|end| *end < self.bytes.len()).ok_or(Stop::Short(end + 1))?;
        let is_text = headers
            .get("content-type")
            .and_then(|own| own.get(..5))
            .is_some_and(|own| own.eq_ignore_ascii_case("text/"));
        let at_line_start = length == 0 || self.bytes[end - 1] == b'\n';
        match self.peek()? {
            (b"", next) => self.at = next,
            (b".", _) if at_line_start => {}
            // The draft's own examples declare a byte too few.
            (rest, next) if is_text && !at_line_start => (end, self.at) = (end + rest.len(), next),
            _ => return Err(mismatch()),
        }
        Ok(Part { headers, data: Bytes::copy_from_slice(&self.bytes[start..end]) })
    }
}
