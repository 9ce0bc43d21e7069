//! Writes replies and SQL string constants.
//!
//! No value can be mistaken for protocol: status text is made one line, and lines inside a block
//! are escaped.

use std::io::Write;

use crate::ir::text::as_one_line;
use crate::ir::{Attribute, Fault, FaultKind, Record, Relation};
use crate::wire::{Charset, escape_controls, value_lines};

/// Appends reply lines to a buffer, in the client's character set.
pub(crate) struct ReplyWriter<'a> {
    pub out: &'a mut Vec<u8>,
    pub charset: Charset,
}

impl ReplyWriter<'_> {
    /// Writes a reply of one line.
    pub(crate) fn status(&mut self, code: u16, text: &str) {
        self.list(code, [text]);
    }

    /// Writes a reply of several lines, each but the last marked with a dash.
    pub(crate) fn list<T: AsRef<str>>(&mut self, code: u16, lines: impl IntoIterator<Item = T>) {
        let mut lines = lines.into_iter().peekable();
        while let Some(line) = lines.next() {
            self.out.extend_from_slice(itoa::Buffer::new().format(code).as_bytes());
            self.out.push(if lines.peek().is_some() { b'-' } else { b' ' });
            self.line(&as_one_line(line.as_ref()));
        }
    }

    pub(crate) fn fault(&mut self, fault: &Fault) {
        _ = write!(self.out, "{} ", Self::fault_code(fault.kind));
        self.line(&fault.to_string());
    }

    /// Returns the reply code that reports a fault of this kind.
    pub(crate) fn fault_code(kind: FaultKind) -> u16 {
        match kind {
            FaultKind::Unavailable => 653,
            FaultKind::Busy | FaultKind::Error => 660,
            FaultKind::Unsupported => 761,
        }
    }

    /// Writes one attribute of a tuple. Further lines start with blanks and a colon, so no value
    /// can end the tuple or the block.
    pub(crate) fn attribute(&mut self, name: &str, value: &str) {
        for (number, line) in value_lines(value).enumerate() {
            match number {
                0 => self.out.extend_from_slice(name.as_bytes()),
                _ => self.out.resize(self.out.len() + name.len(), b' '),
            }
            self.out.extend_from_slice(if line.is_empty() { b":" } else { b": " });
            self.line(line);
        }
    }

    /// Writes a block of one-line items. As in SMTP, a leading period is doubled.
    pub(crate) fn block<T: AsRef<str>>(
        &mut self,
        code: u16,
        heading: &str,
        items: impl IntoIterator<Item = T>,
    ) {
        self.status(code, &format!("{heading}, ended with ."));
        for item in items {
            let item = item.as_ref().replace('\\', "\\\\").replace('\n', "\\n");
            self.line(&if item.starts_with('.') { format!(".{item}") } else { item });
        }
        self.end_block();
    }

    /// Writes the projected attributes that a record has, after a blank line unless it is the first
    /// tuple.
    ///
    /// A record that has none of them still counts, so it is written with one empty attribute.
    /// RFC 2259 gives an attribute one value, so several are written as lines. For another gateway,
    /// `repeats_attributes` writes each under the attribute's name.
    pub(crate) fn tuple(
        &mut self,
        record: &Record,
        relation: &Relation,
        projection: &[Attribute],
        is_first: bool,
        repeats_attributes: bool,
    ) {
        if !is_first {
            self.line("");
        }
        let mut wrote_any = false;
        for &attribute in projection {
            let values = if repeats_attributes {
                record.values(attribute)
            } else {
                record.get(attribute).into()
            };
            for value in values.iter() {
                self.attribute(relation.name_of(attribute), value);
                wrote_any = true;
            }
        }
        if !wrote_any && let Some(&first) = projection.first() {
            self.attribute(relation.name_of(first), "");
        }
    }

    pub(crate) fn end_block(&mut self) {
        self.line(".");
    }

    fn line(&mut self, text: &str) {
        self.charset.encode(&escape_controls(text), self.out);
        self.out.extend_from_slice(b"\r\n");
    }
}

/// Formats a string constant with C escapes (RFC 2259 §3.9). Any `*` stays a wildcard.
pub(crate) fn quote(text: &str) -> String {
    let mut quoted = String::from('"');
    for c in text.chars() {
        match c {
            '"' | '\\' => quoted.extend(['\\', c]),
            '\n' => quoted.push_str("\\n"),
            '\r' => quoted.push_str("\\r"),
            '\t' => quoted.push_str("\\t"),
            _ => quoted.push(c),
        }
    }
    quoted + "\""
}
