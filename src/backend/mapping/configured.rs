//! What the configuration alone says about one upstream as one relation.

use std::sync::Arc;

use crate::config::{self, Mapping};
use crate::ir::{Attribute, Comparison, Pattern, Predicate, Relation, Term, UpstreamId, source};

/// This is the operator's mapping of one relation onto one upstream, with its constraints.
/// It is known without contacting the upstream, so the router can use it to skip one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct UpstreamMapping {
    pub relation: Arc<Relation>,
    pub upstream_id: Arc<UpstreamId>,
    /// This is the CNRP dataset that the operator named, if any.
    pub dataset: Option<String>,
    /// This and `constraints` have one element for each declared attribute.
    mappings: Vec<Option<Mapping>>,
    constraints: Vec<Vec<Pattern>>,
}

fn find_by_name<T: Clone>(entries: &[(String, T)], name: &str) -> Option<T> {
    let (_, value) = entries.iter().find(|(key, _)| key.eq_ignore_ascii_case(name))?;
    Some(value.clone())
}

impl UpstreamMapping {
    pub(crate) fn new(upstream: &config::Upstream, relation: &Arc<Relation>) -> Self {
        let mut mappings = Vec::new();
        let mut constraints = Vec::new();
        for attribute in relation.declared() {
            let name = relation.name_of(attribute);
            mappings.push(find_by_name(&upstream.map, name));
            constraints.push(find_by_name(&upstream.constraints, name).unwrap_or_default());
        }
        Self {
            relation: Arc::clone(relation),
            dataset: upstream.dataset.clone(),
            upstream_id: Arc::new(upstream.id()),
            mappings,
            constraints,
        }
    }

    /// Returns the mapping for a referral's target, which has different datasets.
    pub(crate) fn without_dataset(&self) -> Self {
        Self { dataset: None, ..self.clone() }
    }

    /// Returns the mapping that the operator wrote for an attribute, if any.
    pub(crate) fn get(&self, attribute: Attribute) -> Option<&Mapping> {
        self.mappings.get(attribute.index())?.as_ref()
    }

    /// Returns the only value that a constraint allows. It stands in for a missing field.
    pub(crate) fn constrained_value(&self, attribute: Attribute) -> Option<String> {
        match self.constraints.get(attribute.index())?.as_slice() {
            [only] => only.as_literal(),
            _ => None,
        }
    }

    /// Returns the values that a constant or a constraint allows. An empty list allows any value.
    pub(crate) fn possible_values(&self, attribute: Attribute) -> Vec<Pattern> {
        match self.get(attribute) {
            Some(Mapping::Constant(value)) => vec![Pattern::literal(value)],
            _ if attribute == self.relation.source() => {
                vec![Pattern::from_glob(&format!("{}/*", self.upstream_id.location))]
            }
            _ => self.constraints.get(attribute.index()).cloned().unwrap_or_default(),
        }
    }

    /// Explains to an operator each term whose value is the same for every record.
    pub(crate) fn prune_reasons(&self, predicate: &Predicate) -> Vec<String> {
        let mut reasons = Vec::new();
        predicate.for_each_term(&mut |term| {
            if self.const_value(term).is_some() || self.value_under_constraints(term).is_some() {
                let name = self.relation.name_of(term.attribute);
                let values: Vec<String> =
                    self.possible_values(term.attribute).iter().map(Pattern::describe).collect();
                reasons.push(format!("its {name} is {}", values.join(" or ")));
            }
        });
        reasons.dedup();
        reasons
    }

    /// Folds this upstream's constants into a predicate. It gives `None` if no record can match.
    pub(crate) fn specialize(&self, predicate: &Predicate) -> Option<Predicate> {
        let folded = predicate.simplify(&|term| self.const_value(term));
        if folded.eval_partial(&|term| self.value_under_constraints(term)) == Some(false) {
            return None;
        }
        Some(folded)
    }

    /// Evaluates a term on a constant attribute or on the upstream's location.
    fn const_value(&self, term: &Term) -> Option<bool> {
        match self.get(term.attribute) {
            Some(Mapping::Constant(value)) => Some(term.matches(value)),
            _ if term.comparison == Comparison::Source => {
                source::selects_location(&term.pattern, &self.upstream_id.location)
            }
            _ => None,
        }
    }

    /// Evaluates a term if it has the same value under every pattern that the constraint allows.
    fn value_under_constraints(&self, term: &Term) -> Option<bool> {
        let mut common = None;
        for allowed in self.constraints.get(term.attribute.index())? {
            let value = match allowed.as_literal() {
                // A CCSO server also tries a Ph client's pattern on the whole value.
                Some(literal) if term.typed.is_some() && !term.matches(&literal) => {
                    if term.pattern.matches(&literal) {
                        return None;
                    }
                    false
                }
                Some(literal) => term.matches(&literal),
                None if term.comparison != Comparison::Whole => return None,
                None if allowed.may_overlap(&term.pattern) => return None,
                None => false,
            };
            if common.is_some_and(|previous| previous != value) {
                return None;
            }
            common = Some(value);
        }
        common
    }
}
