//! Builds the JSON document of `/status`, which is also all that the status page draws.

use jiff::Timestamp;
use serde_json::{Map, Value, json};

use super::state::{AdminState, ListenerView};
use crate::broker_client::{BrokerUpstream, Location};
use crate::config::{Balance, ClientMatch, Route, TopicRoute, Upstream, UpstreamKind};
use crate::ir::{Pattern, Relation};
use crate::net::CertExpiry;
use crate::router::Router;
use crate::telemetry::log;
use crate::upstream::{Cluster, ServerReport};

/// Returns the document. `queries_allowed` says whether this client may use `POST /query`.
pub(crate) fn document(state: &AdminState, queries_allowed: bool) -> Value {
    let view = state.view.load();
    let reloads = state.reloads.load();
    let router = &view.router;
    let listeners: Value = view.listeners.iter().map(listener_json).collect();
    let relations: Value =
        router.relations.iter().map(|relation| relation_json(relation)).collect();
    let query_routes = router.routes.iter().map(|route| route_json(&route.config));
    let topic_routes = router.topic_routes.iter().map(topic_route_json);
    let routes: Value = query_routes.chain(topic_routes).collect();
    let certificates: Value = view.certificates.iter().map(certificate_json).collect();
    json!({
        "name": router.name,
        "version": env!("CARGO_PKG_VERSION"),
        "pid": std::process::id(),
        "started": format_time(state.started),
        "draining": state.is_draining(),
        "log_level": log::level().as_str().to_lowercase(),
        "queries": queries_allowed,
        "reload": {
            "ok": reloads.error.is_none(),
            "error": reloads.error,
            "loaded": format_time(reloads.loaded_at),
            "succeeded": reloads.succeeded,
            "failed": reloads.failed,
        },
        "listeners": listeners,
        "relations": relations,
        "routes": routes,
        "upstreams": upstreams_json(router),
        "certificates": certificates,
    })
}

/// Formats a time in UTC, to the second.
fn format_time(time: Timestamp) -> String {
    format!("{time:.0}")
}

fn listener_json(listener: &ListenerView) -> Value {
    let snapshot = listener.state.snapshot.load();
    json!({
        "name": snapshot.config.name,
        "protocol": listener.state.protocol.name(),
        "address": listener.address.to_string(),
        "tls": snapshot.tls.is_some(),
        "connections": listener.state.open_connections(),
    })
}

fn relation_json(relation: &Relation) -> Value {
    let attributes: Vec<&str> =
        relation.attributes().map(|attribute| relation.name_of(attribute)).collect();
    json!({
        "name": relation.name,
        "attributes": attributes,
        "common_name": relation.name_of(relation.common_name),
    })
}

fn certificate_json(expiry: &CertExpiry) -> Value {
    json!({
        "file": expiry.file.display().to_string(),
        "expires": Timestamp::from_second(expiry.unix_time).ok().map(format_time),
    })
}

fn route_json(route: &Route) -> Value {
    let mut when = Map::new();
    for (attribute, patterns) in &route.when {
        let name = route.relation.name_of(*attribute).to_owned();
        when.insert(name, patterns.iter().map(Pattern::to_glob).collect());
    }
    let entry = json!({ "relation": route.relation.name, "when": when, "to": route.to });
    with_client_match(entry, &route.client_match)
}

fn topic_route_json(route: &TopicRoute) -> Value {
    let entry = json!({ "topic": route.topic.to_string(), "when": {}, "to": [route.to] });
    with_client_match(entry, &route.client_match)
}

fn with_client_match(mut route: Value, client_match: &ClientMatch) -> Value {
    route["listeners"] = json!(client_match.listeners);
    route["clients"] = client_match.clients.iter().map(ToString::to_string).collect();
    route
}

/// Lists each upstream once: first the directories, then those that hold topics.
fn upstreams_json(router: &Router) -> Vec<Value> {
    let mut entries = Vec::new();
    // An upstream has one `BoundUpstream` for each relation that it serves, and they are adjacent.
    for bound in router.upstreams.chunk_by(|a, b| a.config.name == b.config.name) {
        let upstream = &bound[0];
        if !upstream.config.holds_topics() {
            entries.push(upstream_json(&upstream.config, upstream.cluster.as_deref()));
        }
    }
    for upstream in &router.broker_upstreams {
        push_broker_upstream(&mut entries, upstream);
    }
    entries
}

/// Appends an upstream that holds topics. A built-in broker is followed by its links.
fn push_broker_upstream(entries: &mut Vec<Value>, upstream: &BrokerUpstream) {
    match &upstream.location {
        Location::Remote(cluster) => entries.push(upstream_json(&upstream.config, Some(cluster))),
        Location::Local(broker, links) => {
            let mut entry = upstream_json(&upstream.config, None);
            let report = broker.report();
            let (state, error) = match (report.store_error, report.full) {
                (Some(error), _) => ("down", Some(error)),
                (None, Some(cause)) => ("full", Some(cause.to_owned())),
                (None, None) => ("up", None),
            };
            entry["state"] = json!(state);
            entry["error"] = json!(error);
            entries.push(entry);
            for link in links {
                push_broker_upstream(entries, link);
            }
        }
    }
}

fn upstream_json(config: &Upstream, cluster: Option<&Cluster>) -> Value {
    let servers = cluster.map(Cluster::reports).unwrap_or_default();
    let servers_up = servers.iter().filter(|server| server.status.is_usable()).count();
    let (protocol, state) = match &config.kind {
        UpstreamKind::Broker(_) => ("broker", "up"),
        UpstreamKind::File(_) => ("file", "up"),
        UpstreamKind::Remote(remote) if servers_up == 0 => (remote.protocol.name(), "down"),
        UpstreamKind::Remote(remote) if servers_up < servers.len() => {
            (remote.protocol.name(), "degraded")
        }
        UpstreamKind::Remote(remote) => (remote.protocol.name(), "up"),
    };
    let location = config.id().location;
    let balance = cluster.and_then(|cluster| balance_name(cluster.config.balance));
    let dns_errors = cluster.map(Cluster::lookup_errors).unwrap_or_default();
    json!({
        "name": config.name,
        "description": config.description,
        "protocol": protocol,
        "location": location,
        "state": state,
        "balance": balance,
        "servers": servers.iter().map(server_json).collect::<Value>(),
        "dns_errors": dns_errors,
    })
}

fn balance_name(balance: Balance) -> Option<&'static str> {
    let (name, _) = Balance::NAMES.iter().find(|(_, policy)| *policy == balance)?;
    Some(name)
}

fn server_json(server: &ServerReport) -> Value {
    json!({
        "address": server.endpoint.socket.to_string(),
        "host": server.endpoint.address.host,
        "name": server.endpoint.name,
        "state": server.status.name(),
        "health": server.health.name(),
        "weight": server.endpoint.weight,
        "backup": server.endpoint.tier.0,
        "connections": server.connections,
        "connection_limit": server.connection_limit,
        "logins": server.logins,
        "active": server.active,
        "waiting": server.waiting,
        "requests": server.requests,
        "failures": server.failures,
        "latency_seconds": server.latency,
        "last_error": server.last_error,
    })
}
