//! What the configuration alone says about one upstream as one relation.

use std::sync::Arc;

use crate::config::{self, Mapping};
use crate::ir::{Attribute, Comparison, Origin, Pattern, Predicate, Relation, Term, source};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Binding {
    pub relation: Arc<Relation>,
    pub origin: Arc<Origin>,
    /// The dataset that the operator named, if any.
    pub dataset: Option<String>,
    /// For each declared attribute.
    mappings: Vec<Option<Mapping>>,
    constraints: Vec<Vec<Pattern>>,
}

impl Binding {
    pub(crate) fn new(upstream: &config::Upstream, relation: &Arc<Relation>) -> Self {
        fn listed<T: Clone>(entries: &[(String, T)], name: &str) -> Option<T> {
            entries.iter().find(|(own, _)| own.eq_ignore_ascii_case(name)).map(|(_, v)| v.clone())
        }
        let names = relation.declared().map(|attribute| relation.name_of(attribute));
        Self {
            relation: Arc::clone(relation),
            dataset: upstream.dataset.clone(),
            origin: Arc::new(upstream.origin()),
            mappings: names.clone().map(|name| listed(&upstream.map, name)).collect(),
            constraints: names
                .map(|n| listed(&upstream.constraints, n).unwrap_or_default())
                .collect(),
        }
    }

    /// For another service, which has datasets of its own.
    pub(crate) fn without_dataset(&self) -> Self {
        Self { dataset: None, ..self.clone() }
    }

    /// The mapping that the operator wrote, if any.
    pub(crate) fn mapping(&self, attribute: Attribute) -> Option<&Mapping> {
        self.mappings.get(attribute.index())?.as_ref()
    }

    /// The one value that a constraint leaves, which stands in where the upstream has no field.
    pub(crate) fn constrained_value(&self, attribute: Attribute) -> Option<String> {
        match self.constraints.get(attribute.index())?.as_slice() {
            [only] => only.as_literal(),
            _ => None,
        }
    }

    /// The values that a constant or a constraint leaves for an attribute. Empty if it may have any.
    pub(crate) fn possible_values(&self, attribute: Attribute) -> Vec<Pattern> {
        match self.mapping(attribute) {
            Some(Mapping::Constant(value)) => vec![Pattern::literal(value)],
            _ if attribute == self.relation.source() => {
                vec![Pattern::starred(&format!("{}/*", self.origin.location))]
            }
            _ => self.constraints.get(attribute.index()).cloned().unwrap_or_default(),
        }
    }

    /// Each term whose outcome is the same for every record, in words.
    pub(crate) fn verdicts(&self, predicate: &Predicate) -> Vec<String> {
        let mut verdicts = Vec::new();
        predicate.for_each_term(&mut |term| {
            let values: Vec<String> =
                self.possible_values(term.attribute).iter().map(Pattern::describe).collect();
            let known = self.fixed_verdict(term).or_else(|| self.constrained_verdict(term));
            verdicts.extend(known.map(|_| {
                format!("its {} is {}", self.relation.name_of(term.attribute), values.join(" or "))
            }));
        });
        verdicts.dedup();
        verdicts
    }

    /// What remains of a predicate for this upstream; `None` if it has no record that could match.
    pub(crate) fn narrow(&self, predicate: &Predicate) -> Option<Predicate> {
        let narrowed = predicate.assuming(&|term| self.fixed_verdict(term));
        let possible = narrowed.decide(&|term| self.constrained_verdict(term)) != Some(false);
        possible.then_some(narrowed)
    }

    fn fixed_verdict(&self, term: &Term) -> Option<bool> {
        match self.mapping(term.attribute) {
            Some(Mapping::Constant(value)) => Some(term.matches(value)),
            _ if term.comparison == Comparison::Source => {
                source::selects(&term.pattern, &self.origin.location)
            }
            _ => None,
        }
    }

    fn constrained_verdict(&self, term: &Term) -> Option<bool> {
        let verdict = |allowed: &Pattern| match allowed.as_literal() {
            Some(value) => Some(term.matches(&value)),
            None if term.comparison != Comparison::Whole => None,
            None => (!allowed.may_overlap(&term.pattern)).then_some(false),
        };
        let mut verdicts = self.constraints.get(term.attribute.index())?.iter().map(verdict);
        let first = verdicts.next()??;
        verdicts.all(|other| other == Some(first)).then_some(first)
    }
}
