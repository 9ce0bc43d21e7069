//! The index. There is one for all Indexed fields, and it does not know which field had a word.

use std::collections::{BTreeMap, BTreeSet};

use super::pattern::{self, WILDCARDS};
use super::schema::Schema;
use crate::doubles::latin1;
use crate::support::Entry;
use crate::support::glob::words;

/// The index holds this many bytes of each word.
const WORD_BYTES: usize = 16;

/// The numbers of some entries, in the order in which they were added.
pub(super) type Numbers = BTreeSet<usize>;

#[derive(Default)]
pub(super) struct Index {
    words: BTreeMap<Vec<u8>, Numbers>,
}

/// Returns the words of a value that are long enough to be indexed or looked up.
pub(super) fn long_words(value: &str) -> impl Iterator<Item = &str> {
    words(value).into_iter().filter(|word| word.chars().count() > 1)
}

fn stored_form(word: &str) -> Vec<u8> {
    let mut bytes = latin1(&word.to_ascii_lowercase());
    bytes.truncate(WORD_BYTES);
    bytes
}

impl Index {
    pub(super) fn new(schema: &Schema, entries: &BTreeMap<usize, Entry>) -> Self {
        let mut index = Self::default();
        for field in schema.fields.iter().filter(|field| field.has("Indexed")) {
            for (number, entry) in entries {
                let Some(value) = entry.get(&field.name) else { continue };
                index.insert(value, *number);
                if field.name == "email" {
                    index.insert(value.split('@').next().unwrap(), *number);
                }
            }
        }
        index
    }

    fn insert(&mut self, value: &str, number: usize) {
        for word in long_words(value) {
            self.words.entry(stored_form(word)).or_default().insert(number);
        }
    }

    /// Looks up a key without wildcards, which is cut as the words were.
    pub(super) fn plain(&self, key: &str) -> Numbers {
        self.words.get(&stored_form(key)).cloned().unwrap_or_default()
    }

    /// Looks up a key with wildcards. It is not cut, so it misses words that were.
    pub(super) fn wildcard(&self, key: &str) -> Numbers {
        // qi sorts bytes as unsigned and scans them as signed, so it often stops before it reaches
        // the words with such a prefix. The double always does.
        let prefix = key.split(WILDCARDS).next().unwrap();
        if !prefix.is_ascii() {
            return Numbers::new();
        }
        let key = latin1(key);
        let matching = self.words.iter().filter(|(word, _)| pattern::matches(&key, word));
        matching.flat_map(|(_, numbers)| numbers).copied().collect()
    }
}
