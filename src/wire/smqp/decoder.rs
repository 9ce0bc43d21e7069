//! Decodes commands, replies and notifications from the front of a buffer.
//!
//! `Content-Length` delimits each part of a message, so a body may hold any bytes. Incomplete input
//! is parsed again from its start, but only once enough has arrived for parsing to get further.

use std::borrow::Cow;
use std::fmt::Write;
use std::sync::Arc;

use bytes::{Buf, BytesMut};

use super::cursor::{Cursor, ParseError};
use super::keywords::{canonical_keyword, skip_words};
use super::{Command, Event, Notification, Reply};
use crate::wire::{Charset, Frame, Framer};

/// What each line of a reply counts towards the size limit, in addition to its text.
const LINE_OVERHEAD_BYTES: usize = 32;
/// What each message or blank line after a reply counts towards the limit, in addition to its
/// bytes.
const MESSAGE_OVERHEAD_BYTES: usize = 256;

/// One line of a reply: `200-text` if more lines follow, and `200 text` if it is the last.
struct ReplyLine<'a> {
    code: u16,
    is_last: bool,
    text: &'a str,
}

impl<'a> ReplyLine<'a> {
    fn parse(line: &'a str) -> Option<Self> {
        let (code, rest) = line.split_at_checked(3)?;
        let code: u16 = code.parse().ok()?;
        if code < 100 {
            return None;
        }
        let text = if rest.is_empty() { rest } else { rest.strip_prefix([' ', '-'])? };
        Some(Self { code, is_last: !rest.starts_with('-'), text: text.trim() })
    }

    /// Returns whether this is a login challenge that only looks like a line of a reply.
    fn is_challenge(&self) -> bool {
        self.code == 200 && self.text.starts_with('+')
    }
}

/// A reply whose lines or messages are still arriving.
struct PendingReply {
    reply: Reply,
    /// This is set once the last line has been read, if messages follow it.
    is_reading_messages: bool,
    /// The bytes counted towards the size limit so far.
    size: usize,
}

/// A malformed message that is being skipped up to its final period.
struct SkippedMessage {
    /// The error to send afterwards, or `None` if the publisher expects no reply.
    reply: Option<Reply>,
}

/// A command, or the error reply for an invalid one. The connection can continue in both cases.
type ParsedCommand = Result<Command, Reply>;

/// The incremental decoder for one direction of a connection.
#[derive(Default)]
pub(crate) struct Decoder {
    max_message_bytes: usize,
    /// Parsing is not tried again until the buffer holds this many bytes.
    needed_bytes: usize,
    skipping: Option<SkippedMessage>,
    pending_reply: Option<PendingReply>,
    is_after_blank: bool,
    /// When this is set, the next successful reply is followed by messages. Nothing marks the last
    /// message, so that reply ends only where the next reply or a notification begins.
    pub expects_messages: bool,
    /// When this is set, lines are passed on without being parsed, until one ends the login.
    pub opaque: bool,
}

impl Decoder {
    pub(crate) fn new(max_message_bytes: usize) -> Self {
        Self { max_message_bytes, ..Self::default() }
    }

    /// Returns whether a message seems to have ended although its `Content-Length` asks for more.
    pub(crate) fn seems_short_of_length(&self, input: &[u8]) -> bool {
        self.needed_bytes > 0
            && self.skipping.is_none()
            && input.ends_with(b"\n")
            && input.trim_ascii_end().ends_with(b"\n.")
    }

    /// Returns whether the rest of a malformed message is still being discarded.
    pub(crate) fn is_skipping(&self) -> bool {
        self.skipping.is_some()
    }

    /// Decodes the next command, or returns `None` if more input is needed.
    ///
    /// After an outer error, the caller must send that reply and close the connection.
    pub(crate) fn decode_command(
        &mut self,
        input: &mut BytesMut,
    ) -> Result<Option<ParsedCommand>, Reply> {
        self.decode(input, Self::read_command)
    }

    /// Decodes the next event from a server, or returns `None` if more input is needed.
    ///
    /// An error says how the server broke the protocol.
    pub(crate) fn decode_event(&mut self, input: &mut BytesMut) -> Result<Option<Event>, Reply> {
        self.decode(input, Self::read_event)
    }

