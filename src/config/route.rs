//! `[[route]]`

use std::sync::Arc;

use ipnet::IpNet;

use super::reader::{Item, Table};
use super::{Listener, relation};
use crate::ir::{Attribute, Pattern, Relation};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Route {
    pub relation: Arc<Relation>,
    /// The query must require one of the values for each attribute.
    pub when: Vec<(Attribute, Vec<Pattern>)>,
    /// Empty means any listener.
    pub listeners: Vec<String>,
    /// Empty means any client.
    pub clients: Vec<IpNet>,
    /// Names of upstreams, each once.
    pub to: Vec<String>,
    pub line: usize,
}

impl Route {
    fn takes_everything(&self) -> bool {
        self.when.is_empty() && self.listeners.is_empty() && self.clients.is_empty()
    }
}

pub(crate) fn read_all(
    root: &mut Table<'_>,
    relations: &[Arc<Relation>],
    listeners: &[Listener],
    upstreams: &[&str],
) -> Vec<Route> {
    let items = root.list("route");
    if items.is_empty() {
        root.report(
            "no route is defined",
            "add [[route]] with a relation and to = [\"an upstream\"]",
        );
    }
    let listeners: Vec<&str> = listeners.iter().map(|listener| listener.name.as_str()).collect();
    let mut routes: Vec<Route> = Vec::new();
    for item in items {
        let Some(route) = read(&item, relations, &listeners, upstreams) else { continue };
        let shadow = routes.iter().find(|r| r.relation == route.relation && r.takes_everything());
        if let Some(shadow) = shadow {
            let message = format!("the route on line {} leaves no query for this one", shadow.line);
            item.report(message, "the first route that matches decides; put the general one last");
        }
        routes.push(route);
    }
    routes
}

fn read(
    item: &Item<'_>,
    relations: &[Arc<Relation>],
    listeners: &[&str],
    upstreams: &[&str],
) -> Option<Route> {
    let mut table = item.table()?;
    let relation =
        table.require("relation", "\"People\"").and_then(|i| relation::named(&i, relations));
    let when = table.section("when").entries();
    let names = |item: Option<Item<'_>>, kind, known: &[&str]| {
        let mut names: Vec<String> = Vec::new();
        for item in item.iter().flat_map(Item::filled_list) {
            let name = item.reference(kind, known).map(|at| known[at].to_owned());
            names.extend(name.filter(|name| !names.contains(name)));
        }
        names
    };
    let listeners = names(table.get("listeners"), "listener", listeners);
    let to = names(table.require("to", "[\"campus\"]"), "upstream", upstreams);
    let clients = table.networks("clients");
    let relation = relation?;
    let when = when.iter().filter_map(|(name, item)| {
        Some((relation::attribute(name, item, &relation)?, patterns(item)))
    });
    Some(Route { when: when.collect(), relation, listeners, clients, to, line: item.line() })
}

/// One value or a list of them, each with `*` as its wildcard.
pub(crate) fn patterns(item: &Item<'_>) -> Vec<Pattern> {
    item.filled_list().iter().filter_map(Item::text).map(Pattern::starred).collect()
}
