//! Chooses the `query` lines that together find every entry that has some words.
//!
//! Every key in a line is one that the index is sure to hold. Any other value is rewritten so that
//! qi rates it too low to look it up, but still tests it, which keeps the reply under qi's limit on
//! matches. CCSO has no OR, so each spelling of a word takes a line.

use smallvec::{SmallVec, smallvec};

use super::index::{self, REFUSED_RATING, WORST_SURE_RATING};
use super::spelling::{Speller, Values};
use crate::backend::ccso::dialect::FieldCaps;
use crate::ir::{Pattern, Token};
use crate::wire::ccso::write_value;

/// One set of spellings takes at most this many lines, and a request has at most two sets.
const MAX_LINES: usize = 64;
/// At most this many words are sent, and the gateway tests the rest. Each has a bit in a `u32`.
pub(super) const MAX_WORDS: usize = 32;
/// At most this many words are tried as the one to spell out.
const MAX_CANDIDATES: usize = 4;

/// This is a pattern that a field of every wanted entry matches.
#[derive(Clone, Copy)]
pub(super) struct Word<'a> {
    pub field: &'a str,
    pub caps: FieldCaps,
    pub pattern: &'a Pattern,
    /// The pattern is for the whole field, and not for one of its words.
    pub is_phrase: bool,
    pub speller: Speller,
}

/// These are the terms of some `query` commands, whose answers are to be united.
#[derive(Default)]
pub(super) struct Lines {
    pub terms: SmallVec<[Vec<u8>; 1]>,
    /// Bit N says that some line matches more than word N does.
    pub inexact_words: u32,
    /// Some line has no sure key, so entries may be missing.
    pub may_miss: bool,
}

/// This says how a word with several spellings is sent.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Form {
    Widened,
    AllSpellings,
    UsualSpellings,
}

/// This has one element for each word.
type Forms = SmallVec<[Form; 4]>;

