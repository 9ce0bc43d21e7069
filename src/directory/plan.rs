//! Decides which upstreams a query goes to.

use std::net::IpAddr;
use std::sync::Arc;

use super::{Directory, Target};
use crate::config;
use crate::ir::{Comparison, Fault, FaultKind, Pattern, Predicate, Query, Term};

/// Who is asking.
#[derive(Clone, Copy)]
pub(crate) struct Client<'a> {
    pub listener: &'a str,
    pub address: IpAddr,
}

pub(crate) struct Plan {
    pub(super) query: Query,
    pub(super) legs: Vec<Leg>,
    /// Set when no route takes the query, which is not the same as finding nothing.
    pub(super) unrouted: Option<Fault>,
}

/// An upstream that may have a match, and what is left of the predicate there.
pub(super) struct Leg {
    pub target: Arc<Target>,
    pub predicate: Predicate,
}

impl Plan {
    pub(crate) fn upstream_count(&self) -> usize {
        self.legs.len()
    }
}

impl Directory {
    pub(crate) fn plan(&self, query: Query, client: Client<'_>) -> Plan {
        let Some(route) = self.routes.iter().find(|route| takes(&route.rule, &query, client))
        else {
            let error = format!("No route of {} takes this query", query.relation.name);
            let unrouted = Some(Fault::new(FaultKind::Requirement, &error, &self.origin));
            return Plan { query, legs: Vec::new(), unrouted };
        };
        let legs = route.targets.iter().filter_map(|target| {
            Some(Leg {
                predicate: target.binding.narrow(&query.predicate)?,
                target: Arc::clone(target),
            })
        });
        Plan { legs: legs.collect(), query, unrouted: None }
    }
}

fn takes(route: &config::Route, query: &Query, client: Client<'_>) -> bool {
    route.relation.name == query.relation.name
        && (route.listeners.is_empty()
            || route.listeners.iter().any(|name| name == client.listener))
        && (route.clients.is_empty()
            || route.clients.iter().any(|net| net.contains(&client.address)))
        && route.when.iter().all(|(attribute, values)| {
            query.predicate.requires(&|term| {
                term.attribute == *attribute && values.iter().any(|value| asks_for(term, value))
            })
        })
}

/// A client that searches by words has no way to ask for a whole value, so its words count.
fn asks_for(term: &Term, value: &Pattern) -> bool {
    value.covers(&term.pattern)
        || (term.comparison != Comparison::Whole
            && term.words.iter().any(|word| value.covers(word)))
}
