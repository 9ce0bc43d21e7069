//! Terms, the leaves of a predicate. Each compares one attribute with a pattern.

use smallvec::SmallVec;

use super::{Attribute, MatchingRule, Pattern, Record, source, text};

/// The way in which a term's pattern is compared with a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Comparison {
    /// The pattern matches the whole of one value, or of all values with LF between them.
    Whole,
    /// Each word of the pattern matches some word of the value.
    Words,
    /// This is the same as `Words`, unless the upstream has its own notion of similar names.
    Like,
    /// The pattern names a record's `Source` or the upstream in it.
    Source,
}

/// A comparison of one attribute with a pattern.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct Term {
    pub attribute: Attribute,
    pub comparison: Comparison,
    pub pattern: Pattern,
    /// Each of these patterns matches some word of every value that the term matches, so they can
    /// be looked up in a word index.
    pub words: SmallVec<[Pattern; 1]>,
    /// This is the value as the client typed it, for an upstream of the client's own protocol. It
    /// is kept only where that upstream may read it differently from `pattern`.
    pub typed: Option<Box<str>>,
    /// If this is set, it decides which values match. They all match `pattern` too.
    pub rule: Option<Box<MatchingRule>>,
}

impl Term {
    pub(crate) fn new(attribute: Attribute, comparison: Comparison, pattern: Pattern) -> Self {
        let words = match comparison {
            Comparison::Whole => pattern.implied_words().into(),
            Comparison::Words | Comparison::Like => pattern.words().collect(),
            Comparison::Source => SmallVec::new(),
        };
        Self { attribute, comparison, pattern, words, typed: None, rule: None }
    }

    /// Returns whether the record's values of the attribute satisfy the term.
    pub(crate) fn matches_record(&self, record: &Record) -> bool {
        if self.rule.is_some() {
            return record.values(self.attribute).iter().any(|value| self.matches(value));
        }
        if self.matches(record.get(self.attribute)) {
            return true;
        }
        // The words of one value are among those of all, so only a whole value is tried alone.
        if self.comparison != Comparison::Whole {
            return false;
        }
        let values = record.values(self.attribute);
        !values.is_plain() && values.iter().any(|value| self.matches(value))
    }

    /// Returns whether a value satisfies the term. An empty value is absent, and never matches.
    pub(crate) fn matches(&self, value: &str) -> bool {
        if value.is_empty() {
            return false;
        }
        if let Some(rule) = &self.rule {
            return rule.matches(value);
        }
        match self.comparison {
            Comparison::Whole => self.pattern.matches(value),
            Comparison::Source => source::matches(&self.pattern, value),
            Comparison::Words | Comparison::Like => {
                let matches_a_word =
                    |pattern: &Pattern| text::words(value).any(|word| pattern.matches(word));
                !self.words.is_empty() && self.words.iter().all(matches_a_word)
            }
        }
    }

    /// Returns whether the term can match no value at all.
    pub(crate) fn is_empty(&self) -> bool {
        match self.comparison {
            Comparison::Whole | Comparison::Source => self.pattern.tokens().is_empty(),
            Comparison::Words | Comparison::Like => self.words.is_empty(),
        }
    }
}
