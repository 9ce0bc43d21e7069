//! Takes commands, replies and notifications off the front of a buffer.
//!
//! `Content-Length` rules, so a body may hold any bytes. A unit is parsed again from its start as more
//! arrives, but never before enough has arrived to get further.

use std::sync::Arc;

use bytes::{Buf, BytesMut};

use super::cursor::{Cursor, Stop};
use super::spelling::{after, keyword};
use super::{Command, Event, Notice, Reply};
use crate::wire::{Charset, Frame, Framer};

/// The code of a reply line, whether it is the last, and its text.
fn coded(line: &str) -> Option<(u16, bool, &str)> {
    let (code, rest) = line.split_at_checked(3)?;
    let text = if rest.is_empty() { Some(rest) } else { rest.strip_prefix([' ', '-']) };
    Some((code.parse().ok().filter(|code| *code >= 100)?, !rest.starts_with('-'), text?.trim()))
}

#[derive(Default)]
pub(crate) struct Decoder {
    /// The largest message.
    most: usize,
    needed: usize,
    /// A refusal to give once the rest of a bad message has been skipped; `None` inside if it gets none.
    skipping: Option<Option<Reply>>,
    /// A reply whose lines, or whose messages, are still coming, and its size so far.
    partial: Option<(Reply, bool, usize)>,
    is_after_blank: bool,
    /// The next successful reply is followed by messages. Nothing marks the last, so that reply
    /// ends only where the next one, or a notification, begins.
    pub expects_messages: bool,
    /// Lines are passed on as they are, until one ends the login.
    pub opaque: bool,
}

/// A command, or the reply that a bad one earns. The outer error ends the connection.
type Decoded = Result<Option<Result<Command, Reply>>, Reply>;

impl Decoder {
    pub(crate) fn new(most: usize) -> Self {
        Self { most, ..Self::default() }
    }

    /// Whether a message seems to have ended although its `Content-Length` asks for more.
    pub(crate) fn seems_overlong(&self, input: &[u8]) -> bool {
        self.needed > 0
            && self.skipping.is_none()
            && input.ends_with(b"\n")
            && input.trim_ascii_end().ends_with(b"\n.")
    }

    pub(crate) fn is_mid_unit(&self) -> bool {
        self.skipping.is_some()
    }

