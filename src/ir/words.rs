//! Compact sorted word lists, and an inverted index built on one.
//!
//! Words are stored case-folded and in byte order, so all words with a given prefix are adjacent.

use std::ops::Range;
use std::sync::Arc;

use super::Pattern;
use super::text::{fold_case, words};

/// A sorted set of case-folded words, stored back to back in one string.
#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct WordList {
    text: String,
    ends: Vec<u32>,
}

/// An inverted index, which lists for each word the ids of the texts that contain it.
///
/// The lists are stored back to back in word order, so the ids for a prefix are one slice.
pub(crate) struct WordIndex {
    pub words: Arc<WordList>,
    /// The ids for word `i` are `postings[starts[i]..starts[i + 1]]`.
    starts: Vec<u32>,
    postings: Vec<u32>,
}

/// The words that occur in each declared attribute of a relation, over all of an upstream's
/// records.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Centroid {
    /// There is one list for each declared attribute. `None` means that any word may occur.
    pub attributes: Vec<Option<Arc<WordList>>>,
    /// Another tokenizer made the lists, so words may have been split at any character other than
    /// an ASCII letter or digit.
    pub foreign_tokenizer: bool,
}

/// One occurrence of a word in a text, used while an index is built.
struct Posting {
    /// The word's first eight bytes are kept here, so that sorting seldom has to fetch the word.
    head: u64,
    start: u32,
    end: u32,
    text_id: u32,
}

/// Converts an offset or a count. It always fits, because files and answers are limited to 1 GiB.
fn to_u32(number: usize) -> u32 {
    u32::try_from(number).unwrap_or(u32::MAX)
}

impl WordList {
    /// Collects the words of these texts.
    pub(crate) fn from_texts<'a>(texts: impl Iterator<Item = &'a str>) -> Arc<Self> {
        WordIndex::new(texts.map(|text| (0, text))).words
    }

    pub(crate) fn len(&self) -> usize {
        self.ends.len()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &str> {
        (0..self.len()).map(|index| self.word(index))
    }

    fn word(&self, index: usize) -> &str {
        let start = if index == 0 { 0 } else { self.ends[index - 1] as usize };
        &self.text[start..self.ends[index] as usize]
    }

    /// Finds by binary search the first position in the range at which `is_before` is false.
    ///
    /// It must be true for all words before that position and false for all after.
    fn partition_point(
        &self,
        Range { mut start, mut end }: Range<usize>,
        is_before: impl Fn(&str) -> bool,
    ) -> usize {
        while start < end {
            let middle = start.midpoint(end);
            if is_before(self.word(middle)) { start = middle + 1 } else { end = middle }
        }
        start
    }

    /// Returns a range that includes every matching word, or `None` if the pattern starts with a
    /// wildcard.
    fn positions(&self, pattern: &Pattern) -> Option<Range<usize>> {
        let prefix: String = pattern.prefix().map(fold_case).collect();
        if prefix.is_empty() {
            return None;
        }
        let start = self.partition_point(0..self.len(), |word| word < prefix.as_str());
        let is_literal = prefix.chars().count() == pattern.tokens().len();
        let end = if !is_literal {
            self.partition_point(start..self.len(), |word| word.starts_with(&prefix))
        } else if start < self.len() && self.word(start) == prefix {
            start + 1
        } else {
            start
        };
        Some(start..end)
    }
}

impl WordIndex {
    /// Indexes texts, each of which comes with its id.
    pub(crate) fn new<'a>(texts: impl Iterator<Item = (usize, &'a str)>) -> Self {
        let mut folded = String::new();
        let mut postings = Vec::new();
        for (text_id, text) in texts {
            for word in words(text) {
                let start = folded.len();
                folded.extend(word.chars().map(fold_case));
                let head = folded.as_bytes()[start..]
                    .iter()
                    .chain(&[0; 8])
                    .take(8)
                    .fold(0, |head, byte| head << 8 | u64::from(*byte));
                postings.push(Posting {
                    head,
                    start: to_u32(start),
                    end: to_u32(folded.len()),
                    text_id: to_u32(text_id),
                });
            }
        }

        let word_of = |posting: &Posting| &folded[posting.start as usize..posting.end as usize];
        let fits_in_head = |posting: &Posting| posting.end - posting.start <= 8;
        let compare = |a: &Posting, b: &Posting| {
            a.head.cmp(&b.head).then_with(|| {
                if fits_in_head(a) && fits_in_head(b) {
                    (a.end - a.start).cmp(&(b.end - b.start))
                } else {
                    word_of(a).cmp(word_of(b))
                }
            })
        };
        postings.sort_unstable_by(compare);

        let mut list = WordList::default();
        let mut starts = vec![0];
        let mut next_start = 0;
        for same_word in postings.chunk_by(|a, b| compare(a, b).is_eq()) {
            list.text.push_str(word_of(&same_word[0]));
            list.ends.push(to_u32(list.text.len()));
            next_start += to_u32(same_word.len());
            starts.push(next_start);
        }
        list.text.shrink_to_fit();
        list.ends.shrink_to_fit();
        starts.shrink_to_fit();
        let postings = postings.iter().map(|posting| posting.text_id).collect();
        Self { words: Arc::new(list), starts, postings }
    }

    /// Returns ids that include every text with a matching word, or `None` if the pattern starts
    /// with a wildcard.
    pub(crate) fn lookup(&self, pattern: &Pattern) -> Option<&[u32]> {
        let words = self.words.positions(pattern)?;
        Some(&self.postings[self.starts[words.start] as usize..self.starts[words.end] as usize])
    }

    /// Returns the size of the index's contents in memory.
    pub(crate) fn size_in_bytes(&self) -> usize {
        self.words.text.len()
            + size_of::<u32>() * (self.words.len() + self.starts.len() + self.postings.len())
    }
}
