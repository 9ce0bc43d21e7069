//! Finds the records that have a word, or a word with a prefix.
//!
//! Words are sorted and their records stored back to back, so a prefix is one slice.

use std::collections::HashMap;

use crate::ir::text::{fold, words};
use crate::ir::{Attribute, Pattern, Predicate, Record, Relation, source};

/// One for each declared attribute, and the relation's key.
pub(crate) struct Index {
    attributes: Vec<WordIndex>,
    key: Option<Attribute>,
}

#[derive(Default)]
struct WordIndex {
    /// The folded words, in order, back to back.
    text: String,
    entries: Vec<Entry>,
    records: Vec<u32>,
}

/// Where a word is in `text`, and where its records start. Files are limited to 1 GiB.
struct Entry {
    start: u32,
    end: u32,
    first_record: u32,
}

fn narrow(number: usize) -> u32 {
    u32::try_from(number).unwrap_or(u32::MAX)
}

impl WordIndex {
    fn new(records: &[Record], attribute: Attribute) -> Self {
        let mut numbers: HashMap<Box<str>, u32> = HashMap::new();
        let (mut folded, mut uses) = (String::new(), Vec::new());
        for (at, record) in records.iter().enumerate() {
            for word in words(record.get(attribute)) {
                folded.clear();
                folded.extend(word.chars().map(fold));
                let next = narrow(numbers.len());
                let known = numbers.get(folded.as_str()).copied();
                let number =
                    known.unwrap_or_else(|| *numbers.entry(folded.as_str().into()).or_insert(next));
                uses.push((number, narrow(at)));
            }
        }
        let mut sorted: Vec<(Box<str>, u32)> = numbers.into_iter().collect();
        sorted.sort_unstable();
        // Counts of each word's uses, then the place for its next one.
        let mut places = vec![0; sorted.len()];
        uses.iter().for_each(|(number, _)| places[*number as usize] += 1);
        let mut index = Self { records: vec![0; uses.len()], ..Self::default() };
        let mut first_record = 0;
        for (word, number) in sorted {
            let start = narrow(index.text.len());
            index.text.push_str(&word);
            index.entries.push(Entry { start, end: narrow(index.text.len()), first_record });
            first_record += std::mem::replace(&mut places[number as usize], first_record);
        }
        for (number, at) in uses {
            index.records[places[number as usize] as usize] = at;
            places[number as usize] += 1;
        }
        index.text.shrink_to_fit();
        index.entries.shrink_to_fit();
        index
    }

    /// `None` if the pattern starts with a wildcard.
    fn lookup(&self, pattern: &Pattern) -> Option<&[u32]> {
        let prefix: String = pattern.prefix().map(fold).collect();
        let is_whole_word = prefix.chars().count() == pattern.tokens().len();
        let word = |entry: &Entry| &self.text[entry.start as usize..entry.end as usize];
        let first = self.entries.partition_point(|entry| word(entry) < prefix.as_str());
        let rest = &self.entries[first..];
        let count = match rest.first() {
            entry if is_whole_word => usize::from(entry.is_some_and(|entry| word(entry) == prefix)),
            _ => rest.partition_point(|entry| word(entry).starts_with(&prefix)),
        };
        let start_of = |at: usize| {
            self.entries.get(at).map_or(self.records.len(), |e| e.first_record as usize)
        };
        (!prefix.is_empty()).then(|| &self.records[start_of(first)..start_of(first + count)])
    }
}

impl Index {
    pub(crate) fn new(relation: &Relation, records: &[Record]) -> Self {
        let attributes = relation.declared().map(|attribute| WordIndex::new(records, attribute));
        Self { attributes: attributes.collect(), key: relation.key }
    }

    /// The positions, in order, of some records that include every match. `None` means all.
    pub(crate) fn candidates(&self, predicate: &Predicate) -> Option<Vec<u32>> {
        let slices = self.slices(predicate)?;
        let indexed: usize = self.attributes.iter().map(|index| index.records.len()).sum();
        // Many wide alternatives would take more memory than the index, and longer than a scan.
        if slices.iter().map(|slice| slice.len()).sum::<usize>() > indexed {
            return None;
        }
        let mut candidates = slices.concat();
        candidates.sort_unstable();
        candidates.dedup();
        Some(candidates)
    }

    fn slices(&self, predicate: &Predicate) -> Option<Vec<&[u32]>> {
        let rarest = |attribute: Attribute, words: &[Pattern]| {
            let index = self.attributes.get(attribute.index())?;
            words.iter().filter_map(|word| index.lookup(word)).min_by_key(|slice| slice.len())
        };
        match predicate {
            Predicate::Always(false) => Some(Vec::new()),
            Predicate::Always(true) | Predicate::Not(_) => None,
            Predicate::Term(term) if term.attribute.index() == self.attributes.len() => {
                let key_value = Pattern::literal(&source::key_value(&term.pattern)?);
                Some(vec![rarest(self.key?, &key_value.words())?])
            }
            Predicate::Term(term) => Some(vec![rarest(term.attribute, &term.words)?]),
            Predicate::And(parts) => {
                let each = parts.iter().filter_map(|part| self.slices(part));
                each.min_by_key(|slices| slices.iter().map(|slice| slice.len()).sum::<usize>())
            }
            Predicate::Or(parts) => Some(
                parts.iter().map(|part| self.slices(part)).collect::<Option<Vec<_>>>()?.concat(),
            ),
        }
    }
}
