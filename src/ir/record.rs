//! Records, the rows of an answer.
//!
//! A record is immutable and reference-counted, so cloning one copies no text.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use smallvec::SmallVec;

use super::{Attribute, Relation, source, text};

/// One result, with a value for each attribute of a relation.
///
/// Values are normalized, and an empty value means that the attribute is absent.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Record(Arc<Values>);

/// The values of one record, stored back to back, with the offset at which each one ends.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Values {
    text: Box<str>,
    ends: SmallVec<[u32; 12]>,
}

/// Returns where an attribute's value is in a record's text. The range is empty for an unknown
/// attribute.
fn value_range(ends: &[u32], attribute: Attribute) -> Range<usize> {
    let index = attribute.index();
    let start = index.checked_sub(1).and_then(|previous| ends.get(previous)).map_or(0, |end| *end);
    ends.get(index).map_or(0..0, |end| start as usize..*end as usize)
}

impl Record {
    /// Returns the attribute's value, which is empty if the record has none.
    pub(crate) fn get(&self, attribute: Attribute) -> &str {
        self.0.text.get(value_range(&self.0.ends, attribute)).unwrap_or("")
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
        let values =
            Values { text: self.text.as_str().into(), ends: std::mem::take(&mut self.ends) };
        self.text.clear();
        Record(Arc::new(values))
    }
}
