//! A WHOIS++ client's alternatives and negations, when the upstream is another gateway.
//!
//! The planner leaves both to the filter. But a server behind that gateway may split words in its
//! own way, so they are sent, and the other gateway's verdict stands.

use std::sync::Arc;

use super::Whois;
use super::search::Search;
use crate::backend::mapping::ResolvedMapping;
use crate::ir::{Comparison, Predicate, Protocol, Query, Term};

/// Any more is left to the filter, so that the line stays short enough to be accepted.
const MAX_BYTES: usize = 2048;

/// This is one operand of a query's conjunction, written for another gateway.
#[derive(Default)]
pub(super) struct Operand {
    pub text: String,
    pub terms: Vec<Arc<Term>>,
    pub negated_terms: Vec<Arc<Term>>,
}

impl Whois {
    /// Writes each alternative and negation of a query that can be sent exactly as it was typed.
    pub(super) fn compound_operands(&self, query: &Query) -> Vec<Operand> {
        let predicates = match query.predicate.simplify(&|term| self.schema.const_value(term)) {
            Predicate::And(operands) => operands,
            other => vec![other],
        };
        let mut operands = Vec::new();
        let mut length = 0;
        for predicate in &predicates {
            let mut operand = Operand::default();
            if matches!(predicate, Predicate::Or(_) | Predicate::Not(_))
                && let Some(text) = self.expression(predicate, &mut operand)
                && length + text.len() <= MAX_BYTES
            {
                length += text.len();
                operands.push(Operand { text, ..operand });
            }
        }
        operands
    }

    /// Writes a predicate if all of it can be sent as typed, and adds its terms to the operand.
    fn expression(&self, predicate: &Predicate, operand: &mut Operand) -> Option<String> {
        let typed = |term: &Term| match self.schema.resolved(term.attribute) {
            ResolvedMapping::Field(field) if self.schema.fields[*field].searchable => {
                self.typed_for_gateway(*field, term)
            }
            _ => None,
        };
        let (children, operator) = match predicate {
            Predicate::Always(_) => return None,
            Predicate::Term(term) => {
                operand.terms.push(Arc::clone(term));
                return typed(term);
            }
            Predicate::Not(term) => {
                operand.negated_terms.push(Arc::clone(term));
                return Some(format!("not {}", typed(term)?));
            }
            Predicate::And(children) => (children, " and "),
            Predicate::Or(children) => (children, " or "),
        };
        let (mut plain, mut negated) = (Vec::new(), Vec::new());
        for child in children {
            match child {
                Predicate::Term(term) => plain.push(&**term),
                Predicate::Not(term) => negated.push(&**term),
                _ => {}
            }
        }
        let mut parts = Vec::new();
        for child in children {
            let part = match (predicate, child) {
                (Predicate::Or(_), Predicate::Term(term)) if self.is_bare_word(term, &plain) => {
                    operand.terms.push(Arc::clone(term));
                    self.bare_word_for_gateway(term)?
                }
                (Predicate::And(_), Predicate::Not(term)) if self.is_bare_word(term, &negated) => {
                    operand.negated_terms.push(Arc::clone(term));
                    format!("not {}", self.bare_word_for_gateway(term)?)
                }
                _ => self.expression(child, operand)?,
            };
            if !parts.contains(&part) {
                parts.push(part);
            }
        }
        Some(format!("({})", parts.join(operator)))
    }

    /// Returns whether its siblings seek this term's words in every attribute of the other
    /// gateway. Only a bare word reaches an attribute there whose name is a keyword, as `Handle` is.
    fn is_bare_word(&self, term: &Term, siblings: &[&Term]) -> bool {
        let seeks_in = |other: &Term, field: usize| {
            other.comparison == Comparison::Words
                && other.pattern == term.pattern
                && *self.schema.resolved(other.attribute) == ResolvedMapping::Field(field)
        };
        let is_sought_in = |field: usize| siblings.iter().any(|other| seeks_in(other, field));
        // The handle of the start line is a field here, but no attribute there.
        let mut attributes = (0..self.schema.fields.len())
            .filter(|field| !(self.is_handle(*field) && self.schema.fields[*field].searchable));
        attributes.clone().any(|field| seeks_in(term, field)) && attributes.all(is_sought_in)
    }

    /// Returns the terms, each with its field, whose negations another gateway should have judged
    /// but was not sent.
    pub(super) fn unsent_negations(
        &self,
        query: &Query,
        search: &Search,
    ) -> Vec<(usize, Arc<Term>)> {
        let mut unsent = Vec::new();
        if !self.is_gateway || query.client_protocol != Some(Protocol::Whois) {
            return unsent;
        }
        let mut pending = vec![&query.predicate];
        while let Some(predicate) = pending.pop() {
            match predicate {
                Predicate::And(children) | Predicate::Or(children) => pending.extend(children),
                Predicate::Not(term) if term.comparison == Comparison::Words => {
                    if let ResolvedMapping::Field(field) = self.schema.resolved(term.attribute)
                        && self.schema.fields[*field].searchable
                        && !search.sent_negations.iter().any(|sent| Arc::ptr_eq(sent, term))
                    {
                        unsent.push((*field, Arc::clone(term)));
                    }
                }
                _ => {}
            }
        }
        unsent
    }
}
