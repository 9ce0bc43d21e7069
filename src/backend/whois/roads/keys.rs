//! Finds the keys in a word pattern: the pieces of it that can be looked up in a ROADS index.
//!
//! The server compares bytes and folds only ASCII, so a key lists every spelling in which it may
//! be stored. A spelling has no ASCII but letters and digits, because the server has no escapes.

use unicode_normalization::UnicodeNormalization;

use super::index::{IndexRules, MIN_WORD_BYTES, is_separator};
use crate::ir::text::case_variants;
use crate::ir::{Pattern, Token};
use crate::wire::Charset;

/// A key is cut short where it would have more combinations of upper and lower case than this.
const MAX_CASE_COMBINATIONS: usize = 16;

/// These are the ways to compare a key with the words of the index, from the strictest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Method {
    Exact,
    Prefix,
    Substring,
}

impl Method {
    pub(super) const ALL: [Self; 3] = [Self::Exact, Self::Prefix, Self::Substring];

    /// Returns the value of the `search` constraint. ROADS takes `substring` without listing it.
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Exact => "exact",
            Self::Prefix => "lstring",
            Self::Substring => "substring",
        }
    }
}

/// A key is text that some word of every matching value has.
pub(super) struct Key {
    pub first_char: char,
    pub spellings: Vec<Vec<u8>>,
    /// This is the strictest method that finds the word.
    pub method: Method,
    /// The word cannot be one that the index leaves out.
    pub is_indexed: bool,
}

/// Returns the keys of a pattern that matches one of the gateway's words.
pub(super) fn keys(word: &Pattern, rules: &IndexRules, charset: Charset) -> Vec<Key> {
    let mut keys = Vec::new();
    let mut run = String::new();
    let mut starts_word = true;
    for token in word.tokens().iter().chain([&Token::Char(' ')]) {
        let is_boundary = match token {
            Token::Char(c) if is_separator(*c) => true,
            Token::Char(c) if *c != '_' => {
                run.push(*c);
                continue;
            }
            // The index keeps `_` within a word, but in a search it joins the words of a phrase.
            // So it is left out, as a wildcard is.
            _ => false,
        };
        keys.extend(Key::new(&run, starts_word, is_boundary, rules, charset));
        run.clear();
        starts_word = is_boundary;
    }
    keys
}

impl Key {
    /// Returns `None` if the text cannot be sent, or is a whole word that is never indexed.
    fn new(
        run: &str,
        starts_word: bool,
        ends_word: bool,
        rules: &IndexRules,
        charset: Charset,
    ) -> Option<Self> {
        let (text, cases) = case_combinations(run);
        let first_char = text.chars().next()?;
        let ends_word = ends_word && text.len() == run.len();
        let method = match (starts_word, ends_word) {
            (true, true) => Method::Exact,
            (true, false) => Method::Prefix,
            (false, _) => Method::Substring,
        };
        let lower_case = text.to_lowercase();
        let may_be_stop_word = rules.stop_words().any(|word| match (starts_word, ends_word) {
            (true, true) => word == lower_case,
            (true, false) => word.starts_with(&lower_case),
            (false, true) => word.ends_with(&lower_case),
            (false, false) => word.contains(&lower_case),
        });
        if method == Method::Exact && (may_be_stop_word || text.len() < MIN_WORD_BYTES) {
            return None;
        }
        let spellings = spellings(&cases, charset);
        let is_sendable = |byte: &u8| !byte.is_ascii() || byte.is_ascii_alphanumeric();
        if spellings.is_empty() || !spellings.iter().flatten().all(is_sendable) {
            return None;
        }
        let is_long_enough = spellings.iter().all(|bytes| bytes.len() >= MIN_WORD_BYTES);
        let is_indexed = is_long_enough && !may_be_stop_word;
        Some(Self { first_char, spellings, method, is_indexed })
    }
}

/// Returns as much of the text as has few enough combinations of cases, and those combinations.
fn case_combinations(text: &str) -> (&str, Vec<String>) {
    let mut combinations = vec![String::new()];
    for (offset, c) in text.char_indices() {
        if c.is_ascii() {
            for combination in &mut combinations {
                combination.push(c);
            }
            continue;
        }
        let cases = case_variants(c);
        if combinations.len() * cases.len() > MAX_CASE_COMBINATIONS {
            return (&text[..offset], combinations);
        }
        combinations = combinations
            .iter()
            .flat_map(|start| cases.iter().map(move |case| format!("{start}{case}")))
            .collect();
    }
    (text, combinations)
}

/// Encodes each text in every way that the server's character set allows.
fn spellings(texts: &[String], charset: Charset) -> Vec<Vec<u8>> {
    let mut spellings: Vec<Vec<u8>> = Vec::new();
    for text in texts {
        if charset != Charset::Latin1 {
            spellings.push(text.as_bytes().to_vec());
            spellings.push(text.nfd().collect::<String>().into_bytes());
        }
        if charset != Charset::Utf8 {
            let latin1: Option<Vec<u8>> = text.chars().map(|c| u8::try_from(c).ok()).collect();
            spellings.extend(latin1);
        }
    }
    for spelling in &mut spellings {
        spelling.make_ascii_lowercase();
    }
    spellings.sort_unstable();
    spellings.dedup();
    spellings
}