    /// Calls `read` until it returns a value or needs more input. What `read` has read is consumed,
    /// unless it reports that the input is incomplete.
    fn decode<T>(
        &mut self,
        input: &mut BytesMut,
        read: impl Fn(&mut Self, &mut Cursor<'_>) -> Result<Option<T>, ParseError>,
    ) -> Result<Option<T>, Reply> {
        while !input.is_empty() && input.len() >= self.needed_bytes {
            let mut cursor = Cursor {
                bytes: input,
                position: 0,
                max_message_bytes: self.max_message_bytes,
                deferred_error: None,
            };
            let result = match read(self, &mut cursor) {
                Ok(decoded) => Ok(decoded),
                Err(ParseError::Recoverable(reply) | ParseError::Fatal(reply)) => Err(reply),
                Err(ParseError::Incomplete(needed_bytes)) => {
                    self.needed_bytes = needed_bytes;
                    break;
                }
            };
            input.advance(cursor.position);
            self.needed_bytes = 0;
            if let Some(decoded) = result? {
                return Ok(Some(decoded));
            }
        }
        Ok(None)
    }

    fn read_command(
        &mut self,
        cursor: &mut Cursor<'_>,
    ) -> Result<Option<ParsedCommand>, ParseError> {
        let line = Charset::Auto.decode(cursor.read_line()?.trim_ascii());
        if line == "."
            && let Some(skipped) = self.skipping.take()
        {
            return Ok(skipped.reply.map(Err));
        }
        if self.skipping.is_some() || line.is_empty() {
            return Ok(None);
        }
        if self.opaque {
            return Ok(Some(Ok(Command::Opaque(line.replace(char::is_control, " ")))));
        }
        let command = Command::parse(&line);
        if line.split([' ', '\t']).next().is_some_and(|word| canonical_keyword(word) == "PUB") {
            return self.read_publication(command, cursor);
        }
        Ok(Some(command))
    }

    /// Reads the message after a PUB line, even if that line was invalid.
    ///
    /// A bad publication with `Guarantee: no` is dropped silently. Its publisher expects no reply,
    /// and would take an error for the reply to its next command.
    fn read_publication(
        &mut self,
        mut command: ParsedCommand,
        cursor: &mut Cursor<'_>,
    ) -> Result<Option<ParsedCommand>, ParseError> {
        let start = cursor.position;
        let message = match cursor.read_message() {
            Ok(message) => message,
            Err(ParseError::Recoverable(reply)) => {
                let mut rewound = Cursor { position: start, ..*cursor };
                let headers = rewound.read_headers(|_| false).unwrap_or_default();
                let reply =
                    if headers.flag("guarantee") == Some(false) { None } else { Some(reply) };
                self.skipping = Some(SkippedMessage { reply });
                return Ok(None);
            }
            Err(error) => return Err(error),
        };
        if cursor.deferred_error.is_none()
            && let Ok(Command::Publish(publication)) = &mut command
        {
            publication.message = message;
            return Ok(Some(command));
        }
        if !message.is_guaranteed() {
            return Ok(None);
        }
        if let Some(reason) = cursor.deferred_error {
            return Ok(Some(Err(Reply::bad_request(reason))));
        }
        Ok(Some(command))
    }

    fn read_event(&mut self, cursor: &mut Cursor<'_>) -> Result<Option<Event>, ParseError> {
        let mut line = Charset::Auto.decode(cursor.peek_line()?.0.trim_ascii());
        if line.contains('\r') {
            line = line.replace('\r', " ").into();
        }
        if let Some(pending) = &mut self.pending_reply
            && pending.is_reading_messages
        {
            if self.is_after_blank
                && (ReplyLine::parse(&line).is_some() || first_keyword(&line) == "NOTIFY")
            {
                self.is_after_blank = false;
                return Ok(self.finish_reply());
            }
            if line.is_empty() {
                cursor.read_line()?;
            } else {
                pending.reply.messages.push(cursor.read_message()?);
            }
            self.is_after_blank = line.is_empty();
            pending.size += cursor.position + MESSAGE_OVERHEAD_BYTES;
            if pending.size > self.max_message_bytes {
                return Err(cursor.too_large());
            }
            return Ok(None);
        }

        cursor.read_line()?;
        if line.is_empty() {
            return Ok(None);
        }
        let reply_line = ReplyLine::parse(&line);
        if self.opaque && reply_line.as_ref().is_none_or(ReplyLine::is_challenge) {
            return Ok(Some(self.finish_challenge(&line)));
        }
        if let Some(reply_line) = reply_line {
            return self.push_reply_line(&reply_line, cursor);
        }
        if first_keyword(&line) != "NOTIFY" {
            return Ok(Some(Event::Line(line.into_owned())));
        }
        Ok(Some(Event::Notification(read_notification(&line, cursor)?)))
    }

    /// Adds a line to the pending reply, and returns the reply if that completes it.
    fn push_reply_line(
        &mut self,
        line: &ReplyLine<'_>,
        cursor: &Cursor<'_>,
    ) -> Result<Option<Event>, ParseError> {
        let pending = self.pending_reply.get_or_insert(PendingReply {
            reply: Reply { code: line.code, lines: Vec::new(), messages: Vec::new() },
            is_reading_messages: false,
            size: 0,
        });
        pending.reply.lines.push(line.text.to_owned());
        pending.size += line.text.len() + LINE_OVERHEAD_BYTES;
        if pending.size > self.max_message_bytes || pending.reply.code != line.code {
            return Err(cursor.too_large());
        }
        if !line.is_last {
            return Ok(None);
        }
        self.opaque = false;
        let expects_messages = std::mem::take(&mut self.expects_messages);
        if expects_messages && line.code == 200 {
            pending.is_reading_messages = true;
            return Ok(None);
        }
        Ok(self.finish_reply())
    }

    fn finish_reply(&mut self) -> Option<Event> {
        self.pending_reply.take().map(|pending| Event::Reply(pending.reply))
    }

    /// Joins a login challenge to the reply lines that came before it, which belong to it.
    fn finish_challenge(&mut self, challenge: &str) -> Event {
        let mut text = String::new();
        if let Some(pending) = self.pending_reply.take() {
            for line in pending.reply.lines {
                _ = write!(text, "200-{line}\r\n");
            }
        }
        text.push_str(challenge);
        Event::Line(text)
    }
}

fn first_keyword(line: &str) -> Cow<'_, str> {
    canonical_keyword(line.split(' ').next().unwrap_or(""))
}

