//! Messages: a header, and any number of parts that each have a header and a length (§4.1.8).

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::ir::text;

const ABBREVIATIONS: [(&str, &str); 3] =
    [("pri", "priority"), ("seq", "sequence"), ("guar", "guarantee")];

/// In the order and spelling in which they came.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Headers(pub Vec<(String, String)>);

fn is_named(own: &str, name: &str) -> bool {
    let full = ABBREVIATIONS
        .iter()
        .find(|(short, _)| short.eq_ignore_ascii_case(own))
        .map_or(own, |(_, full)| full);
    text::is_named(full, name)
}

impl Headers {
    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(own, _)| is_named(own, name)).map(|(_, value)| value.as_str())
    }

    pub(crate) fn remove(&mut self, name: &str) {
        self.0.retain(|(own, _)| !is_named(own, name));
    }

    pub(crate) fn set(&mut self, name: &str, value: impl Into<String>) {
        self.remove(name);
        self.0.push((name.to_owned(), value.into()));
    }

    /// `None` if it is absent, or neither yes nor no.
    pub(crate) fn flag(&self, name: &str) -> Option<bool> {
        match self.get(name)?.to_ascii_lowercase().as_str() {
            "yes" | "true" => Some(true),
            "no" | "false" => Some(false),
            _ => None,
        }
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        for (name, value) in &self.0 {
            [name, ": ", value, "\r\n"]
                .iter()
                .for_each(|text| out.extend_from_slice(text.as_bytes()));
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Part {
    /// Without `Content-Length`, which is always written from the data.
    pub headers: Headers,
    pub data: Bytes,
}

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
    /// Whether it has a `Depth` that takes it to other brokers.
    pub(crate) fn travels(&self) -> bool {
        self.headers.get("depth").is_some_and(|depth| depth.parse() != Ok(0))
    }

    pub(crate) fn is_guaranteed(&self) -> bool {
        self.headers.flag("guarantee") != Some(false)
    }

    /// Roughly the memory that it takes.
    pub(crate) fn size(&self) -> usize {
        let of = |headers: &Headers| {
            headers.0.iter().map(|(name, value)| name.len() + value.len() + 48).sum::<usize>()
        };
        of(&self.headers)
            + self.parts.iter().map(|part| of(&part.headers) + part.data.len()).sum::<usize>()
    }

    /// Through the line with the period.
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
        let travels = |depth: &str| {
            let mut message = Message::default();
            message.headers.set("Depth", depth);
            message.travels()
        };
        assert_eq!(["0", "00", "-0", "1", "-1"].map(travels), [false, false, false, true, true]);
    }
}
