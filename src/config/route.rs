//! `[[route]]`

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use super::reader::{Item, Table};
use super::upstream::Names;
use super::{Listener, TopicRoute, broker, relation};
use crate::ir::{Attribute, Pattern, Relation};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Route {
    pub relation: Arc<Relation>,
    /// The query must require one of the values for each attribute.
    pub when: Vec<(Attribute, Vec<Pattern>)>,
    pub audience: Audience,
    /// Names of upstreams, each once.
    pub to: Vec<String>,
    pub line: usize,
}

/// Whom a route is for. An empty list means any.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Audience {
    pub listeners: Vec<String>,
    pub clients: Vec<IpNet>,
}

impl Audience {
    pub(crate) fn includes(&self, listener: &str, address: IpAddr) -> bool {
        (self.listeners.is_empty() || self.listeners.iter().any(|name| name == listener))
            && (self.clients.is_empty() || self.clients.iter().any(|net| net.contains(&address)))
    }

    fn is_everyone(&self) -> bool {
        *self == Self::default()
    }
}

pub(crate) fn read_all(
    root: &mut Table<'_>,
    relations: &[Arc<Relation>],
    listeners: &[Listener],
    upstreams: &Names<'_>,
) -> (Vec<Route>, Vec<TopicRoute>) {
    let items = root.list("route");
    if items.is_empty() && !listeners.iter().any(|own| own.messaging.redirect.is_some()) {
        root.report(
            "no route is defined",
            "add [[route]] with a relation and to = [\"an upstream\"]",
        );
    }
    let listeners: Vec<&str> = listeners.iter().map(|listener| listener.name.as_str()).collect();
    let (mut routes, mut topic_routes) = (Vec::<Route>::new(), Vec::<TopicRoute>::new());
    for item in items {
        let Some(mut table) = item.table() else { continue };
        let audience = Audience {
            listeners: names(table.get("listeners"), "listener", &listeners),
            clients: table.networks("clients"),
        };
        let shadow = match table.get("topic") {
            Some(topic) => {
                let Some(route) = read_for_topic(&topic, table, audience, &upstreams.hubs) else {
                    continue;
                };
                let is_shadow = |own: &&TopicRoute| {
                    own.audience.is_everyone() && own.topic.covers(&route.topic)
                };
                let shadow = topic_routes.iter().find(is_shadow).map(|own| own.line);
                topic_routes.push(route);
                shadow
            }
            None => {
                let Some(route) = read(table, relations, audience, &upstreams.all, item.line())
                else {
                    continue;
                };
                let is_shadow = |own: &&Route| {
                    own.relation == route.relation
                        && own.when.is_empty()
                        && own.audience.is_everyone()
                };
                let shadow = routes.iter().find(is_shadow).map(|own| own.line);
                routes.push(route);
                shadow
            }
        };
        if let Some(line) = shadow {
            item.report(
                format!("the route on line {line} leaves no query for this one"),
                "the first route that matches decides; put the general one last",
            );
        }
    }
    (routes, topic_routes)
}

fn names(item: Option<Item<'_>>, kind: &str, known: &[&str]) -> Vec<String> {
    let mut names: Vec<String> = Vec::new();
    for item in item.iter().flat_map(Item::filled_list) {
        let name = item.reference(kind, known).map(|at| known[at].to_owned());
        names.extend(name.filter(|name| !names.contains(name)));
    }
    names
}

fn read_for_topic(
    topic: &Item<'_>,
    mut table: Table<'_>,
    audience: Audience,
    hubs: &[&str],
) -> Option<TopicRoute> {
    let mut to = names(table.require("to", "[\"market\"]"), "smqp or broker upstream", hubs);
    if to.len() > 1 {
        table.report(
            "a topic can be held by only one upstream",
            "list replicas in that upstream's `servers`",
        );
    }
    Some(TopicRoute { topic: broker::topic(topic)?, audience, to: to.pop()?, line: topic.line() })
}

fn read(
    mut table: Table<'_>,
    relations: &[Arc<Relation>],
    audience: Audience,
    upstreams: &[&str],
    line: usize,
) -> Option<Route> {
    let relation =
        table.require("relation", "\"People\"").and_then(|i| relation::named(&i, relations));
    let when = table.section("when").entries();
    let to = names(table.require("to", "[\"campus\"]"), "upstream", upstreams);
    let relation = relation?;
    let when = when.iter().filter_map(|(name, item)| {
        Some((relation::attribute(name, item, &relation)?, patterns(item)))
    });
    Some(Route { when: when.collect(), relation, audience, to, line })
}

/// One value or a list of them, each with `*` as its wildcard.
pub(crate) fn patterns(item: &Item<'_>) -> Vec<Pattern> {
    item.filled_list().iter().filter_map(Item::text).map(Pattern::starred).collect()
}
