//! Decides which upstreams a query goes to.

use std::net::IpAddr;
use std::sync::Arc;

use super::{Directory, Route, Target};
use crate::config;
use crate::ir::{Comparison, Fault, FaultKind, Pattern, Predicate, Query, Term, source};

/// Matching costs the words of the query times the words of the record.
const MOST_WORDS: usize = 512;

/// Who is asking.
#[derive(Clone, Copy)]
pub(crate) struct Client<'a> {
    pub listener: &'a str,
    pub address: IpAddr,
}

pub(crate) struct Plan {
    pub(super) query: Query,
    pub(super) legs: Vec<Leg>,
    /// Why no upstream can be asked, which is not the same as finding nothing.
    pub(super) refusal: Option<Fault>,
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
        let route = match self.route(&query, client) {
            Ok(route) => route,
            Err(error) => {
                let refusal = Some(Fault::new(FaultKind::Requirement, &error, &self.origin));
                return Plan { query, legs: Vec::new(), refusal };
            }
        };
        let legs = route.targets.iter().filter_map(|target| {
            Some(Leg {
                predicate: target.binding.narrow(&query.predicate)?,
                target: Arc::clone(target),
            })
        });
        Plan { legs: legs.collect(), query, refusal: None }
    }

    fn route(&self, query: &Query, client: Client<'_>) -> Result<&Route, String> {
        let mut words = 0;
        query.predicate.for_each_term(&mut |term| words += term.words.len());
        if words > MOST_WORDS {
            return Err(format!("A query can have at most {MOST_WORDS} words"));
        }
        let route = self.routes.iter().find(|route| takes(&route.rule, query, client));
        let route =
            route.ok_or_else(|| format!("No route of {} takes this query", query.relation.name))?;
        let is_elsewhere = |term: &Term| {
            let rules_out = |target: &Arc<Target>| {
                source::selects(&term.pattern, &target.binding.origin.location) == Some(false)
            };
            term.comparison == Comparison::Source && route.targets.iter().all(rules_out)
        };
        if query.predicate.requires(&is_elsewhere) {
            return Err("That Source is not among the upstreams on the route".to_owned());
        }
        Ok(route)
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
