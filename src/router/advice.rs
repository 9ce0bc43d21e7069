//! What can be said of a query without running it at any server.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::plan::is_open_to;
use super::{Client, Directory, Plan};
use crate::config;
use crate::ir::{Attribute, Fault, Origin, Pattern, Query};

pub(crate) struct Values {
    pub values: BTreeSet<String>,
    /// No record that the query finds has any other. Otherwise these are the ones known to narrow it.
    pub complete: bool,
}

pub(crate) struct Advisor<'a> {
    plan: Plan,
    /// The routes that the query would have taken had it required other values.
    passed_over: Vec<&'a config::Route>,
}

impl Directory {
    pub(crate) fn advisor(&self, query: Query, client: Client<'_>) -> Advisor<'_> {
        let plan = self.plan(query, client);
        let earlier =
            self.routes.iter().take(plan.route.unwrap_or(usize::MAX)).map(|route| &route.rule);
        Advisor {
            passed_over: earlier
                .filter(|rule| is_open_to(rule, &plan.query.relation, client))
                .collect(),
            plan,
        }
    }
}

impl Advisor<'_> {
    pub(crate) fn origins(&self) -> impl ExactSizeIterator<Item = &Arc<Origin>> {
        self.plan.legs.iter().map(|leg| &leg.target.binding.origin)
    }

    pub(crate) fn refusal(&self) -> Option<&Fault> {
        self.plan.refusal.as_ref()
    }

    /// The values that would rule out an upstream or lead to another route.
    fn constraining_values(&self, attribute: Attribute) -> Vec<Pattern> {
        let by_upstream =
            self.plan.legs.iter().flat_map(|leg| leg.target.binding.possible_values(attribute));
        let by_route = self
            .passed_over
            .iter()
            .flat_map(|rule| &rule.when)
            .filter(|(own, _)| *own == attribute)
            .flat_map(|(_, values)| values.clone());
        by_upstream.chain(by_route).collect()
    }

    pub(crate) fn constraining_attributes(&self) -> Vec<Attribute> {
        let is_fixed = |own: Attribute| {
            self.plan
                .query
                .predicate
                .requires(&|term| term.attribute == own && term.pattern.as_literal().is_some())
        };
        self.plan
            .query
            .relation
            .attributes()
            .filter(|own| !is_fixed(*own) && !self.constraining_values(*own).is_empty())
            .collect()
    }

    pub(crate) async fn values(&self, attribute: Attribute) -> Values {
        let mut found = Values { values: BTreeSet::new(), complete: self.plan.refusal.is_none() };
        for leg in &self.plan.legs {
            let known = leg.target.binding.possible_values(attribute);
            if leg.target.cluster.is_none() && attribute != self.plan.query.relation.source() {
                let answer = leg.run(&self.plan.query, None, None).await;
                let values = answer
                    .records
                    .iter()
                    .map(|record| record.get(attribute))
                    .filter(|value| !value.is_empty());
                found.values.extend(values.collect::<BTreeSet<_>>().into_iter().map(str::to_owned));
                found.complete &= answer.faults.is_empty();
            } else {
                found.complete &=
                    !known.is_empty() && known.iter().all(|value| value.as_literal().is_some());
                found.values.extend(known.iter().map(Pattern::to_starred));
            }
        }
        if !found.complete {
            found.values =
                self.constraining_values(attribute).iter().map(Pattern::to_starred).collect();
        }
        found
    }
}
