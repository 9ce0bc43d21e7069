//! SNQP's advice: which upstreams a query would go to, and how the client could narrow it.
//!
//! Advice comes from the configuration and from local data. No remote server is contacted.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::plan::allows;
use super::{ClientInfo, Plan, Router};
use crate::config;
use crate::ir::{Attribute, Fault, Paging, Pattern, Query, UpstreamId};

/// The values that are advised for one attribute.
pub(crate) struct Values {
    pub values: BTreeSet<String>,
    /// If true, no record that the query finds has any other value. If false, these are only the
    /// values that are known to narrow the query.
    pub complete: bool,
}

/// Gives advice about one planned query.
pub(crate) struct Advisor<'a> {
    plan: Plan,
    /// The routes that the query would have taken had it required other values.
    skipped_routes: Vec<&'a config::Route>,
}

impl Router {
    /// Plans a query in order to give advice about it.
    pub(crate) fn advisor(&self, query: Query, client: ClientInfo<'_>) -> Advisor<'_> {
        let plan = self.plan(query, client);
        let skipped_routes = self
            .routes
            .iter()
            .take(plan.route.unwrap_or(usize::MAX))
            .map(|route| &route.config)
            .filter(|route| allows(route, &plan.query.relation, client))
            .collect();
        Advisor { plan, skipped_routes }
    }
}

impl Advisor<'_> {
    /// Returns the upstreams that the query would be sent to.
    pub(crate) fn upstream_ids(&self) -> impl ExactSizeIterator<Item = &Arc<UpstreamId>> {
        self.plan.sub_queries.iter().map(|sub_query| &sub_query.upstream.mapping.upstream_id)
    }

    /// Returns why the query cannot be routed, if it cannot.
    pub(crate) fn refusal(&self) -> Option<&Fault> {
        self.plan.route_fault.as_ref()
    }

    /// Returns the values that would rule out an upstream or lead to another route.
    fn constraining_values(&self, attribute: Attribute) -> Vec<Pattern> {
        let by_upstream = self
            .plan
            .sub_queries
            .iter()
            .flat_map(|sub_query| sub_query.upstream.mapping.possible_values(attribute));
        let by_route = self
            .skipped_routes
            .iter()
            .flat_map(|route| &route.when)
            .filter(|(tested, _)| *tested == attribute)
            .flat_map(|(_, values)| values.clone());
        by_upstream.chain(by_route).collect()
    }

    /// Returns the attributes that have constraining values and that the query has not yet fixed.
    pub(crate) fn constraining_attributes(&self) -> Vec<Attribute> {
        let query = &self.plan.query;
        let is_fixed = |attribute: Attribute| {
            query.predicate.requires(&|term| {
                term.attribute == attribute && term.pattern.as_literal().is_some()
            })
        };
        query
            .relation
            .attributes()
            .filter(|attribute| {
                !is_fixed(*attribute) && !self.constraining_values(*attribute).is_empty()
            })
            .collect()
    }

    /// Lists every value that the attribute can have in the query's result. If some upstream's
    /// values are unknown, it lists the constraining values instead. A list of more than `max_values`
    /// may be cut short, but is still longer than that.
    pub(crate) async fn values(&self, attribute: Attribute, max_values: usize) -> Values {
        // One of the distinct values may be the empty one, which is not listed.
        let paging = Paging { distinct: true, limit: Some(max_values + 2), ..Paging::default() };
        let query =
            &Query { projection: [attribute][..].into(), paging, ..self.plan.query.clone() };
        let mut values = BTreeSet::new();
        let mut complete = self.plan.route_fault.is_none();
        for sub_query in &self.plan.sub_queries {
            let is_local = sub_query.upstream.cluster.is_none();
            if is_local && attribute != query.relation.source() {
                let answer = sub_query.run(query, None, None).await;
                let found = answer.records.iter().map(|record| record.get(attribute));
                values.extend(found.filter(|value| !value.is_empty()).map(str::to_owned));
                complete &= answer.faults.is_empty();
            } else {
                let possible = sub_query.upstream.mapping.possible_values(attribute);
                complete &= !possible.is_empty()
                    && possible.iter().all(|value| value.as_literal().is_some());
                values.extend(possible.iter().map(Pattern::to_glob));
            }
        }
        if !complete {
            values = self.constraining_values(attribute).iter().map(Pattern::to_glob).collect();
        }
        Values { values, complete }
    }
}
