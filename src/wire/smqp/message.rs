//! Messages: headers, followed by any number of parts that each have headers and data (§4.1.8).
//!
//! The broker stores these types with postcard, so the order of their fields must not change.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::ir::text;

/// Each abbreviated header name is listed with its full form.
const ABBREVIATIONS: [(&str, &str); 3] =
    [("pri", "priority"), ("seq", "sequence"), ("guar", "guarantee")];

/// Header names and values, in the order and spelling in which they arrived.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Headers(pub Vec<(String, String)>);

/// Returns whether a header name as it was sent, perhaps abbreviated, stands for `name`.
fn is_named(sent_name: &str, name: &str) -> bool {
    let full_name = ABBREVIATIONS
        .iter()
        .find(|(short, _)| short.eq_ignore_ascii_case(sent_name))
        .map_or(sent_name, |(_, full)| full);
    text::names_equal(full_name, name)
}

impl Headers {
    /// Returns the value of the first header with this name, ignoring case and abbreviation.
    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(key, _)| is_named(key, name)).map(|(_, value)| value.as_str())
    }

    pub(crate) fn remove(&mut self, name: &str) {
        self.0.retain(|(key, _)| !is_named(key, name));
    }

    /// Removes every header with this name, and appends a new one.
    pub(crate) fn set(&mut self, name: &str, value: impl Into<String>) {
        self.remove(name);
        self.0.push((name.to_owned(), value.into()));
    }

    /// Reads a yes-or-no header. Returns `None` if it is absent or has any other value.
    pub(crate) fn flag(&self, name: &str) -> Option<bool> {
        match self.get(name)?.to_ascii_lowercase().as_str() {
            "yes" | "true" => Some(true),
            "no" | "false" => Some(false),
            _ => None,
        }
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        for (name, value) in &self.0 {
            out.extend_from_slice(name.as_bytes());
            out.extend_from_slice(b": ");
            out.extend_from_slice(value.as_bytes());
            out.extend_from_slice(b"\r\n");
        }
    }
}

/// One MIME-style body part of a message.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Part {
    /// These exclude `Content-Length`, which is always computed from the data.
    pub headers: Headers,
    pub data: Bytes,
}

/// What a publisher sends to a topic, and what its subscribers receive.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Message {
    pub headers: Headers,
    pub parts: Vec<Part>,
}

impl Part {
    pub(crate) fn new(media_type: &str, data: impl Into<Bytes>) -> Self {
        Self {
            headers: Headers(vec![("Content-Type".to_owned(), media_type.to_owned())]),
            data: data.into(),
        }
    }
}

impl Message {
    /// Returns whether the message has a `Depth` that lets it reach linked brokers (§2.3).
    pub(crate) fn is_forwardable(&self) -> bool {
        self.headers.get("depth").is_some_and(|depth| depth.parse() != Ok(0))
    }

    /// Returns whether the message must be acknowledged, which it must unless it has
    /// `Guarantee: no`.
    pub(crate) fn is_guaranteed(&self) -> bool {
        self.headers.flag("guarantee") != Some(false)
    }

    /// Estimates the memory that the message takes, in bytes.
    pub(crate) fn size(&self) -> usize {
        let headers_size = |headers: &Headers| {
            headers.0.iter().map(|(name, value)| name.len() + value.len() + 48).sum::<usize>()
        };
        headers_size(&self.headers)
            + self
                .parts
                .iter()
                .map(|part| headers_size(&part.headers) + part.data.len())
                .sum::<usize>()
    }

    /// Appends the message in its wire form, including the line with its final period.
    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        self.headers.write(out);
        for part in &self.parts {
            out.extend_from_slice(b"\r\n");
            part.headers.write(out);
            out.extend_from_slice(b"Content-Length: ");
            out.extend_from_slice(itoa::Buffer::new().format(part.data.len()).as_bytes());
            out.extend_from_slice(b"\r\n\r\n");
            out.extend_from_slice(&part.data);
            out.extend_from_slice(b"\r\n");
        }
        out.extend_from_slice(b".\r\n");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_depth_of_zero_is_local_however_it_is_written() {
        let is_forwardable = |depth: &str| {
            let mut message = Message::default();
            message.headers.set("Depth", depth);
            message.is_forwardable()
        };
        assert_eq!(
            ["0", "00", "-0", "1", "-1"].map(is_forwardable),
            [false, false, false, true, true]
        );
    }
}
