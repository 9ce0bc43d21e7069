//! What the index of a ROADS server holds, and what it leaves out.
//!
//! Searches and centroids both come from this index, so neither can show that a word which it
//! leaves out is absent from the records.

use crate::config::Remote;
use crate::ir::{Pattern, Term, Token};

/// A shorter word is not indexed.
pub(super) const MIN_WORD_BYTES: usize = 2;
/// A server leaves these words out unless its operator has changed the list.
const STOP_WORDS: [&str; 18] = [
    "a", "about", "an", "and", "are", "as", "at", "by", "for", "from", "in", "is", "of", "on",
    "or", "the", "to", "with",
];
/// A server leaves these fields out, and also every field whose name starts with `Record-`.
const UNINDEXED_FIELDS: [&str; 3] = ["handle", "uri", "subject-descriptor-scheme"];

/// These are the words and the fields that one server's index leaves out, in lower case.
pub(crate) struct IndexRules {
    stop_words: Vec<String>,
    unindexed_fields: Vec<String>,
}

/// Returns whether the index splits words at this character.
pub(crate) fn is_separator(c: char) -> bool {
    c.is_ascii() && !c.is_ascii_alphanumeric() && c != '_'
}

impl IndexRules {
    pub(crate) fn new(config: &Remote) -> Self {
        let combine = |stock: &[&str], configured: &[String]| {
            let names = stock.iter().copied().chain(configured.iter().map(String::as_str));
            names.map(str::to_lowercase).collect()
        };
        Self {
            stop_words: combine(&STOP_WORDS, &config.stop_words),
            unindexed_fields: combine(&UNINDEXED_FIELDS, &config.unindexed_fields),
        }
    }

    pub(super) fn stop_words(&self) -> impl Iterator<Item = &str> {
        self.stop_words.iter().map(String::as_str)
    }

    /// Returns the stop words, and every ASCII word that is too short to be indexed.
    pub(crate) fn omitted_words(&self) -> impl Iterator<Item = String> {
        ('a'..='z').chain('0'..='9').map(String::from).chain(self.stop_words.iter().cloned())
    }

    pub(super) fn has_word(&self, word: &str) -> bool {
        word.len() >= MIN_WORD_BYTES
            && !self.stop_words().any(|stop_word| stop_word.eq_ignore_ascii_case(word))
    }

    pub(crate) fn has_field(&self, name: &str) -> bool {
        let name = name.to_lowercase();
        !name.starts_with("record-") && !self.unindexed_fields.contains(&name)
    }

    /// Returns whether the server would find this value for a term, given how it splits words.
    pub(crate) fn finds(&self, term: &Term, value: &str) -> bool {
        let words: Vec<&str> =
            value.split(is_separator).filter(|word| self.has_word(word)).collect();
        let tokens = term.pattern.tokens();
        let mut pieces = tokens
            .split(|token| matches!(token, Token::Char(c) if is_separator(*c)))
            .filter(|piece| piece.iter().any(|token| *token != Token::Star))
            .map(|piece| piece.iter().cloned().collect::<Pattern>())
            .peekable();
        pieces.peek().is_some() && pieces.all(|piece| words.iter().any(|word| piece.matches(word)))
    }
}