    /// Runs `read` at the next line that is not blank, and consumes what it has read unless it is short.
    fn step<T>(
        &mut self,
        input: &mut BytesMut,
        read: impl FnOnce(&mut Self, &mut Cursor<'_>) -> Result<T, Stop>,
    ) -> Result<T, Stop> {
        if input.len() < self.needed {
            return Err(Stop::Short(self.needed));
        }
        let mut cursor = Cursor { bytes: input, at: 0, most: self.most, flaw: None };
        let outcome = read(self, &mut cursor);
        match outcome {
            Err(Stop::Short(needed)) => self.needed = needed,
            _ => (self.needed, _) = (0, input.advance(cursor.at)),
        }
        outcome
    }

    /// Steps until `read` gives a whole unit, or more input is needed.
    fn next<T>(
        &mut self,
        input: &mut BytesMut,
        read: impl Fn(&mut Self, &mut Cursor<'_>) -> Result<Option<T>, Stop>,
    ) -> Result<Option<T>, Reply> {
        while !input.is_empty() {
            match self.step(input, &read) {
                Ok(None) => {}
                Ok(found) => return Ok(found),
                Err(Stop::Short(_)) => break,
                Err(Stop::Bad(reply) | Stop::Fatal(reply)) => return Err(reply),
            }
        }
        Ok(None)
    }

    pub(crate) fn command(&mut self, input: &mut BytesMut) -> Decoded {
        self.next(input, Self::read_command)
    }

    fn read_command(
        &mut self,
        cursor: &mut Cursor<'_>,
    ) -> Result<Option<Result<Command, Reply>>, Stop> {
        let line = Charset::Auto.decode(cursor.line()?.trim_ascii());
        if self.skipping.is_some() || line.is_empty() {
            return Ok(self.skipping.take_if(|_| line == ".").flatten().map(Err));
        }
        if self.opaque {
            return Ok(Some(Ok(Command::Opaque(line.replace(char::is_control, " ")))));
        }
        let mut command = Command::parse(&line);
        if line.split([' ', '\t']).next().is_some_and(|word| keyword(word) == "PUB") {
            let start = cursor.at;
            match (cursor.message(), &mut command) {
                (Ok(message), Ok(Command::Publish(publication))) if cursor.flaw.is_none() => {
                    publication.message = message
                }
                (Ok(message), _) if !message.is_guaranteed() => return Ok(None),
                (Ok(_), _) => {
                    command = cursor.flaw.map_or(command, |why| Err(Reply::bad_request(why)))
                }
                (Err(Stop::Bad(reply)), _) => {
                    // A publisher that expects no reply would take this one for the next command's.
                    let headers =
                        Cursor { at: start, ..*cursor }.headers(|_| false).unwrap_or_default();
                    self.skipping =
                        Some(Some(reply).filter(|_| headers.flag("guarantee") != Some(false)));
                    return Ok(None);
                }
                (Err(stop), _) => return Err(stop),
            }
        }
        Ok(Some(command))
    }

    /// An error says how the server broke the protocol.
    pub(crate) fn event(&mut self, input: &mut BytesMut) -> Result<Option<Event>, Reply> {
        self.next(input, Self::read_event)
    }

    fn read_event(&mut self, cursor: &mut Cursor<'_>) -> Result<Option<Event>, Stop> {
        let line = Charset::Auto.decode(cursor.peek()?.0.trim_ascii());
        let line = if line.contains('\r') { line.replace('\r', " ").into() } else { line };
        if let Some((reply, true, size)) = &mut self.partial {
            let is_next_unit = || {
                coded(&line).is_some() || keyword(line.split(' ').next().unwrap_or("")) == "NOTIFY"
            };
            if self.is_after_blank && is_next_unit() {
                self.is_after_blank = false;
                return Ok(self.partial.take().map(|(reply, ..)| Event::Reply(reply)));
            }
            if line.is_empty() {
                cursor.line()?;
            } else {
                reply.messages.push(cursor.message()?);
            }
            self.is_after_blank = line.is_empty();
            *size += cursor.at + 256;
            return if *size > self.most { Err(cursor.too_large()) } else { Ok(None) };
        }
        cursor.line()?;
        match coded(&line) {
            _ if line.is_empty() => Ok(None),
            // A challenge may look like a line of a reply, and the lines before it go with it.
            found
                if self.opaque
                    && found.is_none_or(|(code, _, text)| code == 200 && text.starts_with('+')) =>
            {
                let before = self
                    .partial
                    .take()
                    .into_iter()
                    .flat_map(|(reply, ..)| reply.lines)
                    .map(|own| format!("200-{own}\r\n"));
                Ok(Some(Event::Line(before.chain([line.into_owned()]).collect())))
            }
            Some((code, last, text)) => {
                let empty = (Reply { code, lines: Vec::new(), messages: Vec::new() }, false, 0);
                let (reply, has_messages, size) = self.partial.get_or_insert(empty);
                reply.lines.push(text.to_owned());
                *size += text.len() + 32;
                if *size > self.most || reply.code != code {
                    return Err(cursor.too_large());
                }
                *has_messages = last && std::mem::take(&mut self.expects_messages) && code == 200;
                self.opaque &= !last;
                Ok(self
                    .partial
                    .take_if(|(_, has_messages, _)| last && !*has_messages)
                    .map(|(reply, ..)| Event::Reply(reply)))
            }
            None if keyword(line.split(' ').next().unwrap_or("")) != "NOTIFY" => {
                Ok(Some(Event::Line(line.into_owned())))
            }
            None if keyword(after(&line, 1).split(' ').next().unwrap_or("")) == "MESSAGE" => {
                Ok(Some(Event::Notice(Notice::Message {
                    message: Arc::new(cursor.message()?),
                    topic: after(&line, 2).to_owned(),
                })))
            }
            None => Ok(Some(Event::Notice(Notice::Other {
                headers: cursor.headers(|_| false)?,
                subject: after(&line, 1).to_owned(),
            }))),
        }
    }
}

/// Frames the greeting and the replies that a connection gets before it has logged in.
pub(crate) struct LoginFramer;

impl Framer for LoginFramer {
    fn frame(&mut self, line: &[u8]) -> Frame {
        match coded(&Charset::Auto.decode(line)) {
            Some((_, last, _)) => {
                if last {
                    Frame::End
                } else {
                    Frame::More
                }
            }
            None if line.starts_with(b"SMQP/") => Frame::End,
            None if line.is_empty() => Frame::More,
            None => Frame::Garbled,
        }
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;

    use super::*;

    fn decode(bytes: &[u8], chunk: usize) -> Vec<Result<Vec<Bytes>, u16>> {
        let (mut decoder, mut input, mut found) =
            (Decoder::new(1 << 20), BytesMut::new(), Vec::new());
        for piece in bytes.chunks(chunk) {
            input.extend_from_slice(piece);
            while let Some(command) = decoder.command(&mut input).unwrap() {
                found.push(match command {
                    Ok(Command::Publish(own)) => {
                        Ok(own.message.parts.into_iter().map(|part| part.data).collect())
                    }
                    Ok(_) => Ok(Vec::new()),
                    Err(reply) => Err(reply.code),
                });
            }
        }
        found
    }

    #[test]
    fn lengths_rule_however_the_bytes_arrive() {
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
