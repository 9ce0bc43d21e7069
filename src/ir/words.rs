//! Compact sorted word lists, and an inverted index on one.

use std::ops::Range;
use std::sync::Arc;

use super::Pattern;
use super::text::{fold, words};

/// Folded words, each once, in order, back to back.
#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct WordList {
    text: String,
    ends: Vec<u32>,
}

/// For each word, the numbers of the texts that have it. They are stored back to back, so a prefix is one slice.
pub(crate) struct WordIndex {
    pub words: Arc<WordList>,
    starts: Vec<u32>,
    numbers: Vec<u32>,
}

/// The words of each declared attribute of a relation, in all of an upstream's records.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Centroid {
    /// `None` stands for any word.
    pub attributes: Vec<Option<Arc<WordList>>>,
    /// Words may have been split at any character but an ASCII letter or digit.
    pub is_coarse: bool,
}

/// One word in one text. With its first bytes at hand, sorting seldom has to fetch the word.
struct Use {
    head: u64,
    start: u32,
    end: u32,
    number: u32,
}

/// Files and answers are limited to 1 GiB.
fn narrow(number: usize) -> u32 {
    u32::try_from(number).unwrap_or(u32::MAX)
}

impl WordList {
    /// The words of these texts.
    pub(crate) fn of<'a>(texts: impl Iterator<Item = &'a str>) -> Arc<Self> {
        WordIndex::new(texts.map(|text| (0, text))).words
    }

    pub(crate) fn len(&self) -> usize {
        self.ends.len()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &str> {
        (0..self.len()).map(|at| self.word(at))
    }

    fn word(&self, at: usize) -> &str {
        &self.text[at.checked_sub(1).map_or(0, |before| self.ends[before] as usize)
            ..self.ends[at] as usize]
    }

    /// The first position in the range where `holds` is false, if it is true before that and false after.
    fn boundary(
        &self,
        Range { mut start, mut end }: Range<usize>,
        holds: impl Fn(&str) -> bool,
    ) -> usize {
        while start < end {
            let middle = start.midpoint(end);
            if holds(self.word(middle)) { start = middle + 1 } else { end = middle }
        }
        start
    }

    /// Positions that include every match. `None` if the pattern starts with a wildcard.
    fn positions(&self, pattern: &Pattern) -> Option<Range<usize>> {
        let prefix =
            Some(pattern.prefix().map(fold).collect::<String>()).filter(|own| !own.is_empty())?;
        let first = self.boundary(0..self.len(), |word| word < prefix.as_str());
        Some(match prefix.chars().count() == pattern.tokens().len() {
            true => first..first + usize::from(first < self.len() && self.word(first) == prefix),
            false => first..self.boundary(first..self.len(), |word| word.starts_with(&prefix)),
        })
    }
}

impl WordIndex {
    /// From texts, each with its number.
    pub(crate) fn new<'a>(texts: impl Iterator<Item = (usize, &'a str)>) -> Self {
        let (mut folded, mut uses) = (String::new(), Vec::new());
        for (number, text) in texts {
            for word in words(text) {
                let start = folded.len();
                folded.extend(word.chars().map(fold));
                let head = folded.as_bytes()[start..]
                    .iter()
                    .chain(&[0; 8])
                    .take(8)
                    .fold(0, |head, byte| head << 8 | u64::from(*byte));
                uses.push(Use {
                    head,
                    start: narrow(start),
                    end: narrow(folded.len()),
                    number: narrow(number),
                });
            }
        }
        let word = |own: &Use| &folded[own.start as usize..own.end as usize];
        let is_short = |own: &Use| own.end - own.start <= 8;
        let order = |a: &Use, b: &Use| {
            a.head.cmp(&b.head).then_with(|| {
                if is_short(a) && is_short(b) {
                    (a.end - a.start).cmp(&(b.end - b.start))
                } else {
                    word(a).cmp(word(b))
                }
            })
        };
        uses.sort_unstable_by(order);
        let (mut list, mut starts, mut start) = (WordList::default(), vec![0], 0);
        for same in uses.chunk_by(|a, b| order(a, b).is_eq()) {
            list.text.push_str(word(&same[0]));
            list.ends.push(narrow(list.text.len()));
            start += narrow(same.len());
            starts.push(start);
        }
        list.text.shrink_to_fit();
        list.ends.shrink_to_fit();
        starts.shrink_to_fit();
        Self { words: Arc::new(list), starts, numbers: uses.iter().map(|own| own.number).collect() }
    }

    /// Includes the number of every text with a matching word. `None` if the pattern starts with a wildcard.
    pub(crate) fn lookup(&self, pattern: &Pattern) -> Option<&[u32]> {
        self.words.positions(pattern).map(|found| {
            &self.numbers[self.starts[found.start] as usize..self.starts[found.end] as usize]
        })
    }

    pub(crate) fn uses(&self) -> usize {
        self.numbers.len()
    }

    pub(crate) fn bytes(&self) -> usize {
        self.words.text.len()
            + size_of::<u32>() * (self.words.len() + self.starts.len() + self.numbers.len())
    }
}
