//! One set of database files: the entries and their index.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::index::Index;
use super::schema::Schema;
use crate::doubles::latin1;
use crate::support::Entry;

/// The encoding in which the entries were loaded. qi itself does not know it.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Charset {
    Latin1,
    Utf8,
}

impl Charset {
    /// Returns the text with one `char` for each of its bytes.
    pub(super) fn encode(self, text: &str) -> String {
        match self {
            Self::Latin1 => text.to_owned(),
            Self::Utf8 => text.bytes().map(char::from).collect(),
        }
    }

    /// Reverses [`Self::encode`].
    pub(super) fn decode(self, bytes: &str) -> String {
        match self {
            Self::Latin1 => bytes.to_owned(),
            Self::Utf8 => String::from_utf8_lossy(&latin1(bytes)).into_owned(),
        }
    }
}

pub(super) struct Database {
    /// The entries by number. The number of a deleted entry is not used again.
    pub entries: BTreeMap<usize, Entry>,
    pub index: Arc<Index>,
    next_number: usize,
}

impl Database {
    pub(super) fn new(schema: &Schema, entries: &[Entry], charset: Charset) -> Self {
        let encode = |entry: &Entry| -> Entry {
            entry.iter().map(|(field, value)| (field.clone(), charset.encode(value))).collect()
        };
        let entries: BTreeMap<_, _> = entries.iter().map(encode).enumerate().collect();
        Self { index: Arc::new(Index::new(schema, &entries)), next_number: entries.len(), entries }
    }

    pub(super) fn add(&mut self, entry: Entry) {
        self.entries.insert(self.next_number, entry);
        self.next_number += 1;
    }

    pub(super) fn reindex(&mut self, schema: &Schema) {
        self.index = Arc::new(Index::new(schema, &self.entries));
    }

    pub(super) fn with_alias(&self, alias: &str) -> Option<&Entry> {
        self.entries.values().find(|entry| value(entry, "alias").eq_ignore_ascii_case(alias))
    }
}

/// Returns the value of a field, which is empty if the entry lacks it.
pub(super) fn value<'a>(entry: &'a Entry, field: &str) -> &'a str {
    entry.get(field).map_or("", String::as_str)
}

/// Returns whether the entry describes a person. Unlike qi, the double takes an entry without a
/// type for one, so that sample data need not have types.
pub(super) fn is_person(entry: &Entry) -> bool {
    entry.get("type").is_none_or(|kind| kind.starts_with('p'))
}
