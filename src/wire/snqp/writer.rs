//! Writing replies and string constants.

use std::io::Write;

use crate::ir::text::as_one_line;
use crate::ir::{Attribute, Fault, FaultKind, Record, Relation};
use crate::wire::{Charset, value_lines};

pub(crate) struct ReplyWriter<'a> {
    pub out: &'a mut Vec<u8>,
    pub charset: Charset,
}

impl ReplyWriter<'_> {
    pub(crate) fn status(&mut self, code: u16, text: &str) {
        self.list(code, [text]);
    }

    /// A reply of several lines, each but the last marked with a dash.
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

    pub(crate) fn fault_code(kind: FaultKind) -> u16 {
        match kind {
            FaultKind::Unavailable => 653,
            FaultKind::Busy | FaultKind::Error => 660,
            FaultKind::Requirement => 761,
        }
    }

    /// One attribute of a tuple. Further lines start with blanks and a colon, so no value can end
    /// the tuple or the block.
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

    /// A block of one-line items. As in SMTP, a leading period is doubled.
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

    /// A record with none of the attributes still counts, so it shows an empty one.
    pub(crate) fn tuple(
        &mut self,
        record: &Record,
        relation: &Relation,
        projection: &[Attribute],
        is_first: bool,
    ) {
        if !is_first {
            self.line("");
        }
        let present = projection.iter().filter(|attribute| !record.get(**attribute).is_empty());
        let fallback = projection.first().filter(|_| present.clone().next().is_none());
        present
            .chain(fallback)
            .for_each(|own| self.attribute(relation.name_of(*own), record.get(*own)));
    }

    pub(crate) fn end_block(&mut self) {
        self.line(".");
    }

    fn line(&mut self, text: &str) {
        self.charset.encode(text, self.out);
        self.out.extend_from_slice(b"\r\n");
    }
}

/// A string constant with C escapes (RFC 2259 §3.9). Any `*` stays a wildcard.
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
