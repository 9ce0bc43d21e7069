//! What a server sends: the greeting, replies and notifications.

use std::fmt;
use std::io::Write;
use std::sync::Arc;

use super::keywords::canonical_keyword;
use super::values::parse_keywords;
use super::{Headers, Message, format_keywords};
use crate::ir::text::one_line;
use crate::ir::{Fault, Topic, TopicError};
use crate::wire::snqp::ReplyWriter;

/// Formats the line that a server sends when a client connects (§4).
pub(crate) fn greeting(ready: bool, name: &str) -> String {
    let status = if ready { "Ready" } else { "Not Available" };
    format!("SMQP/1.0 {status}. {name}\r\n")
}

/// Formats the `Partial:` line that starts a listing from which an upstream is missing. The line
/// carries SNQP's code for the fault.
pub(crate) fn partial_line(fault: &Fault) -> String {
    format!("Partial: {} {fault}", ReplyWriter::fault_code(fault.kind))
}

/// Anything that a client can receive from a server.
pub(crate) enum Event {
    Reply(Reply),
    Notification(Notification),
    /// The greeting, or a line in the exchange of a login method other than CLEAR.
    Line(String),
}

/// The server's response to a command.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Reply {
    pub code: u16,
    /// The text of each line. The first is the status in words, and the rest are data.
    pub lines: Vec<String>,
    /// The messages that follow the reply to GET MESSAGE. Other replies have none.
    pub messages: Vec<Message>,
}

impl Reply {
    pub(crate) fn new(code: u16, text: &str) -> Self {
        Self { code, lines: vec![one_line(text)], messages: Vec::new() }
    }

    pub(crate) fn bad_request(reason: &str) -> Self {
        Self::new(400, &format!("Bad request: {reason}"))
    }

    pub(crate) fn ok() -> Self {
        Self::new(200, "OK")
    }

    /// Builds a successful reply with one line for each item.
    pub(crate) fn listing<T: ToString>(items: impl IntoIterator<Item = T>) -> Self {
        let mut reply = Self::ok();
        reply.lines.extend(items.into_iter().map(|item| item.to_string()));
        reply
    }

    pub(crate) fn is_ok(&self) -> bool {
        self.code == 200
    }

    /// Returns the `Partial:` lines without that prefix. Each names an upstream that is missing
    /// from the listing.
    pub(crate) fn partial_lines(&self) -> impl Iterator<Item = &str> {
        self.lines.iter().map_while(|line| line.strip_prefix("Partial: "))
    }

    /// Returns the data lines, which follow the status or the `Partial:` lines.
    pub(crate) fn items(&self) -> impl Iterator<Item = &str> {
        self.lines
            .iter()
            .skip(self.partial_lines().count().max(1))
            .map(String::as_str)
            .filter(|line| *line != "OK")
    }

    /// Returns the value of the first `Name: value` line with this name.
    pub(crate) fn value(&self, name: &str) -> Option<&str> {
        self.items()
            .filter_map(|line| line.split_once(':'))
            .find(|(key, _)| key.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.trim())
    }

    /// Appends the reply in its wire form. The caller adds the blank line that follows every reply
    /// except those to LOGIN and SET LOGIN PASSWORD.
    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        for (index, line) in self.lines.iter().enumerate() {
            let separator = if index + 1 < self.lines.len() { b'-' } else { b' ' };
            out.extend_from_slice(itoa::Buffer::new().format(self.code).as_bytes());
            out.push(separator);
            out.extend_from_slice(line.as_bytes());
            out.extend_from_slice(b"\r\n");
        }
        for message in &self.messages {
            message.write(out);
        }
    }
}

impl fmt::Display for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.code, one_line(&self.lines.join(" ")))
    }
}

const UNACKNOWLEDGED: &str = "A message was not acknowledged";

/// A NOTIFY, which the server sends without being asked (§4.1.11).
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Notification {
    /// Delivers a message to a subscriber.
    Message { topic: String, message: Arc<Message> },
    /// Reports a change. `subject` is all that follows NOTIFY, such as
    /// `TOPIC /stocks` or `SERVER BYE`.
    Other { subject: String, headers: Headers },
}

impl Notification {
    /// Builds a notification that carries no message and at most one header.
    pub(crate) fn other(subject: String, header: Option<(&str, String)>) -> Self {
        let headers = match header {
            Some((name, value)) => Headers(vec![(name.to_owned(), value)]),
            None => Headers::default(),
        };
        Self::Other { subject, headers }
    }

    /// Returns whether the server waits for a `310 ACK`, which it does for a guaranteed message.
    pub(crate) fn needs_ack(&self) -> bool {
        matches!(self, Self::Message { message, .. } if message.is_guaranteed())
    }

    pub(crate) fn is_server_bye(&self) -> bool {
        let Self::Other { subject, .. } = self else { return false };
        subject.split(' ').map(canonical_keyword).take(2).eq(["SERVER", "BYE"])
    }

    /// Builds the goodbye for a session that has left a message unacknowledged. A relay must not hide
    /// it by logging in again.
    pub(crate) fn unacknowledged_bye() -> Self {
        Self::other("SERVER BYE".to_owned(), Some(("Reason", UNACKNOWLEDGED.to_owned())))
    }

    pub(crate) fn is_unacknowledged_bye(&self) -> bool {
        matches!(self, Self::Other { headers, .. } if headers.get("reason") == Some(UNACKNOWLEDGED))
            && self.is_server_bye()
    }

    /// Estimates the memory that the notification takes, in bytes.
    pub(crate) fn size(&self) -> usize {
        const OVERHEAD_BYTES: usize = 256;
        match self {
            Self::Message { message, .. } => OVERHEAD_BYTES + message.size(),
            Self::Other { .. } => OVERHEAD_BYTES,
        }
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        match self {
            Self::Message { topic, message } => {
                _ = write!(out, "NOTIFY MESSAGE {topic}\r\n");
                message.write(out);
            }
            Self::Other { subject, headers } => {
                _ = write!(out, "NOTIFY {subject}\r\n");
                headers.write(out);
            }
        }
        out.extend_from_slice(b"\r\n");
    }
}

/// One line of a topic listing, written as `/topic (KEYWORD,KEYWORD) > /linked/topic`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct TopicListing {
    pub topic: Topic,
    pub keywords: Vec<String>,
    /// The topic that this one is an alias of.
    pub link: Option<Topic>,
}

impl TopicListing {
    pub(crate) fn parse(line: &str) -> Result<Self, TopicError> {
        let (topic, rest) = line.split_at(line.find([' ', '\t', '(']).unwrap_or(line.len()));
        let (keywords, link) = rest.split_at(rest.rfind(')').map_or(0, |index| index + 1));
        let link = match link.trim() {
            "" => None,
            link => {
                let target = link.strip_prefix('>').ok_or(TopicError::Malformed)?;
                Some(Topic::parse(target.trim())?)
            }
        };
        Ok(Self { topic: Topic::parse(topic)?, keywords: parse_keywords(keywords), link })
    }
}

impl fmt::Display for TopicListing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.topic)?;
        if !self.keywords.is_empty() {
            write!(f, " ({})", format_keywords(&self.keywords))?;
        }
        if let Some(link) = &self.link {
            write!(f, " > {link}")?;
        }
        Ok(())
    }
}