/// Reads the message or the headers that follow a NOTIFY line.
fn read_notification(line: &str, cursor: &mut Cursor<'_>) -> Result<Notification, ParseError> {
    let subject = skip_words(line, 1);
    if first_keyword(subject) == "MESSAGE" {
        let message = Arc::new(cursor.read_message()?);
        Ok(Notification::Message { topic: skip_words(line, 2).to_owned(), message })
    } else {
        let headers = cursor.read_headers(|_| false)?;
        Ok(Notification::Other { subject: subject.to_owned(), headers })
    }
}

/// Frames the greeting and the replies that a connection gets before it has logged in.
pub(crate) struct LoginFramer;

impl Framer for LoginFramer {
    fn frame(&mut self, line: &[u8]) -> Frame {
        match ReplyLine::parse(&Charset::Auto.decode(line)) {
            Some(reply_line) if reply_line.is_last => Frame::End,
            Some(_) => Frame::More,
            None if line.starts_with(b"SMQP/") => Frame::End,
            None if line.is_empty() => Frame::More,
            None => Frame::Invalid,
        }
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;

    use super::*;

    /// Feeds the bytes in chunks, and returns the data of each command or the code of its error.
    fn decode(bytes: &[u8], chunk: usize) -> Vec<Result<Vec<Bytes>, u16>> {
        let mut decoder = Decoder::new(1 << 20);
        let mut input = BytesMut::new();
        let mut decoded = Vec::new();
        for piece in bytes.chunks(chunk) {
            input.extend_from_slice(piece);
            while let Some(command) = decoder.decode_command(&mut input).unwrap() {
                decoded.push(match command {
                    Ok(Command::Publish(publication)) => {
                        Ok(publication.message.parts.into_iter().map(|part| part.data).collect())
                    }
                    Ok(_) => Ok(Vec::new()),
                    Err(reply) => Err(reply.code),
                });
            }
        }
        decoded
    }

    #[test]
    fn content_length_delimits_parts_however_the_bytes_arrive() {
        let publish = |kind: &str, length: &str, data: &str| {
            format!("PUB MESS /a c\r\nContent-Type: {kind}\r\n{length}\r\n\r\n{data}\r\n.\r\n\r\n")
        };
        let input = [
            publish("image/png", "Content-Length: 8", "a\r\n.\r\n\r\n"),
            publish("text/plain", "Content-Length: 5", "24.567"),
            publish("image/png", "Content-Length: 5", "24.567"),
            publish("text/plain", "Content-Length: 2", "ab\r\nmore"),
            publish("text/plain", "X-Length: 2", "ab"),
            publish("text/plain", "Content-Length: 4", "ab"),
            publish("image/png", "Bad Name: x\r\nContent-Length: 7", ".\nNOOP\n"),
            "NOOP\n".to_owned(),
        ];
        let data = |text: &'static str| Ok(vec![Bytes::from(text)]);
        for chunk in [1, 2, 7, 1000] {
            let expected = [
                data("a\r\n.\r\n\r\n"),
                data("24.567"),
                Err(400),
                Err(400),
                Err(410),
                data("ab\r\n"),
                Err(400),
                Ok(Vec::new()),
            ];
            assert_eq!(decode(input.concat().as_bytes(), chunk), expected);
        }
    }
}
