//! What a server sends: replies and notifications.

use std::fmt;
use std::io::Write;
use std::sync::Arc;

use super::values::parse_keywords;
use super::{Headers, Message, write_keywords};
use crate::ir::text::one_line;
use crate::ir::{Fault, Topic, TopicError};
use crate::wire::snqp::ReplyWriter;

pub(crate) fn greeting(ready: bool, name: &str) -> String {
    let status = if ready { "Ready" } else { "Not Available" };
    format!("SMQP/1.0 {status}. {name}\r\n")
}

/// Starts a listing that an upstream is missing from, with SNQP's code for the fault.
pub(crate) fn partial_line(fault: &Fault) -> String {
    format!("Partial: {} {fault}", ReplyWriter::fault_code(fault.kind))
}

pub(crate) enum Event {
    Reply(Reply),
    Notice(Notice),
    /// The greeting, or a line in the exchange of a login method other than CLEAR.
    Line(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Reply {
    pub code: u16,
    /// The first is the status in words, and the rest are data.
    pub lines: Vec<String>,
    /// In the reply to GET MESSAGE.
    pub messages: Vec<Message>,
}

impl Reply {
    pub(crate) fn new(code: u16, text: &str) -> Self {
        Self { code, lines: vec![one_line(text)], messages: Vec::new() }
    }

    pub(crate) fn bad_request(why: &str) -> Self {
        Self::new(400, &format!("Bad request: {why}"))
    }

    pub(crate) fn ok() -> Self {
        Self::new(200, "OK")
    }

    pub(crate) fn listing<T: ToString>(items: impl IntoIterator<Item = T>) -> Self {
        let mut reply = Self::ok();
        reply.lines.extend(items.into_iter().map(|item| item.to_string()));
        reply
    }

    pub(crate) fn is_ok(&self) -> bool {
        self.code == 200
    }

    /// The lines that say which repositories are missing from a listing, without their label.
    pub(crate) fn missing(&self) -> impl Iterator<Item = &str> {
        self.lines.iter().map_while(|line| line.strip_prefix("Partial: "))
    }

    /// The lines after the status.
    pub(crate) fn items(&self) -> impl Iterator<Item = &str> {
        self.lines
            .iter()
            .skip(self.missing().count().max(1))
            .map(String::as_str)
            .filter(|line| *line != "OK")
    }

    /// A `Name: value` line.
    pub(crate) fn value(&self, name: &str) -> Option<&str> {
        self.items()
            .filter_map(|line| line.split_once(':'))
            .find(|(own, _)| own.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.trim())
    }

    /// Without the blank line that follows all but LOGIN's.
    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        for (at, line) in self.lines.iter().enumerate() {
            let mark = if at + 1 < self.lines.len() { "-" } else { " " };
            [itoa::Buffer::new().format(self.code), mark, line, "\r\n"]
                .iter()
                .for_each(|text| out.extend_from_slice(text.as_bytes()));
        }
        self.messages.iter().for_each(|message| message.write(out));
    }
}

impl fmt::Display for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.code, one_line(&self.lines.join(" ")))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Notice {
    Message {
        topic: String,
        message: Arc<Message>,
    },
    /// `subject` is all that follows NOTIFY, such as `TOPIC /stocks` or `SERVER BYE`.
    Other {
        subject: String,
        headers: Headers,
    },
}

impl Notice {
    pub(crate) fn other(subject: String, header: Option<(&str, String)>) -> Self {
        Self::Other {
            subject,
            headers: Headers(
                header.map(|(name, value)| (name.to_owned(), value)).into_iter().collect(),
            ),
        }
    }

    pub(crate) fn needs_ack(&self) -> bool {
        matches!(self, Self::Message { message, .. } if message.is_guaranteed())
    }

    pub(crate) fn is_goodbye(&self) -> bool {
        let Self::Other { subject, .. } = self else { return false };
        subject.split(' ').map(super::spelling::keyword).take(2).eq(["SERVER", "BYE"])
    }

    pub(crate) fn size(&self) -> usize {
        256 + if let Self::Message { message, .. } = self { message.size() } else { 0 }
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

/// `/topic (KEYWORD,KEYWORD) > /linked/topic`
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Listed {
    pub topic: Topic,
    pub keywords: Vec<String>,
    pub link: Option<Topic>,
}

impl Listed {
    pub(crate) fn parse(line: &str) -> Result<Self, TopicError> {
        let (topic, rest) = line.split_at(line.find([' ', '\t', '(']).unwrap_or(line.len()));
        let (keywords, link) = rest.split_at(rest.rfind(')').map_or(0, |at| at + 1));
        let link = match link.trim() {
            "" => None,
            link => {
                Some(Topic::parse(link.strip_prefix('>').ok_or(TopicError::Malformed)?.trim())?)
            }
        };
        Ok(Self { topic: Topic::parse(topic)?, keywords: parse_keywords(keywords), link })
    }
}

impl fmt::Display for Listed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.topic)?;
        if !self.keywords.is_empty() {
            write!(f, " ({})", write_keywords(&self.keywords))?;
        }
        self.link.iter().try_for_each(|link| write!(f, " > {link}"))
    }
}
