//! Decides which upstreams a query goes to.

use std::net::IpAddr;
use std::sync::Arc;

use smallvec::SmallVec;

use super::{Directory, Route, Target};
use crate::config;
use crate::ir::{Comparison, Fault, FaultKind, Pattern, Predicate, Query, Relation, Term, source};

/// Matching costs the words of the query times the words of the record.
const MOST_WORDS: usize = 512;
const MOST_GATEWAYS: usize = 8;
/// In a path, stands for a t-bound that the protocol between two gateways cannot carry.
const WANTS_FRESH: u64 = 0;

/// Who is asking.
#[derive(Clone, Copy)]
pub(crate) struct Client<'a> {
    pub listener: &'a str,
    pub address: IpAddr,
}

pub(crate) struct Plan {
    pub query: Query,
    pub legs: SmallVec<[Leg; 1]>,
    /// The position of the route taken.
    pub route: Option<usize>,
    /// The date of the oldest centroid that has ruled an upstream out.
    pub(super) pruned_as_of: Option<jiff::Timestamp>,

    /// Why no upstream can be asked, which is not the same as finding nothing.
    pub refusal: Option<Fault>,
}

/// An upstream that may have a match, and what is left of the predicate there.
pub(crate) struct Leg {
    pub target: Arc<Target>,
    pub predicate: Predicate,
    pub(super) route: Arc<Route>,
}

impl Leg {
    pub(super) fn new(route: &Arc<Route>, target: &Arc<Target>, query: &Query) -> Option<Self> {
        Some(Self {
            predicate: target.binding.narrow(&query.predicate)?,
            target: Arc::clone(target),
            route: Arc::clone(route),
        })
    }
}

impl Directory {
    pub(crate) fn plan(&self, mut query: Query, client: Client<'_>) -> Plan {
        match (query.fresher_than, query.path.contains(&WANTS_FRESH)) {
            (Some(_), false) => query.path.push(WANTS_FRESH),
            (None, true) => query.fresher_than = Some(jiff::Timestamp::now()),
            _ => {}
        }
        let route = self
            .route(&query, client)
            .map_err(|error| (FaultKind::Requirement, error))
            .and_then(|at| {
                let hop = self.routes[at].hop;
                let is_loop = query.path.contains(&hop) || query.path.len() >= MOST_GATEWAYS;
                query.path.push(hop);
                if is_loop {
                    Err((
                        FaultKind::Error,
                        "Routing loop, or too many gateways in a row".to_owned(),
                    ))
                } else {
                    Ok(at)
                }
            });
        let refusal =
            route.as_ref().err().map(|(kind, error)| Fault::new(*kind, error, &self.origin));
        let route = route.ok();
        let (index, mut legs, mut oldest) = (self.mesh.index.load(), SmallVec::new(), None);
        let pruner = index.pruner(&query);
        for route in route.map(|at| &self.routes[at]).iter() {
            for target in &route.targets {
                match pruner.as_ref().and_then(|own| own.rules_out(target)) {
                    Some(as_of) => {
                        target.metrics.pruned.increment(1);
                        oldest = Some(as_of.min(oldest.unwrap_or(as_of)));
                    }
                    None => legs.extend(Leg::new(route, target, &query)),
                }
            }
        }
        Plan {
            legs,
            route,
            refusal,
            pruned_as_of: oldest.and_then(|own| jiff::Timestamp::from_millisecond(own).ok()),
            query,
        }
    }

    /// The relations that some route offers this client.
    pub(crate) fn open_relations<'a>(
        &'a self,
        client: Client<'a>,
    ) -> impl Iterator<Item = &'a Arc<Relation>> {
        self.relations.iter().filter(move |relation| {
            self.routes.iter().any(|own| is_open_to(&own.rule, relation, client))
        })
    }

    /// The routes that some query of this client could take.
    pub(crate) fn open_routes(&self, relation: &Relation, client: Client<'_>) -> Vec<&Arc<Route>> {
        let mut is_shadowed = false;
        let open = self.routes.iter().filter(move |own| is_open_to(&own.rule, relation, client));
        open.take_while(move |own| !std::mem::replace(&mut is_shadowed, own.rule.when.is_empty()))
            .collect()
    }

    /// Every upstream that some query of this client could reach.
    pub(crate) fn reachable<'a>(
        &'a self,
        relation: &Relation,
        client: Client<'_>,
    ) -> Vec<&'a Arc<Target>> {
        let routes = self.open_routes(relation, client);
        let mut targets: Vec<_> = routes.into_iter().flat_map(|route| &route.targets).collect();
        targets.sort_unstable_by_key(|target| target.position);
        targets.dedup_by_key(|target| target.position);
        targets
    }

    fn route(&self, query: &Query, client: Client<'_>) -> Result<usize, String> {
        let mut words = 0;
        query.predicate.for_each_term(&mut |term| words += term.words.len());
        if words > MOST_WORDS {
            return Err(format!("A query can have at most {MOST_WORDS} words"));
        }
        let at = self.routes.iter().position(|route| takes(&route.rule, query, client));
        let at =
            at.ok_or_else(|| format!("No route of {} takes this query", query.relation.name))?;
        let is_elsewhere = |term: &Term| {
            let rules_out = |target: &Arc<Target>| {
                source::selects(&term.pattern, &target.binding.origin.location) == Some(false)
            };
            term.comparison == Comparison::Source && self.routes[at].targets.iter().all(rules_out)
        };
        if query.predicate.requires(&is_elsewhere) {
            return Err("That Source is not among the upstreams on the route".to_owned());
        }
        Ok(at)
    }
}

pub(super) fn is_open_to(route: &config::Route, relation: &Relation, client: Client<'_>) -> bool {
    route.relation.name == relation.name && route.audience.includes(client.listener, client.address)
}

fn takes(route: &config::Route, query: &Query, client: Client<'_>) -> bool {
    is_open_to(route, &query.relation, client)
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
