//! Matching rules, by which some characters of a value do not count (RFC 4518 §2.6).
//!
//! No upstream is told of a rule. A term that has one also has a plain pattern that every match meets,
//! and requests, indexes and centroids use that.

use std::borrow::Cow;

use super::{Attribute, Comparison, Pattern, Term, Token};

/// The characters that a comparison overlooks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Insignificant {
    /// A run of blanks, tabs and line breaks counts as one blank.
    RepeatedSpaces,
    /// The same, but line breaks count, as in a postal address.
    RepeatedSpacesInLines,
    /// Blanks and hyphens do not count at all, as in a telephone number.
    SpacesAndHyphens,
}

/// A pattern that is matched against each whole value, with some characters overlooked on both sides.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct MatchingRule {
    insignificant: Insignificant,
    prepared: Pattern,
    /// The pattern as the client wrote it, with single blanks.
    pub as_text: Pattern,
}

fn is_space(c: char) -> bool {
    matches!(c, ' ' | '\t' | '\n')
}

impl Insignificant {
    /// Removes the characters that do not count. Spaces at the ends of `text` stay as one blank.
    fn prepare(self, text: &str) -> Cow<'_, str> {
        if self == Self::SpacesAndHyphens {
            return text.replace(|c| is_space(c) || c == '-', "").into();
        }
        if !text.contains(['\t', '\n']) && !text.contains("  ") {
            return text.into();
        }
        let mut prepared = String::with_capacity(text.len());
        for c in text.chars() {
            if c == '\n' && self == Self::RepeatedSpacesInLines {
                prepared.truncate(prepared.trim_end_matches(' ').len());
                prepared.push(c);
            } else if !is_space(c) {
                prepared.push(c);
            } else if !prepared.ends_with([' ', '\n']) {
                prepared.push(' ');
            }
        }
        prepared.into()
    }

    /// Joins prepared pieces with stars. Values are trimmed, so the pattern is too.
    fn pattern(self, pieces: &[&str]) -> Pattern {
        let mut tokens = Vec::new();
        for (index, mut piece) in pieces.iter().copied().enumerate() {
            if index == 0 {
                piece = piece.trim_start();
            } else {
                tokens.push(Token::Star);
            }
            if index + 1 == pieces.len() {
                piece = piece.trim_end();
            }
            tokens.extend(self.prepare(piece).chars().map(Token::Char));
        }
        tokens.into_iter().collect()
    }

    /// Makes a term for the values that consist of these pieces, with any text between each two.
    pub(crate) fn term(self, attribute: Attribute, pieces: &[&str]) -> Term {
        let prepared = self.pattern(pieces);
        let is_space_token = |token: &Token| matches!(token, Token::Char(c) if is_space(*c));
        let superset = if self == Self::SpacesAndHyphens {
            let spread = prepared.tokens().iter().flat_map(|token| [token.clone(), Token::Star]);
            Term::new(
                attribute,
                Comparison::Whole,
                [Token::Star].into_iter().chain(spread).collect(),
            )
        } else if !prepared.tokens().iter().any(is_space_token) {
            Term::new(attribute, Comparison::Whole, prepared.clone())
        } else if let words @ [_, ..] = &prepared.implied_words()[..] {
            Term::new(attribute, Comparison::Words, Pattern::join_words(words))
        } else {
            Term::new(attribute, Comparison::Whole, Pattern::from_glob("*"))
        };
        let as_text = Self::RepeatedSpaces.pattern(pieces);
        let rule = MatchingRule { insignificant: self, prepared, as_text };
        Term { rule: Some(Box::new(rule)), ..superset }
    }
}

impl MatchingRule {
    pub(super) fn matches(&self, value: &str) -> bool {
        self.prepared.matches(&self.insignificant.prepare(value))
    }
}

#[cfg(test)]
mod tests {
    use super::Insignificant::*;
    use super::*;
    use crate::ir::Relation;

    fn attribute() -> Attribute {
        Relation::new("People".to_owned(), vec!["Name".to_owned()]).common_name
    }

    #[test]
    fn each_rule_overlooks_its_own_characters() {
        let matches = |rule: Insignificant, pieces: &[&str], value| {
            rule.term(attribute(), pieces).matches(value)
        };
        assert!(matches(RepeatedSpaces, &[" ann   LEE "], "Ann \t Lee"));
        assert!(!matches(RepeatedSpaces, &["ann ", ""], "Annabel"));
        assert!(!matches(RepeatedSpaces, &["lee ann"], "Ann Lee"));
        assert!(matches(RepeatedSpacesInLines, &["1 Main St\nOslo"], "1  Main St \n Oslo"));
        assert!(!matches(RepeatedSpacesInLines, &["", "St Oslo", ""], "1 Main St\nOslo"));
        assert!(matches(SpacesAndHyphens, &["+1 555-0141"], "+1-5550141"));
        assert!(!matches(SpacesAndHyphens, &["5550141"], "555.0141"));
    }

    #[test]
    fn every_match_also_meets_the_pattern_that_upstreams_are_asked_for() {
        let mut rng = fastrand::Rng::with_seed(4518);
        let mut text = |max_len: usize| -> String {
            let len = rng.usize(..=max_len);
            (0..len).map(|_| rng.choice(['a', 'a', 'B', ' ', '-', ',', '\n']).unwrap()).collect()
        };
        let mut match_count = 0;
        for round in 0..60_000 {
            let rule = [RepeatedSpaces, RepeatedSpacesInLines, SpacesAndHyphens][round % 3];
            let pieces: Vec<String> = (0..=round % 4).map(|_| text(3)).collect();
            let term = rule.term(attribute(), &Vec::from_iter(pieces.iter().map(String::as_str)));
            let value = text(6);
            if term.matches(value.trim()) {
                match_count += 1;
                let superset = Term { rule: None, ..term };
                assert!(superset.matches(value.trim()), "{rule:?} {pieces:?} {value:?}");
            }
        }
        assert!(match_count > 1000);
    }
}
