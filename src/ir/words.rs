//! Compact sorted word lists, and an inverted index on one.

use std::collections::HashMap;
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
        let mut ids: HashMap<Box<str>, u32> = HashMap::new();
        let (mut folded, mut uses) = (String::new(), Vec::new());
        for (number, text) in texts {
            for word in words(text) {
                folded.clear();
                folded.extend(word.chars().map(fold));
                let (next, known) = (narrow(ids.len()), ids.get(folded.as_str()).copied());
                uses.push((
                    known.unwrap_or_else(|| *ids.entry(folded.as_str().into()).or_insert(next)),
                    narrow(number),
                ));
            }
        }
        let mut sorted: Vec<(Box<str>, u32)> = ids.into_iter().collect();
        sorted.sort_unstable();
        // Counts of each word's uses, then the place for its next one.
        let mut places = vec![0; sorted.len()];
        uses.iter().for_each(|(id, _)| places[*id as usize] += 1);
        let text = String::with_capacity(sorted.iter().map(|(word, _)| word.len()).sum());
        let mut list = WordList { text, ends: Vec::with_capacity(sorted.len()) };
        let (mut starts, mut start) = (Vec::with_capacity(sorted.len() + 1), 0);
        for (word, id) in sorted {
            list.text.push_str(&word);
            list.ends.push(narrow(list.text.len()));
            starts.push(start);
            start += std::mem::replace(&mut places[id as usize], start);
        }
        starts.push(start);
        let mut numbers = vec![0; uses.len()];
        for (id, number) in uses {
            numbers[places[id as usize] as usize] = number;
            places[id as usize] += 1;
        }
        Self { words: Arc::new(list), starts, numbers }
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
