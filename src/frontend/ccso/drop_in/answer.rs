//! Writes the presented upstream's reply to a query, with the records of other upstreams after its
//! entries and laid out like them.

use memchr::memmem;

use super::describe::find_field;
use super::query::Placeholders;
use super::transcode::Transcoder;
use crate::backend::{FieldAccess, Relayed, ServerField};
use crate::frontend::CloseReason;
use crate::frontend::ccso::{CcsoSession, answer};
use crate::ir::{Attribute, Fault, Record};
use crate::router::QueryResult;
use crate::wire::ccso::{IndexedLine, QiArgument, ReplyWriter};
use crate::wire::{append_escaped, escape_controls};

/// qi aligns field names to at least this width.
const MIN_NAME_WIDTH: usize = 8;

/// A layout is the fields that qi would print for each entry, in order.
pub(super) struct Layout<'a> {
    fields: Vec<&'a ServerField>,
    /// The client named the fields, so it is told of each that an entry does not show.
    is_requested: bool,
    name_width: usize,
}

/// This is everything that goes into the reply to one query.
pub(super) struct QueryReply<'a> {
    /// This is `None` if the query's route does not lead to the presented upstream.
    pub relayed: Option<Relayed>,
    pub others: QueryResult,
    pub layout: Option<Layout<'a>>,
    /// Only the readable ones among these are shown. `None` shows all that the server sent.
    pub visible_fields: Option<&'a [ServerField]>,
    pub placeholders: Placeholders,
    pub transcoder: Transcoder,
}

impl<'a> Layout<'a> {
    /// Returns `None` if the server will refuse the arguments after `return`.
    pub(super) fn new(
        returned: &[QiArgument],
        fields: &'a [ServerField],
        is_logged_in: bool,
    ) -> Option<Self> {
        let is_all = |argument: &QiArgument| {
            argument.as_word().is_some_and(|name| name.eq_ignore_ascii_case(b"all"))
        };
        let mut requested = Vec::new();
        for argument in returned.iter().filter(|argument| !is_all(argument)) {
            let field = find_field(fields, argument.as_word()?)?;
            if field.access == FieldAccess::Withheld && !is_logged_in {
                return None;
            }
            requested.push(field);
        }
        // qi heeds `all` only in the first place.
        let (fields, is_requested) = match returned.first() {
            None => (fields.iter().filter(|field| field.is_default).collect(), false),
            Some(first) if is_all(first) => (fields.iter().collect(), false),
            Some(_) => (requested, true),
        };
        let name_width =
            fields.iter().map(|field| field.name.len()).fold(MIN_NAME_WIDTH, usize::max);
        Some(Self { fields, is_requested, name_width })
    }

    pub(super) fn attributes(&self) -> impl Iterator<Item = Attribute> {
        self.fields
            .iter()
            .filter(|field| field.access == FieldAccess::Readable)
            .filter_map(|field| field.attribute)
    }

    fn write_entry(
        &self,
        out: &mut Vec<u8>,
        transcoder: Transcoder,
        index: usize,
        record: &Record,
    ) {
        for field in &self.fields {
            let value = field.attribute.map_or("", |attribute| record.get(attribute));
            let (code, text) = match field.access {
                FieldAccess::Readable if !value.is_empty() => (-200, value),
                _ if !self.is_requested => continue,
                FieldAccess::Readable => (-508, "Not present in entry."),
                FieldAccess::Hidden | FieldAccess::Withheld => {
                    (-503, "You may not view this field.")
                }
            };
            let mut reply = ReplyWriter { out, charset: transcoder.charset_of_added(text) };
            reply.field(code, index, &escape_controls(&field.name), self.name_width, text);
        }
    }
}

impl QueryReply<'_> {
    /// Appends the server's lines, without those of fields that the client may not read. With
    /// `entries_only`, it also leaves out every line that is not part of a whole entry.
    fn write_relayed(&self, relayed: &Relayed, entries_only: bool, out: &mut Vec<u8>) {
        let mut entries_begun = 0;
        let mut current_index = None;
        let mut is_field_shown = false;
        for line in relayed.reply.split_inclusive(|byte| *byte == b'\n') {
            let Some(parsed) = IndexedLine::parse(line) else {
                if !entries_only {
                    self.write_status_line(line, out);
                }
                continue;
            };
            if current_index.replace(parsed.index) != Some(parsed.index) {
                entries_begun += 1;
            }
            if entries_only && entries_begun > relayed.entry_count {
                return;
            }
            // A line with no name continues the value before it.
            if !parsed.name.is_empty() {
                is_field_shown = self.is_shown(&parsed);
            }
            if is_field_shown {
                self.transcoder.to_client(line, out);
            }
        }
    }

    fn is_shown(&self, line: &IndexedLine<'_>) -> bool {
        let Some(fields) = self.visible_fields else { return true };
        match find_field(fields, line.name).map(|field| field.access) {
            Some(FieldAccess::Readable) => true,
            Some(FieldAccess::Withheld) => false,
            Some(FieldAccess::Hidden) | None => line.code != -200,
        }
    }

    /// Appends a line that belongs to no entry, with the client's name in place of a placeholder.
    fn write_status_line(&self, line: &[u8], out: &mut Vec<u8>) {
        for (placeholder, name) in &self.placeholders {
            if let Some(start) = memmem::find(line, placeholder.as_bytes()) {
                self.transcoder.to_client(&line[..start], out);
                // A quoted name may hold a line break.
                let name: Vec<u8> = name
                    .iter()
                    .map(|byte| if byte.is_ascii_control() { b' ' } else { *byte })
                    .collect();
                append_escaped(&name, out);
                return self.transcoder.to_client(&line[start + placeholder.len()..], out);
            }
        }
        self.transcoder.to_client(line, out);
    }
}

impl CcsoSession<'_> {
    pub(super) async fn write_answer(
        &mut self,
        answer: &QueryReply<'_>,
    ) -> Result<(), CloseReason> {
        let others = &answer.others;
        let mut faults: Vec<Fault> = Vec::new();
        let mut relayed_count = 0;
        if let Some(relayed) = &answer.relayed {
            let is_alone = others.records.is_empty() && others.faults.is_empty();
            if is_alone && relayed.is_final {
                answer.write_relayed(relayed, false, self.client.output());
                return Ok(());
            }
            if is_alone
                && relayed.entry_count == 0
                && let Some(fault) = relayed.faults.last()
            {
                self.write_unavailable(fault);
                return Ok(());
            }
            faults.clone_from(&relayed.faults);
            relayed_count = relayed.entry_count;
        }
        faults.extend_from_slice(&others.faults);
        let count = relayed_count + others.records.len();
        answer::write_head(&mut self.reply(), &faults, count);
        if count == 0 {
            return Ok(());
        }
        if let Some(relayed) = &answer.relayed {
            answer.write_relayed(relayed, true, self.client.output());
        }
        if let Some(layout) = &answer.layout {
            for (index, record) in (relayed_count + 1..).zip(&others.records) {
                layout.write_entry(self.client.output(), answer.transcoder, index, record);
                self.client.flush_if_large(self.conn).await?;
            }
        }
        self.reply().ok();
        Ok(())
    }
}
