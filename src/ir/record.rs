//! Records, the rows of an answer.
//!
//! A record is immutable and reference-counted, so cloning one copies no text.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use smallvec::SmallVec;
use unicode_normalization::is_nfc;

use super::values::ValueInfo;
use super::{Attribute, Relation, ValueList, Values, source, text};

/// One result, with a value for each attribute of a relation.
///
/// Values are normalized, and an empty value means that the attribute is absent.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Record(Arc<RecordData>);

/// The values of one record, stored back to back, with the offset at which each one ends.
#[derive(Debug, PartialEq, Eq, Hash)]
struct RecordData {
    text: Box<str>,
    ends: SmallVec<[u32; 12]>,
    details: Option<Box<Details>>,
}

/// These are the parts of a record that most records lack.
#[derive(Debug, Default, PartialEq, Eq, Hash)]
struct Details {
    /// This lists the attributes that have several values or a type, by their index.
    value_infos: Vec<(usize, Vec<ValueInfo>)>,
    /// This is the key as the upstream has it, if that is not its normalized form.
    raw_key: Option<Box<str>>,
    /// This is the upstream's own name for the record, such as a DN. It keeps two records apart
    /// whose attributes are all equal.
    identity: Option<Box<str>>,
}

/// Returns where an attribute's value is in a record's text. The range is empty for an unknown
/// attribute.
fn value_range(ends: &[u32], attribute: Attribute) -> Range<usize> {
    let index = attribute.index();
    let start = index.checked_sub(1).and_then(|previous| ends.get(previous)).map_or(0, |end| *end);
    ends.get(index).map_or(0..0, |end| start as usize..*end as usize)
}

impl Record {
    /// Returns the attribute's values with LF between them. The text is empty if the record has none.
    pub(crate) fn get(&self, attribute: Attribute) -> &str {
        self.0.text.get(value_range(&self.0.ends, attribute)).unwrap_or("")
    }

    pub(crate) fn values(&self, attribute: Attribute) -> Values<'_> {
        let value_infos = self.0.details.as_ref().map_or(&[][..], |details| &details.value_infos);
        let found = value_infos.iter().find(|(index, _)| *index == attribute.index());
        Values { text: self.get(attribute), infos: found.map_or(&[], |(_, infos)| infos) }
    }

    /// Returns the value of the relation's key, with its accents as the upstream has them.
    pub(crate) fn raw_key(&self, key: Attribute) -> &str {
        let raw_key = self.0.details.as_ref().and_then(|details| details.raw_key.as_deref());
        raw_key.unwrap_or(self.get(key))
    }
}

/// Merges overlapping answers as a multiset union: a record appears as many times as it does in the
/// answer that has it most often.
pub(crate) fn union_records(answers: Vec<Vec<Record>>) -> Vec<Record> {
    let mut merged = Vec::new();
    let mut merged_counts: HashMap<Record, usize> = HashMap::new();
    for records in answers {
        let mut answer_counts: HashMap<Record, usize> = HashMap::new();
        for record in records {
            let answer_count = answer_counts.entry(record.clone()).or_default();
            let merged_count = merged_counts.entry(record.clone()).or_default();
            *answer_count += 1;
            if answer_count > merged_count {
                *merged_count = *answer_count;
                merged.push(record);
            }
        }
    }
    merged
}

/// Builds records one after another in a reused buffer.
#[derive(Default)]
pub(crate) struct RecordBuilder {
    text: String,
    ends: SmallVec<[u32; 12]>,
    details: Option<Box<Details>>,
}

impl RecordBuilder {
    /// Adds the value of the next declared attribute.
    pub(crate) fn push(&mut self, value: &str) {
        if self.text.capacity() == 0 {
            self.text = String::with_capacity(256);
        }
        self.text.push_str(&text::normalize(value));
        self.end_value();
    }

    /// Adds the values of the next declared attribute, each as `convert` makes it from its
    /// normalized form. Values that are then empty are left out.
    pub(crate) fn push_values(&mut self, values: Values<'_>, convert: impl Fn(&str) -> &str) {
        let mut list = ValueList::default();
        for (value, value_type) in values.typed() {
            let normalized = text::normalize(value);
            let converted = convert(&normalized).trim();
            if !converted.is_empty() {
                list.push(converted.to_owned(), value_type);
            }
        }
        self.text.push_str(list.as_values().text);
        if !list.infos.is_empty() {
            self.details.get_or_insert_default().value_infos.push((self.ends.len(), list.infos));
        }
        self.end_value();
    }

    /// Keeps the key as the upstream has it, if normalizing changes its accents.
    pub(crate) fn set_raw_key(&mut self, raw_key: &str) {
        if !raw_key.is_ascii() && !is_nfc(raw_key) {
            self.details.get_or_insert_default().raw_key = Some(raw_key.trim().into());
        }
    }

    pub(crate) fn set_identity(&mut self, identity: &str) {
        self.details.get_or_insert_default().identity = Some(identity.into());
    }

    fn end_value(&mut self) {
        // Answers and data files are limited to far less than 4 GiB.
        self.ends.push(u32::try_from(self.text.len()).unwrap_or(u32::MAX));
    }

    /// Adds `Source` and returns the record, leaving the builder ready for the next one.
    pub(crate) fn finish(&mut self, relation: &Relation, location: &str) -> Record {
        let key =
            relation.key.map(|key| (relation.lower_name_of(key), value_range(&self.ends, key)));
        source::append(&mut self.text, location, key.filter(|(_, value)| !value.is_empty()));
        self.end_value();
        let data = RecordData {
            text: self.text.as_str().into(),
            ends: std::mem::take(&mut self.ends),
            details: self.details.take(),
        };
        self.text.clear();
        Record(Arc::new(data))
    }
}
