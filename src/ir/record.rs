//! Records: immutable, and shared rather than copied.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use smallvec::SmallVec;

use super::{Attribute, Relation, source, text};

/// One value for each attribute of a relation, in normal form. Empty means absent.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Record(Arc<Values>);

#[derive(Debug, PartialEq, Eq, Hash)]
struct Values {
    text: Box<str>,
    ends: SmallVec<[u32; 12]>,
}

fn span(ends: &[u32], attribute: Attribute) -> Range<usize> {
    let index = attribute.index();
    let start = index.checked_sub(1).and_then(|before| ends.get(before)).map_or(0, |end| *end);
    ends.get(index).map_or(0..0, |end| start as usize..*end as usize)
}

impl Record {
    pub(crate) fn get(&self, attribute: Attribute) -> &str {
        self.0.text.get(span(&self.0.ends, attribute)).unwrap_or("")
    }
}

/// Merges overlapping answers. Equal records count as often as in the answer with most of them.
pub(crate) fn unite(answers: Vec<Vec<Record>>) -> Vec<Record> {
    let (mut united, mut kept) = (Vec::new(), HashMap::<Record, usize>::new());
    for records in answers {
        let mut seen: HashMap<Record, usize> = HashMap::new();
        for record in records {
            let (count, most) =
                (seen.entry(record.clone()).or_default(), kept.entry(record.clone()).or_default());
            *count += 1;
            if count > most {
                *most = *count;
                united.push(record);
            }
        }
    }
    united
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
        self.text.push_str(&text::normal_form(value));
        self.end_value();
    }

    fn end_value(&mut self) {
        // Answers and data files are limited to far less than 4 GiB.
        self.ends.push(u32::try_from(self.text.len()).unwrap_or(u32::MAX));
    }

    /// Adds `Source` and returns the record.
    pub(crate) fn finish(&mut self, relation: &Relation, location: &str) -> Record {
        let key = relation.key.map(|key| (relation.lower_name_of(key), span(&self.ends, key)));
        source::append(&mut self.text, location, key.filter(|(_, value)| !value.is_empty()));
        self.end_value();
        let values =
            Values { text: self.text.as_str().into(), ends: std::mem::take(&mut self.ends) };
        self.text.clear();
        Record(Arc::new(values))
    }
}
