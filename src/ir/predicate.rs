//! Conditions on records, and their one evaluator.
//!
//! Negation sits only on terms. A record that lacks an attribute fails every term on it, and so
//! passes every negated one.

use std::sync::Arc;

use smallvec::SmallVec;

use super::{Record, Term};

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
    pub(crate) fn all(parts: impl IntoIterator<Item = Self>) -> Self {
        Self::join(parts, true)
    }

    pub(crate) fn any(parts: impl IntoIterator<Item = Self>) -> Self {
        Self::join(parts, false)
    }

    fn join(parts: impl IntoIterator<Item = Self>, conjunction: bool) -> Self {
        let mut kept = SmallVec::<[Self; 1]>::new();
        for part in parts {
            match part {
                Self::Always(value) if value == conjunction => {}
                Self::Always(value) => return Self::Always(value),
                Self::And(inner) if conjunction => kept.extend(inner),
                Self::Or(inner) if !conjunction => kept.extend(inner),
                other => kept.push(other),
            }
        }
        match kept.len() {
            0 | 1 => kept.pop().unwrap_or(Self::Always(conjunction)),
            _ if conjunction => Self::And(kept.into_vec()),
            _ => Self::Or(kept.into_vec()),
        }
    }

    pub(crate) fn negated(self) -> Self {
        match self {
            Self::Always(value) => Self::Always(!value),
            Self::Term(term) => Self::Not(term),
            Self::Not(term) => Self::Term(term),
            Self::And(parts) => Self::any(parts.into_iter().map(Self::negated)),
            Self::Or(parts) => Self::all(parts.into_iter().map(Self::negated)),
        }
    }

    pub(crate) fn holds(&self, record: &Record) -> bool {
        self.decide(&|term| Some(term.matches(record.get(term.attribute)))) == Some(true)
    }

    /// The outcome given what is known of the terms, or `None` if that leaves it open.
    pub(crate) fn decide(&self, known: &impl Fn(&Arc<Term>) -> Option<bool>) -> Option<bool> {
        let (parts, decisive) = match self {
            Self::Always(value) => return Some(*value),
            Self::Term(term) => return known(term),
            Self::Not(term) => return known(term).map(|value| !value),
            Self::And(parts) => (parts, false),
            Self::Or(parts) => (parts, true),
        };
        let mut outcome = Some(!decisive);
        for part in parts {
            match part.decide(known) {
                Some(value) if value == decisive => return Some(decisive),
                Some(_) => {}
                None => outcome = None,
            }
        }
        outcome
    }

    /// What remains to be tested once the known terms are filled in.
    pub(crate) fn assuming(&self, known: &impl Fn(&Arc<Term>) -> Option<bool>) -> Self {
        match self {
            Self::And(parts) => Self::all(parts.iter().map(|part| part.assuming(known))),
            Self::Or(parts) => Self::any(parts.iter().map(|part| part.assuming(known))),
            leaf => leaf.decide(known).map_or_else(|| leaf.clone(), Self::Always),
        }
    }

    /// Whether every way to satisfy the predicate goes through a term that passes `test`.
    pub(crate) fn requires(&self, test: &impl Fn(&Term) -> bool) -> bool {
        match self {
            Self::Always(_) | Self::Not(_) => false,
            Self::Term(term) => test(term),
            Self::And(parts) => parts.iter().any(|part| part.requires(test)),
            Self::Or(parts) => parts.iter().all(|part| part.requires(test)),
        }
    }

    pub(crate) fn for_each_term(&self, visit: &mut impl FnMut(&Term)) {
        match self {
            Self::Always(_) => {}
            Self::Term(term) | Self::Not(term) => visit(term),
            Self::And(parts) | Self::Or(parts) => {
                parts.iter().for_each(|part| part.for_each_term(visit));
            }
        }
    }
}
