//! The word index of a data file, which finds the records that have a word or a word with a prefix.
//! It only narrows a scan: the candidates include every match, and may include other records.

use roaring::RoaringBitmap;

use crate::ir::{Attribute, Centroid, Pattern, Predicate, Record, Relation, WordIndex, source};
use crate::sync::TimeSlice;

/// A word index for each declared attribute of a relation.
#[derive(Default)]
pub(crate) struct Index {
    attributes: Vec<WordIndex>,
    /// The relation's key. Its index also serves terms on the source attribute.
    key: Option<Attribute>,
    record_count: usize,
}

impl Index {
    pub(crate) fn new(relation: &Relation, records: &[Record]) -> Self {
        let attributes = relation.declared().map(|attribute| {
            WordIndex::new(records.iter().map(|record| record.get(attribute)).enumerate())
        });
        Self { attributes: attributes.collect(), key: relation.key, record_count: records.len() }
    }

    /// Returns the words of every attribute.
    pub(crate) fn centroid(&self) -> Centroid {
        Centroid {
            attributes: self.attributes.iter().map(|index| Some(index.words.clone())).collect(),
            foreign_tokenizer: false,
        }
    }

    /// Returns the positions of a set of records that includes every match, or `None` if all records
    /// must be tested.
    pub(crate) async fn candidates(&self, predicate: &Predicate) -> Option<RoaringBitmap> {
        let posting_lists = self.posting_lists(predicate)?;
        // Many wide alternatives would take longer to unite than all records take to test.
        if posting_lists.iter().map(|list| list.len()).sum::<usize>() > self.record_count {
            return None;
        }
        let mut slice = TimeSlice::default();
        let mut candidates = RoaringBitmap::new();
        for list in posting_lists {
            for position in list {
                candidates.insert(*position);
                slice.step().await;
            }
        }
        Some(candidates)
    }

    /// Returns lists of record positions whose union includes every match, or `None` if the index
    /// cannot narrow the predicate.
    fn posting_lists(&self, predicate: &Predicate) -> Option<Vec<&[u32]>> {
        let rarest = |attribute: Attribute, words: &[Pattern]| {
            let index = self.attributes.get(attribute.index())?;
            words.iter().filter_map(|word| index.lookup(word)).min_by_key(|list| list.len())
        };
        match predicate {
            Predicate::Always(false) => Some(Vec::new()),
            Predicate::Always(true) | Predicate::Not(_) => None,
            // The source attribute comes after the declared ones, and its value contains the key.
            Predicate::Term(term) if term.attribute.index() == self.attributes.len() => {
                let key_value = Pattern::literal(&source::key_value(&term.pattern)?);
                Some(vec![rarest(self.key?, &key_value.words().collect::<Vec<_>>())?])
            }
            Predicate::Term(term) => Some(vec![rarest(term.attribute, &term.words)?]),
            Predicate::And(operands) => {
                let conjuncts = operands.iter().filter_map(|operand| self.posting_lists(operand));
                conjuncts.min_by_key(|lists| lists.iter().map(|list| list.len()).sum::<usize>())
            }
            Predicate::Or(operands) => Some(
                operands
                    .iter()
                    .map(|operand| self.posting_lists(operand))
                    .collect::<Option<Vec<_>>>()?
                    .concat(),
            ),
        }
    }
}