/// Returns the lines to send, and perhaps narrower ones for when those match too many entries.
/// `phrase` is a pattern for a whole field, which only the narrower lines have.
pub(super) fn choose(words: &[Word<'_>], phrase: Option<&Word<'_>>) -> (Lines, Option<Lines>) {
    let (forms, mut lines) = fewest_lines(words);
    if lines.may_miss {
        add_whole_word_lines(words, &mut lines);
        return (lines, None);
    }
    let mut narrower = None;
    if forms.contains(&Form::Widened) {
        narrower = spell_out(words).filter(|spelt| !spelt.may_miss && spelt.terms != lines.terms);
    }
    if let Some(phrase) = phrase
        && let Some(with_phrase) = narrower.as_ref().unwrap_or(&lines).with_phrase(phrase)
    {
        narrower = Some(with_phrase);
    }
    (lines, narrower)
}

fn spelling_counts(words: &[Word<'_>]) -> SmallVec<[usize; 4]> {
    words.iter().map(|word| word.speller.count(word.pattern)).collect()
}

/// Where a prefix is no sure key, the word that is only that prefix still is one. Its entries are
/// often the ones that the client wants, so they are asked for too.
fn add_whole_word_lines(words: &[Word<'_>], lines: &mut Lines) {
    for (index, word) in words.iter().enumerate() {
        let [stem @ .., Token::Star] = word.pattern.tokens() else { continue };
        let stem: Pattern = stem.iter().cloned().collect();
        if !word.caps.indexed || stem.as_literal().is_none_or(|text| text.is_ascii()) {
            continue;
        }
        let mut with_stem = words.to_vec();
        with_stem[index].pattern = &stem;
        let (_, whole_word) = fewest_lines(&with_stem);
        lines.inexact_words |= whole_word.inexact_words;
        lines.terms.extend(whole_word.terms);
        return;
    }
}

/// Spells out no more words than it takes to have a sure key.
fn fewest_lines(words: &[Word<'_>]) -> (Forms, Lines) {
    let counts = &spelling_counts(words);
    let mut base = Forms::new();
    let mut base_lines: usize = 1;
    for (word, count) in words.iter().zip(counts) {
        // The gateway cannot test a widened word in a field that it cannot read.
        let must_be_exact = word.speller.trusts_wildcards || !word.caps.wildcards;
        if *count == 1 || (must_be_exact && base_lines.saturating_mul(*count) <= MAX_LINES) {
            base_lines *= count;
            base.push(Form::AllSpellings);
        } else {
            base.push(Form::Widened);
        }
    }
    let mut candidates: SmallVec<[usize; 4]> = (0..words.len())
        .filter(|index| base[*index] == Form::Widened && words[*index].caps.indexed)
        .collect();
    if candidates.is_empty() || has_sure_key_as_it_is(words, counts) {
        let lines = write_lines(words, &base).unwrap_or_default();
        return (base, lines);
    }
    candidates.sort_by_key(|index| (words[*index].pattern.as_literal().is_none(), counts[*index]));
    candidates.truncate(MAX_CANDIDATES);
    let with = |index: usize, form: Form| {
        let mut forms = base.clone();
        forms[index] = form;
        forms
    };
    // The usual spellings come last, because only they can miss an oddly written word.
    let mut attempts = Vec::new();
    for index in candidates.iter().filter(|index| counts[**index] <= MAX_LINES) {
        attempts.push(with(*index, Form::AllSpellings));
    }
    attempts.push(base.clone());
    for index in candidates.iter().filter(|index| counts[**index] > MAX_LINES) {
        attempts.push(with(*index, Form::UsualSpellings));
    }
    let mut best = (base, Lines::default());
    for forms in attempts {
        match write_lines(words, &forms) {
            Some(lines) if !lines.may_miss => return (forms, lines),
            Some(lines) if best.1.terms.is_empty() => best = (forms, lines),
            _ => {}
        }
    }
    best
}

fn has_sure_key_as_it_is(words: &[Word<'_>], counts: &[usize]) -> bool {
    words.iter().zip(counts).any(|(word, count)| {
        *count == 1 && has_sure_key(word, &word.speller.all(word.pattern)[0].bytes)
    })
}

fn has_sure_key(word: &Word<'_>, value: &[u8]) -> bool {
    if !word.caps.indexed {
        return false;
    }
    if !index::has_wildcard(value) {
        return index::is_plain_key(value);
    }
    if word.speller.is_gateway {
        return value.len() > 1 && !value.starts_with(b"*");
    }
    word.caps.wildcards && index::sure_prefix(value, !word.is_phrase).is_some()
}

/// Spells out every word, in all its spellings if there is room, or else in the usual ones.
fn spell_out(words: &[Word<'_>]) -> Option<Lines> {
    let counts = spelling_counts(words);
    if counts.iter().copied().fold(1, usize::saturating_mul) <= MAX_LINES {
        return write_lines(words, &vec![Form::AllSpellings; words.len()]);
    }
    let form = |count: &usize| if *count == 1 { Form::AllSpellings } else { Form::UsualSpellings };
    write_lines(words, &counts.iter().map(form).collect::<Forms>())
}

/// Writes a line for each combination of the words' values, or gives `None` if they are too many.
fn write_lines(words: &[Word<'_>], forms: &[Form]) -> Option<Lines> {
    let usual_words = forms.iter().filter(|form| **form == Form::UsualSpellings).count();
    let max_usual = match usual_words {
        0 | 1 => MAX_LINES,
        2 => 8,
        _ => 4,
    };
    let mut alternatives: SmallVec<[Values; 2]> = SmallVec::new();
    let mut line_count: usize = 1;
    for (word, form) in words.iter().zip(forms) {
        let values = match form {
            Form::Widened => word.speller.widened(word.pattern),
            Form::AllSpellings => word.speller.all(word.pattern),
            Form::UsualSpellings => word.speller.usual(word.pattern, max_usual),
        };
        line_count *= values.len();
        if line_count == 0 || line_count > MAX_LINES {
            return None;
        }
        alternatives.push(values);
    }
    let mut lines = Lines::default();
    for mut combination in 0..line_count {
        let mut values: SmallVec<[&[u8]; 4]> = SmallVec::new();
        for (index, choices) in alternatives.iter().enumerate() {
            let value = &choices[combination % choices.len()];
            combination /= choices.len();
            values.push(&value.bytes);
            if !value.is_exact {
                lines.inexact_words |= 1 << index;
            }
        }
        lines.add(words, &values);
    }
    Some(lines)
}

impl Lines {
    /// Returns these lines with one more term, which qi tries on a whole field. The gateway trims
    /// values and qi does not, so blanks are allowed for at both ends.
    fn with_phrase(&self, phrase: &Word<'_>) -> Option<Self> {
        let mut value = phrase.speller.widened(phrase.pattern).pop()?.bytes;
        if !value.ends_with(b"*") {
            value.push(b'*');
        }
        let mut values = vec![as_qualifier(&value).0.to_vec()];
        if !value.starts_with(b"*") {
            values.push([b"[ \t\n]*", &value[..]].concat());
        }
        if values.iter().any(|value| !is_never_looked_up(value)) {
            return None;
        }
        let mut narrower = Self { terms: SmallVec::new(), ..*self };
        for terms in &self.terms {
            for value in &values {
                let mut line = terms.clone();
                write_term(&mut line, phrase, value);
                narrower.terms.push(line);
            }
        }
        Some(narrower)
    }

    /// Adds the line that has these values, unless qi would refuse it.
    fn add(&mut self, words: &[Word<'_>], values: &[&[u8]]) {
        let pairs = || words.iter().zip(values.iter().copied());
        let is_sure = pairs().any(|(word, value)| has_sure_key(word, value));
        let has_plain_key =
            pairs().any(|(word, value)| word.caps.indexed && index::is_plain_key(value));
        let mut line = Vec::with_capacity(128);
        let mut is_accepted = is_sure;
        for (position, (word, value)) in pairs().enumerate() {
            let has_wildcard = index::has_wildcard(value);
            if has_wildcard && !word.caps.wildcards {
                self.inexact_words |= 1 << position;
                continue;
            }
            let rating = if word.caps.indexed { index::rating(value) } else { None };
            is_accepted |= rating.is_some_and(|rating| rating > REFUSED_RATING);
            if !has_wildcard || rating.is_none() || !is_sure || word.speller.is_gateway {
                write_term(&mut line, word, value);
                continue;
            }
            if let Some(prefix) = index::sure_prefix(value, !word.is_phrase) {
                let key = [prefix, b"*"].concat();
                if key == value {
                    write_term(&mut line, word, value);
                    continue;
                }
                if !has_plain_key {
                    write_term(&mut line, word, &key);
                }
            }
            let (qualifier, is_exact) = as_qualifier(value);
            let is_sent = is_never_looked_up(&qualifier);
            if is_sent {
                write_term(&mut line, word, &qualifier);
            }
            if !is_sent || !is_exact {
                self.inexact_words |= 1 << position;
            }
        }
        self.may_miss |= !is_sure;
        if is_accepted && !self.terms.contains(&line) {
            self.terms.push(line);
        }
    }
}

/// Reports whether qi leaves a value out of the lookup whenever the line has a sure key.
fn is_never_looked_up(value: &[u8]) -> bool {
    index::rating(value).is_none_or(|rating| rating < WORST_SURE_RATING)
}

/// Makes a value start with a wildcard, which gives it a low rating. The flag says that it still
/// matches no more than before.
fn as_qualifier(value: &[u8]) -> (SmallVec<[u8; 32]>, bool) {
    let (mut qualifier, rest, is_exact): (SmallVec<[u8; 32]>, _, _) = match value {
        [first, rest @ ..] if first.is_ascii_alphanumeric() => {
            (smallvec![b'[', *first, b']'], rest, true)
        }
        [first, ..] if index::is_wildcard(*first) => (SmallVec::new(), value, true),
        _ => (smallvec![b'*'], value, false),
    };
    qualifier.extend_from_slice(rest);
    (qualifier, is_exact)
}

/// Naming the field keeps a value such as `return` from being read as a keyword.
fn write_term(line: &mut Vec<u8>, word: &Word<'_>, value: &[u8]) {
    line.push(b' ');
    line.extend_from_slice(word.field.as_bytes());
    line.push(b'=');
    write_value(value, word.is_phrase, line);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::Charset;

    fn chosen(globs: &[&str]) -> (Lines, Option<Lines>) {
        let patterns: Vec<Pattern> = globs.iter().map(|glob| Pattern::from_glob(glob)).collect();
        let speller =
            Speller { charset: Charset::Utf8, is_gateway: false, trusts_wildcards: false };
        let caps = FieldCaps { indexed: true, wildcards: true, withheld: false };
        let word = |pattern| Word { field: "n", caps, pattern, is_phrase: false, speller };
        choose(&patterns.iter().map(word).collect::<Vec<_>>(), None)
    }

    fn texts(lines: &Lines) -> Vec<&str> {
        lines.terms.iter().map(|line| str::from_utf8(line).unwrap().trim()).collect()
    }

    #[test]
    fn a_value_that_the_index_may_lack_is_tested_but_not_looked_up() {
        assert_eq!(texts(&chosen(&["John", "Q*"]).0), ["n=john n=[q]*"]);
        let (lines, _) = chosen(&["margaret.thompson@*"]);
        assert_eq!(texts(&lines), ["n=margaret.thompso* n=[m]argaret.thompson@*"]);
        assert!(!lines.may_miss && lines.inexact_words == 0);
    }

    #[test]
    fn a_word_is_spelt_out_only_if_it_is_needed_as_the_key_or_to_match_fewer() {
        let (lines, narrower) = chosen(&["Zoë", "Vale"]);
        assert_eq!(texts(&lines), ["n=[z]o?* n=vale"]);
        assert_eq!(narrower.unwrap().terms.len(), 3);
        let (lines, narrower) = chosen(&["Zoë", "b*"]);
        assert_eq!(texts(&lines), ["n=zoë n=[b]*", "n=zoe\u{308} n=[b]*", "n=zoË n=[b]*"]);
        assert!(narrower.is_none());
    }

    #[test]
    fn a_key_that_may_miss_is_the_last_resort_and_is_marked() {
        for glob in ["b*", "Øs*"] {
            let (lines, _) = chosen(&[glob]);
            assert!(lines.may_miss && !lines.terms.is_empty(), "{glob}");
        }
        assert!(chosen(&["*son"]).0.terms.is_empty());
    }
}
