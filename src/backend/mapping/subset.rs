//! Finds the part of a query that an upstream can answer, when it cannot answer the whole.
//!
//! Address books ask for `*x*` in several attributes. A server with a word index cannot list those
//! records, but it can list the ones in which a word starts with `x`.

use super::error::MAX_REQUESTS;
use crate::ir::{Comparison, Pattern, Predicate, Term, Token};

/// Each of these costs some attempts at planning, so only the first few are narrowed.
const MAX_NARROWED_OPERANDS: usize = 4;

/// Returns a predicate that implies `predicate` and that `can_plan` accepts, if one is found.
pub(crate) fn searchable_subset(
    predicate: &Predicate,
    can_plan: &dyn Fn(&Predicate) -> bool,
) -> Option<Predicate> {
    let operands = match predicate {
        Predicate::And(operands) => operands.as_slice(),
        other => std::slice::from_ref(other),
    };
    for (index, operand) in operands.iter().enumerate().take(MAX_NARROWED_OPERANDS) {
        let alternatives = match operand {
            Predicate::Or(alternatives) => alternatives.as_slice(),
            other => std::slice::from_ref(other),
        };
        let searchable = alternatives.iter().take(MAX_REQUESTS).filter_map(|alternative| {
            narrower_forms(alternative).into_iter().find(|form| can_plan(form))
        });
        // The narrowed operand goes first, since the planner tries the operands in order.
        let mut subset = vec![Predicate::any(searchable)];
        subset.extend_from_slice(&operands[..index]);
        subset.extend_from_slice(&operands[index + 1..]);
        let subset = Predicate::all(subset);
        if subset != Predicate::Always(false) && can_plan(&subset) {
            return Some(subset);
        }
    }
    None
}

/// Returns the predicate, and for a term also the matches that have its text at the start of words,
/// those that have it as whole words, and those that have it with just the client's spacing.
fn narrower_forms(predicate: &Predicate) -> Vec<Predicate> {
    let mut forms = vec![predicate.clone()];
    let Predicate::Term(term) = predicate else { return forms };
    let words = match &term.rule {
        Some(rule) => rule.as_text.implied_words(),
        None => term.words.to_vec(),
    };
    for keeps_last_star in [true, false] {
        let anchored = words.iter().map(|word| {
            let mut tokens = word.tokens();
            tokens = tokens.strip_prefix(&[Token::Star]).unwrap_or(tokens);
            if !keeps_last_star {
                tokens = tokens.strip_suffix(&[Token::Star]).unwrap_or(tokens);
            }
            tokens.iter().cloned().collect()
        });
        let pattern = Pattern::join_words(&Vec::from_iter(anchored));
        let by_words = Term::new(term.attribute, Comparison::Words, pattern);
        if !by_words.is_empty() {
            forms.push(Predicate::all([by_words.into(), predicate.clone()]));
        }
    }
    if let Some(rule) = &term.rule {
        let as_typed = Term::new(term.attribute, Comparison::Whole, rule.as_text.clone());
        forms.push(Predicate::all([as_typed.into(), predicate.clone()]));
    }
    forms
}
