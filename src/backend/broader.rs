//! The broader requests whose cached replies could answer a narrower one.

use std::sync::Arc;

use super::pushdown::Condition;
use crate::ir::{Comparison, Pattern, Term, Token};

const MOST_CONDITIONS: usize = 4;
const MOST_WORDS: usize = 4;
const LONGEST_PREFIX: usize = 12;

/// Each list holds all the conditions, with some or all withheld, and perhaps a looser one instead.
pub(crate) fn variants(
    conditions: &[Condition],
    with_prefixes: bool,
) -> impl Iterator<Item = Vec<Condition>> {
    let count = if conditions.len() > MOST_CONDITIONS { 0 } else { conditions.len() };
    let keeping = move |kept: usize| {
        let marked = conditions.iter().enumerate().map(move |(at, own)| Condition {
            withheld: at >= count || kept >> at & 1 == 0,
            ..own.clone()
        });
        marked.collect::<Vec<_>>()
    };
    let subsets = (1..(1usize << count) - 1).rev().map(keeping);
    let looser = conditions.iter().take(MOST_CONDITIONS).flat_map(move |condition| {
        loosened(&condition.term, with_prefixes).map(move |term| {
            let stand_in = Condition {
                field: condition.field,
                term: Arc::new(term),
                verbatim: false,
                withheld: false,
            };
            keeping(0).into_iter().chain([stand_in]).collect()
        })
    });
    subsets.chain(looser)
}

/// Terms that this one implies: each of its words, and each of its beginnings.
fn loosened(term: &Term, with_prefixes: bool) -> impl Iterator<Item = Term> {
    let words = term
        .words
        .iter()
        .take(MOST_WORDS)
        .map(|word| Term::new(term.attribute, Comparison::Words, word.clone()));
    let longest = if with_prefixes { term.pattern.prefix().count().min(LONGEST_PREFIX) } else { 0 };
    let prefixes = (1..=longest).rev().map(|length| {
        let prefix: Pattern =
            term.pattern.tokens()[..length].iter().cloned().chain([Token::Many]).collect();
        Term::new(term.attribute, term.comparison, prefix)
    });
    words.chain(prefixes)
}
