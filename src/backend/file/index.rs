//! Finds the records that have a word, or a word with a prefix.

use crate::ir::{Attribute, Centroid, Pattern, Predicate, Record, Relation, WordIndex, source};

/// One for each declared attribute, and the relation's key.
pub(crate) struct Index {
    attributes: Vec<WordIndex>,
    key: Option<Attribute>,
}

impl Index {
    pub(crate) fn new(relation: &Relation, records: &[Record]) -> Self {
        let attributes = relation.declared().map(|attribute| {
            WordIndex::new(records.iter().map(|own| own.get(attribute)).enumerate())
        });
        Self { attributes: attributes.collect(), key: relation.key }
    }

    pub(crate) fn centroid(&self) -> Centroid {
        Centroid {
            attributes: self.attributes.iter().map(|own| Some(own.words.clone())).collect(),
            is_coarse: false,
        }
    }

    /// The positions, in order, of some records that include every match. `None` means all.
    pub(crate) fn candidates(&self, predicate: &Predicate) -> Option<Vec<u32>> {
        let slices = self.slices(predicate)?;
        let indexed: usize = self.attributes.iter().map(WordIndex::uses).sum();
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
                Some(vec![rarest(self.key?, &key_value.words().collect::<Vec<_>>())?])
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
