//! Lists the broader requests whose cached replies could answer a narrower one.

use std::sync::Arc;

use crate::backend::mapping::Condition;
use crate::ir::{Comparison, Pattern, Term, Token};

// These limits bound the number of cache lookups that one miss costs.
const MAX_CONDITIONS: usize = 4;
const MAX_WORDS: usize = 4;
const MAX_PREFIX_LENGTH: usize = 12;

/// Yields the conditions of each broader request. Every list has all of `conditions`, with some or
/// all of them marked as residual, and perhaps one weaker condition to send in their place.
pub(crate) fn supersets(
    conditions: &[Condition],
    with_prefixes: bool,
) -> impl Iterator<Item = Vec<Condition>> {
    let count = if conditions.len() > MAX_CONDITIONS { 0 } else { conditions.len() };
    // Bit N of the mask says that condition N is sent.
    let with_mask = move |sent_mask: usize| {
        let mut marked = conditions.to_vec();
        for (index, condition) in marked.iter_mut().enumerate() {
            condition.residual = index >= count || sent_mask >> index & 1 == 0;
        }
        marked
    };
    let proper_subsets = (1..(1usize << count) - 1).rev().map(with_mask);
    let weakened = conditions.iter().take(MAX_CONDITIONS).flat_map(move |condition| {
        weaker_terms(&condition.term, with_prefixes).map(move |term| {
            let mut superset = with_mask(0);
            superset.push(Condition {
                field: condition.field,
                term: Arc::new(term),
                verbatim: false,
                residual: false,
            });
            superset
        })
    });
    proper_subsets.chain(weakened)
}

/// Yields terms that this one implies: each of its words, and each of its prefixes.
fn weaker_terms(term: &Term, with_prefixes: bool) -> impl Iterator<Item = Term> {
    let words = term
        .words
        .iter()
        .take(MAX_WORDS)
        .map(|word| Term::new(term.attribute, Comparison::Words, word.clone()));
    let max_length =
        if with_prefixes { term.pattern.prefix().count().min(MAX_PREFIX_LENGTH) } else { 0 };
    let prefixes = (1..=max_length).rev().map(|length| {
        let prefix: Pattern =
            term.pattern.tokens()[..length].iter().cloned().chain([Token::Star]).collect();
        Term::new(term.attribute, term.comparison, prefix)
    });
    words.chain(prefixes)
}
