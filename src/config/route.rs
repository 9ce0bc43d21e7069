//! Reads `[[route]]`: the rules that send queries, and SMQP topics, to upstreams.
//!
//! The first route that matches decides, so a route that an earlier one hides is an error.

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use super::declared::DeclaredUpstreams;
use super::diagnostic::Position;
use super::listener::Listener;
use super::reader::{Item, Table};
use super::relation;
use crate::ir::{Attribute, Pattern, Relation, Topic};

/// A rule that sends queries on a relation to some upstreams.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Route {
    pub relation: Arc<Relation>,
    /// The route matches only a query that requires one of the values for each of these attributes.
    pub when: Vec<(Attribute, Vec<Pattern>)>,
    pub client_match: ClientMatch,
    /// The names of the upstreams, without duplicates.
    pub to: Vec<String>,
    /// The line in the configuration file, for diagnostics.
    pub position: Position,
}

/// A rule that names the one upstream that holds some SMQP topics.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct TopicRoute {
    pub topic: Topic,
    pub client_match: ClientMatch,
    /// The name of the upstream.
    pub to: String,
    /// The line in the configuration file, for diagnostics.
    pub position: Position,
}

/// The clients that a route applies to. An empty list puts no restriction on them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct ClientMatch {
    pub listeners: Vec<String>,
    pub clients: Vec<IpNet>,
}

impl ClientMatch {
    /// Returns whether the route applies to a client at `address` on the named listener.
    pub(crate) fn matches(&self, listener: &str, address: IpAddr) -> bool {
        (self.listeners.is_empty() || self.listeners.iter().any(|name| name == listener))
            && (self.clients.is_empty() || self.clients.iter().any(|net| net.contains(&address)))
    }

    fn matches_everyone(&self) -> bool {
        self.listeners.is_empty() && self.clients.is_empty()
    }
}

impl Route {
    /// Returns whether this route takes every query that `later` could match.
    fn shadows(&self, later: &Self) -> bool {
        self.relation == later.relation
            && self.when.is_empty()
            && self.client_match.matches_everyone()
    }
}

impl TopicRoute {
    /// Returns whether this route takes every topic that `later` could match.
    fn shadows(&self, later: &Self) -> bool {
        self.client_match.matches_everyone() && self.topic.covers(&later.topic)
    }
}

/// Reads every route, and returns those for relations apart from those for topics.
pub(super) fn read_all(
    root: &mut Table<'_>,
    relations: &[Arc<Relation>],
    listeners: &[Listener],
    upstreams: &DeclaredUpstreams<'_>,
) -> (Vec<Route>, Vec<TopicRoute>) {
    let items = root.list("route");
    let has_redirect = listeners.iter().any(|listener| listener.smqp.redirect.is_some());
    if items.is_empty() && !has_redirect {
        root.report(
            "no route is defined",
            "add [[route]] with a relation and to = [\"an upstream\"]",
        );
    }
    let listener_names: Vec<&str> =
        listeners.iter().map(|listener| listener.name.as_str()).collect();
    let mut routes: Vec<Route> = Vec::new();
    let mut topic_routes: Vec<TopicRoute> = Vec::new();
    for item in items {
        let Some(mut table) = item.table() else { continue };
        let client_match = ClientMatch {
            listeners: read_references(table.get("listeners"), "listener", &listener_names),
            clients: table.networks("clients"),
        };
        if let Some(topic) = table.get("topic") {
            let route = read_topic_route(&topic, table, client_match, &upstreams.with_topics);
            let Some(route) = route else { continue };
            if let Some(previous) = topic_routes.iter().find(|previous| previous.shadows(&route)) {
                report_shadowed(&item, &previous.position);
            }
            topic_routes.push(route);
        } else {
            let route = read_route(table, relations, client_match, &upstreams.all, item.position());
            let Some(route) = route else { continue };
            if let Some(previous) = routes.iter().find(|previous| previous.shadows(&route)) {
                report_shadowed(&item, &previous.position);
            }
            routes.push(route);
        }
    }
    (routes, topic_routes)
}

fn report_shadowed(route: &Item<'_>, shadowing: &Position) {
    route.report(
        format!(
            "the route on {} leaves no query for this one",
            shadowing.seen_from(&route.position())
        ),
        "the first route that matches decides; put the general one last",
    );
}

/// Reads a list of names from `known`, and drops duplicates. A missing key gives an empty list.
fn read_references(list: Option<Item<'_>>, kind: &str, known: &[&str]) -> Vec<String> {
    let Some(list) = list else { return Vec::new() };
    let mut names = Vec::new();
    for item in list.non_empty_list() {
        if let Some(name) = item.reference(kind, known)
            && !names.contains(&name)
        {
            names.push(name);
        }
    }
    names
}

fn read_topic_route(
    topic: &Item<'_>,
    mut table: Table<'_>,
    client_match: ClientMatch,
    upstreams: &[&str],
) -> Option<TopicRoute> {
    let mut to =
        read_references(table.require("to", "[\"market\"]"), "smqp or broker upstream", upstreams);
    if to.len() > 1 {
        table.report(
            "a topic can be held by only one upstream",
            "list replicas in that upstream's `servers`",
        );
    }
    Some(TopicRoute {
        topic: topic.topic()?,
        client_match,
        to: to.pop()?,
        position: topic.position(),
    })
}

fn read_route(
    mut table: Table<'_>,
    relations: &[Arc<Relation>],
    client_match: ClientMatch,
    upstreams: &[&str],
    position: Position,
) -> Option<Route> {
    let relation = table
        .require("relation", "\"People\"")
        .and_then(|item| relation::resolve(&item, relations));
    let conditions = table.section("when").entries();
    let to = read_references(table.require("to", "[\"campus\"]"), "upstream", upstreams);
    let relation = relation?;
    let mut when = Vec::new();
    for (name, item) in conditions {
        if let Some(attribute) = relation::resolve_attribute(name, &item, &relation) {
            when.push((attribute, item.patterns()));
        }
    }
    Some(Route { relation, when, client_match, to, position })
}
