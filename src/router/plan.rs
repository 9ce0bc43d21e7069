//! Decides which upstreams a query goes to.
//!
//! The first route that matches is taken. An upstream on it is left out only if its centroid or
//! its mapping proves that it has no match. Planning contacts no server.

use std::net::IpAddr;
use std::sync::Arc;

use jiff::Timestamp;
use smallvec::SmallVec;

use super::{BoundUpstream, Route, Router};
use crate::config;
use crate::ir::{Comparison, Fault, FaultKind, Pattern, Predicate, Query, Relation, Term, source};

/// Bounds the cost of matching, which is the words of the query times the words of the record.
const MAX_WORDS: usize = 512;
/// The length of Via chain at which a query is no longer routed.
const MAX_GATEWAYS: usize = 8;
/// This Via entry asks the next gateway for fresh data. It stands in for the query's t-bound, which
/// not every protocol can carry.
const WANTS_FRESH: u64 = 0;

/// What routes can match on about the client that sent a query.
#[derive(Clone, Copy)]
pub(crate) struct ClientInfo<'a> {
    /// The name of the listener that the client connected to.
    pub listener: &'a str,
    pub address: IpAddr,
}

/// A routed query, ready to be executed.
pub(crate) struct Plan {
    pub query: Query,
    /// One sub-query for each upstream that may have a match, in the order of the route.
    pub sub_queries: SmallVec<[SubQuery; 1]>,
    /// The index of the route that was taken.
    pub route: Option<usize>,
    /// The date of the oldest centroid that has ruled an upstream out.
    pub(super) pruned_as_of: Option<Timestamp>,
    /// Some upstream of the route is known to have no match, and so is not asked.
    pub(super) has_skipped_upstream: bool,
    /// Why no upstream can be asked, which is not the same as finding nothing.
    pub route_fault: Option<Fault>,
}

/// The part of a query that goes to one upstream.
pub(crate) struct SubQuery {
    pub upstream: Arc<BoundUpstream>,
    /// What is left of the query's predicate once the upstream's constants are folded in.
    pub predicate: Predicate,
    pub(super) route: Arc<Route>,
}

/// Why a query cannot be routed.
#[derive(Debug, thiserror::Error)]
enum RouteError<'a> {
    /// The query would cost too much to match.
    #[error("A query can have at most {MAX_WORDS} words")]
    TooManyWords,
    /// No route of the relation matches the query and its client.
    #[error("No route of {relation} takes this query")]
    NoRoute { relation: &'a str },
    /// The query requires a Source that none of the route's upstreams has.
    #[error("That Source is not among the upstreams on the route")]
    SourceNotOnRoute,
    /// The query has taken this route before, or its Via chain is too long.
    #[error("Routing loop, or too many gateways in a row")]
    Loop,
}

impl RouteError<'_> {
    fn fault_kind(&self) -> FaultKind {
        match self {
            Self::Loop => FaultKind::Error,
            Self::TooManyWords | Self::NoRoute { .. } | Self::SourceNotOnRoute => {
                FaultKind::Unsupported
            }
        }
    }
}

impl SubQuery {
    /// Returns `None` if the upstream's mapping proves that it has no match.
    pub(super) fn new(
        route: &Arc<Route>,
        upstream: &Arc<BoundUpstream>,
        query: &Query,
    ) -> Option<Self> {
        Some(Self {
            predicate: upstream.mapping.specialize(&query.predicate)?,
            upstream: Arc::clone(upstream),
            route: Arc::clone(route),
        })
    }
}

impl Router {
    /// Picks the query's route, adds it to the Via chain, and prunes the route's upstreams.
    pub(crate) fn plan(&self, mut query: Query, client: ClientInfo<'_>) -> Plan {
        match (query.fresher_than, query.via.contains(&WANTS_FRESH)) {
            (Some(_), false) => query.via.push(WANTS_FRESH),
            (None, true) => query.fresher_than = Some(Timestamp::now()),
            _ => {}
        }
        let route_index = match self.find_route(&query, client) {
            Ok(route_index) => route_index,
            Err(error) => return Plan::refused(self.route_fault(&error), query),
        };
        let route = &self.routes[route_index];
        let is_loop = query.via.contains(&route.hop_id) || query.via.len() >= MAX_GATEWAYS;
        query.via.push(route.hop_id);
        if is_loop {
            return Plan::refused(self.route_fault(&RouteError::Loop), query);
        }

        self.prune(route_index, &route.upstreams, query)
    }

    /// Plans a query for one upstream alone, as if it had taken the first route that leads there.
    pub(crate) fn plan_for(&self, upstream: &Arc<BoundUpstream>, mut query: Query) -> Plan {
        let leads_there =
            |route: &Arc<Route>| route.upstreams.iter().any(|other| Arc::ptr_eq(other, upstream));
        let Some(route_index) = self.routes.iter().position(leads_there) else {
            let fault = self.route_fault(&RouteError::NoRoute { relation: &query.relation.name });
            return Plan::refused(fault, query);
        };
        query.via.push(self.routes[route_index].hop_id);
        self.prune(route_index, std::slice::from_ref(upstream), query)
    }

