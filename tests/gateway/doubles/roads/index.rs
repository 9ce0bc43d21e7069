//! The index of the ROADS double, and the searches that it answers.
//!
//! Text here has one character for each byte, as the server knows no character sets.

use std::collections::{BTreeMap, BTreeSet};

use super::Record;

const STOP_WORDS: &str = "a about an and are as at by for from in is of on or the to with";

/// These are positions in the list of records.
type Hits = BTreeSet<usize>;

/// The keys are a template, a field and a word in the case in which it was written.
pub(super) struct Index {
    pub words: BTreeMap<(String, String, String), Hits>,
    record_count: usize,
}

fn is_word_char(c: char) -> bool {
    !c.is_ascii() || c.is_ascii_alphanumeric() || c == '_'
}

impl Index {
    pub(super) fn new(records: &[Record], unindexed_fields: &[&str]) -> Self {
        let mut words = BTreeMap::<_, Hits>::new();
        for (position, record) in records.iter().enumerate() {
            let template_type = ("template-type".to_owned(), record.template.to_owned());
            for (field, value) in record.fields.iter().chain([&template_type]) {
                for word in value.split(|c| !is_word_char(c)) {
                    let is_stopped =
                        STOP_WORDS.split(' ').any(|stop| stop.eq_ignore_ascii_case(word));
                    let is_indexed = field != "URI" && !unindexed_fields.contains(&field.as_str());
                    if is_indexed && word.chars().count() > 1 && !is_stopped {
                        let key = (record.template.into(), field.to_lowercase(), word.into());
                        words.entry(key).or_default().insert(position);
                    }
                }
            }
        }
        Self { words, record_count: records.len() }
    }

    /// Evaluates the terms of a search. Panics at anything that the real server would misread.
    pub(super) fn search(&self, terms: &str, method: &str) -> Hits {
        let spaced = terms.replace('(', "( ").replace(')', " )");
        self.expression(&mut spaced.split(' '), method, false)
    }

    /// Applies operators from left to right, with no precedence.
    fn expression<'a>(
        &self,
        tokens: &mut impl Iterator<Item = &'a str>,
        method: &str,
        is_negated: bool,
    ) -> Hits {
        let mut hits = self.operand(tokens, method, is_negated);
        loop {
            hits = match tokens.next() {
                None | Some(")") => return hits,
                Some("and") => &hits & &self.operand(tokens, method, is_negated),
                Some("or") => &hits | &self.operand(tokens, method, is_negated),
                Some(other) => panic!("{other} is no operator"),
            };
        }
    }

    fn operand<'a>(
        &self,
        tokens: &mut impl Iterator<Item = &'a str>,
        method: &str,
        is_negated: bool,
    ) -> Hits {
        match tokens.next().unwrap() {
            "(" => self.expression(tokens, method, is_negated),
            "not" => {
                &(0..self.record_count).collect::<Hits>() - &self.operand(tokens, method, true)
            }
            term => {
                assert!(!is_negated || term.chars().all(|c| c.is_ascii_alphabetic() || c == '='));
                // A constraint on one term is dropped without a warning.
                let (field, key) = term.split(';').next().unwrap().split_once('=').unwrap();
                assert!(key.chars().all(is_word_char) && !key.contains('_'), "{term}");
                let field = if field == "template" { "template-type" } else { field };
                self.lookup(&field.to_lowercase(), &key.to_ascii_lowercase(), method)
            }
        }
    }

    fn lookup(&self, field: &str, key: &str, method: &str) -> Hits {
        // The other methods look for a stem of the key too.
        let stem = key.strip_suffix('s').filter(|stem| stem.len() > 1).unwrap_or(key);
        // An exact search finds the last word of the index only as it is written there.
        let last = self.words.keys().map(|(_, _, word)| word).max().unwrap();
        let mut hits = Hits::new();
        for ((_, _, word), records) in self.words.iter().filter(|((_, name, _), _)| name == field) {
            let lower_case = word.to_ascii_lowercase();
            let is_match = match method {
                "exact" if last.eq_ignore_ascii_case(key) => word == last,
                "exact" => lower_case == key,
                "lstring" => lower_case.starts_with(stem),
                _ => lower_case.contains(stem),
            };
            // The fields of a cluster are indexed, but cannot be searched.
            if is_match && !field.starts_with("author-") {
                hits.extend(records);
            }
        }
        hits
    }
}
