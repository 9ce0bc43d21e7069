//! Conditions on records, and the only code that evaluates them.
//!
//! Negation is applied only to terms. A record that lacks an attribute fails every term on it, and
//! so passes every negated one.

use std::sync::Arc;

use smallvec::SmallVec;

use super::{Record, Term};

/// A boolean combination of terms, in negation normal form.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Predicate {
    Always(bool),
    Term(Arc<Term>),
    Not(Arc<Term>),
    And(Vec<Predicate>),
    Or(Vec<Predicate>),
}

impl From<Term> for Predicate {
    fn from(term: Term) -> Self {
        if term.is_empty() { Self::Always(false) } else { Self::Term(Arc::new(term)) }
    }
}

impl Predicate {
    /// Builds the conjunction of the operands, which is true if there are none.
    pub(crate) fn all(operands: impl IntoIterator<Item = Self>) -> Self {
        Self::join(operands, true)
    }

    /// Builds the disjunction of the operands, which is false if there are none.
    pub(crate) fn any(operands: impl IntoIterator<Item = Self>) -> Self {
        Self::join(operands, false)
    }

    /// Builds an AND or an OR, folding constants and flattening operands of the same kind.
    ///
    /// It stops reading `inputs` at the first constant that decides the result.
    fn join(inputs: impl IntoIterator<Item = Self>, conjunction: bool) -> Self {
        let mut operands = SmallVec::<[Self; 1]>::new();
        for operand in inputs {
            match operand {
                Self::Always(value) if value == conjunction => {}
                Self::Always(value) => return Self::Always(value),
                Self::And(inner) if conjunction => operands.extend(inner),
                Self::Or(inner) if !conjunction => operands.extend(inner),
                operand => operands.push(operand),
            }
        }
        match operands.len() {
            0 | 1 => operands.pop().unwrap_or(Self::Always(conjunction)),
            _ if conjunction => Self::And(operands.into_vec()),
            _ => Self::Or(operands.into_vec()),
        }
    }

    /// Returns the opposite predicate, pushing the negation down to the terms.
    pub(crate) fn negated(self) -> Self {
        match self {
            Self::Always(value) => Self::Always(!value),
            Self::Term(term) => Self::Not(term),
            Self::Not(term) => Self::Term(term),
            Self::And(operands) => Self::any(operands.into_iter().map(Self::negated)),
            Self::Or(operands) => Self::all(operands.into_iter().map(Self::negated)),
        }
    }

    pub(crate) fn matches(&self, record: &Record) -> bool {
        self.eval_partial(&|term| Some(term.matches_record(record))) == Some(true)
    }

    /// Evaluates the predicate in three-valued logic.
    ///
    /// `term_value` returns `None` for a term whose value is unknown, and the result is `None` if
    /// such terms leave it open.
    pub(crate) fn eval_partial(
        &self,
        term_value: &impl Fn(&Arc<Term>) -> Option<bool>,
    ) -> Option<bool> {
        let (operands, decisive) = match self {
            Self::Always(value) => return Some(*value),
            Self::Term(term) => return term_value(term),
            Self::Not(term) => return term_value(term).map(|value| !value),
            Self::And(operands) => (operands, false),
            Self::Or(operands) => (operands, true),
        };
        let mut outcome = Some(!decisive);
        for operand in operands {
            match operand.eval_partial(term_value) {
                Some(value) if value == decisive => return Some(decisive),
                Some(_) => {}
                None => outcome = None,
            }
        }
        outcome
    }

    /// Substitutes the terms whose value is known, and returns what remains to be tested.
    pub(crate) fn simplify(&self, term_value: &impl Fn(&Arc<Term>) -> Option<bool>) -> Self {
        match self {
            Self::And(operands) => {
                Self::all(operands.iter().map(|operand| operand.simplify(term_value)))
            }
            Self::Or(operands) => {
                Self::any(operands.iter().map(|operand| operand.simplify(term_value)))
            }
            leaf => leaf.eval_partial(term_value).map_or_else(|| leaf.clone(), Self::Always),
        }
    }

    /// Returns whether every way to satisfy the predicate goes through a term that passes `test`.
    pub(crate) fn requires(&self, test: &impl Fn(&Term) -> bool) -> bool {
        match self {
            Self::Always(_) | Self::Not(_) => false,
            Self::Term(term) => test(term),
            Self::And(operands) => operands.iter().any(|operand| operand.requires(test)),
            Self::Or(operands) => operands.iter().all(|operand| operand.requires(test)),
        }
    }

    /// Calls `visit` on every term, negated or not.
    pub(crate) fn for_each_term(&self, visit: &mut impl FnMut(&Term)) {
        match self {
            Self::Always(_) => {}
            Self::Term(term) | Self::Not(term) => visit(term),
            Self::And(operands) | Self::Or(operands) => {
                for operand in operands {
                    operand.for_each_term(visit);
                }
            }
        }
    }
}