    /// Makes a sub-query for each upstream that its centroid and its mapping do not rule out.
    fn prune(&self, route_index: usize, upstreams: &[Arc<BoundUpstream>], query: Query) -> Plan {
        let route = &self.routes[route_index];
        let index = self.centroids.index.load();
        let pruner = index.pruner(&query);
        let mut sub_queries = SmallVec::new();
        let mut oldest_millis = None;
        for upstream in upstreams {
            if let Some(pruner) = &pruner
                && let Some(as_of) = pruner.rules_out(upstream)
            {
                upstream.metrics.pruned.increment(1);
                oldest_millis = Some(as_of.min(oldest_millis.unwrap_or(as_of)));
            } else if let Some(sub_query) = SubQuery::new(route, upstream, &query) {
                sub_queries.push(sub_query);
            }
        }
        Plan {
            has_skipped_upstream: sub_queries.len() < upstreams.len(),
            sub_queries,
            route: Some(route_index),
            route_fault: None,
            pruned_as_of: oldest_millis.and_then(|millis| Timestamp::from_millisecond(millis).ok()),
            query,
        }
    }

    /// Returns the relations that some route offers this client.
    pub(crate) fn allowed_relations<'a>(
        &'a self,
        client: ClientInfo<'a>,
    ) -> impl Iterator<Item = &'a Arc<Relation>> {
        self.relations.iter().filter(move |relation| {
            self.routes.iter().any(|route| allows(&route.config, relation, client))
        })
    }

    /// Returns the routes that some query of this client could take.
    pub(crate) fn allowed_routes(
        &self,
        relation: &Relation,
        client: ClientInfo<'_>,
    ) -> Vec<&Arc<Route>> {
        let mut routes = Vec::new();
        for route in self.routes.iter().filter(|route| allows(&route.config, relation, client)) {
            routes.push(route);
            // A route with no condition matches every query, so it shadows the routes after it.
            if route.config.when.is_empty() {
                break;
            }
        }
        routes
    }

    /// Returns every upstream that some query of this client could reach, each once.
    pub(crate) fn reachable_upstreams<'a>(
        &'a self,
        relation: &Relation,
        client: ClientInfo<'_>,
    ) -> Vec<&'a Arc<BoundUpstream>> {
        let routes = self.allowed_routes(relation, client);
        let mut upstreams: Vec<_> = routes.into_iter().flat_map(|route| &route.upstreams).collect();
        upstreams.sort_unstable_by_key(|upstream| upstream.position);
        upstreams.dedup_by_key(|upstream| upstream.position);
        upstreams
    }

    /// Returns the index of the first route that matches the query and its client.
    fn find_route<'q>(
        &self,
        query: &'q Query,
        client: ClientInfo<'_>,
    ) -> Result<usize, RouteError<'q>> {
        let mut words = 0;
        query.predicate.for_each_term(&mut |term| words += term.words.len());
        if words > MAX_WORDS {
            return Err(RouteError::TooManyWords);
        }
        let Some(index) =
            self.routes.iter().position(|route| matches(&route.config, query, client))
        else {
            return Err(RouteError::NoRoute { relation: &query.relation.name });
        };
        let selects_no_upstream = |term: &Term| {
            let is_excluded = |upstream: &Arc<BoundUpstream>| {
                source::selects_location(&term.pattern, &upstream.mapping.upstream_id.location)
                    == Some(false)
            };
            term.comparison == Comparison::Source
                && self.routes[index].upstreams.iter().all(is_excluded)
        };
        if query.predicate.requires(&selects_no_upstream) {
            return Err(RouteError::SourceNotOnRoute);
        }
        Ok(index)
    }

    fn route_fault(&self, error: &RouteError<'_>) -> Fault {
        Fault::new(error.fault_kind(), &error.to_string(), &self.gateway_id)
    }
}

impl Plan {
    /// Makes a plan that asks no upstream and answers with `fault`.
    fn refused(fault: Fault, query: Query) -> Self {
        Self {
            query,
            sub_queries: SmallVec::new(),
            route: None,
            pruned_as_of: None,
            has_skipped_upstream: false,
            route_fault: Some(fault),
        }
    }
}

/// Returns whether the route is for this relation and is open to this client.
pub(super) fn allows(route: &config::Route, relation: &Relation, client: ClientInfo<'_>) -> bool {
    route.relation.name == relation.name
        && route.client_match.matches(client.listener, client.address)
}

/// Returns whether the route allows the client and the query meets all its `when` conditions.
fn matches(route: &config::Route, query: &Query, client: ClientInfo<'_>) -> bool {
    allows(route, &query.relation, client)
        && route.when.iter().all(|(attribute, values)| {
            query.predicate.requires(&|term| {
                term.attribute == *attribute && values.iter().any(|value| asks_for(term, value))
            })
        })
}

/// Returns whether a term asks for one of a route's `when` values. A client that searches by words
/// has no way to ask for a whole value, so any one of its words counts.
fn asks_for(term: &Term, value: &Pattern) -> bool {
    if let Some(rule) = &term.rule {
        return value.covers(&rule.as_text);
    }
    value.covers(&term.pattern)
        || (term.comparison != Comparison::Whole
            && term.words.iter().any(|word| value.covers(word)))
}
