//! One comparison of an attribute with a pattern.

use smallvec::SmallVec;

use super::{Attribute, Pattern, source, text};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Comparison {
    /// The pattern matches the whole value.
    Whole,
    /// Each word of the pattern matches some word of the value.
    Words,
    /// As `Words`, unless the upstream has its own notion of similar names.
    Like,
    /// The pattern names a record's `Source` or the upstream in it.
    Source,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct Term {
    pub attribute: Attribute,
    pub comparison: Comparison,
    pub pattern: Pattern,
    /// Each of these matches some word of every value that the term matches.
    pub words: SmallVec<[Pattern; 1]>,
}

impl Term {
    pub(crate) fn new(attribute: Attribute, comparison: Comparison, pattern: Pattern) -> Self {
        let words = match comparison {
            Comparison::Whole => pattern.implied_words().into(),
            Comparison::Words | Comparison::Like => pattern.words().collect(),
            Comparison::Source => SmallVec::new(),
        };
        Self { attribute, comparison, pattern, words }
    }

    /// An empty value is an absent one, and matches nothing.
    pub(crate) fn matches(&self, value: &str) -> bool {
        if value.is_empty() {
            return false;
        }
        match self.comparison {
            Comparison::Whole => self.pattern.matches(value),
            Comparison::Source => source::matches(&self.pattern, value),
            Comparison::Words | Comparison::Like => {
                !self.words.is_empty()
                    && self.words.iter().all(|w| text::words(value).any(|word| w.matches(word)))
            }
        }
    }

    /// Whether the term can match no value at all.
    pub(crate) fn is_empty(&self) -> bool {
        match self.comparison {
            Comparison::Whole | Comparison::Source => self.pattern.tokens().is_empty(),
            Comparison::Words | Comparison::Like => self.words.is_empty(),
        }
    }
}
