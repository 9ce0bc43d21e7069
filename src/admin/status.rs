//! The `/status` document.

use jiff::Timestamp;
use serde_json::{Map, Value, json};

use super::{Console, ListenerView};
use crate::broker_client::{Hub, Reach};
use crate::config::{Audience, Balance, Repository, Route, Upstream};
use crate::ir::Pattern;
use crate::upstream::{Cluster, Condition, ServerReport};

fn time(at: Timestamp) -> String {
    format!("{at:.0}")
}

pub(crate) fn document(console: &Console, queries: bool) -> Value {
    let (view, reloads) = (console.view.load(), console.reloads.load());
    let directory = &view.directory;
    let relations = directory.relations.iter().map(|relation| {
        let attributes: Vec<&str> =
            relation.attributes().map(|own| relation.name_of(own)).collect();
        json!({
            "name": relation.name,
            "attributes": attributes,
            "common_name": relation.name_of(relation.common_name),
        })
    });
    let certificates = view.certificates.iter().map(|own| {
        json!({
            "file": own.file.display().to_string(),
            "expires": Timestamp::from_second(own.unix_time).ok().map(time),
        })
    });
    let targets =
        directory.targets.chunk_by(|a, b| a.settings.name == b.settings.name).map(|same| &same[0]);
    let upstreams = targets
        .filter(|own| !own.settings.holds_topics())
        .map(|own| upstream(&own.settings, own.cluster.as_deref()));
    let upstreams = upstreams.chain(directory.hubs.iter().flat_map(|own| hub(own)));
    let topic_routes = directory.topic_routes.iter().map(|own| {
        with_audience(
            json!({ "topic": own.topic.to_string(), "when": {}, "to": [own.to] }),
            &own.audience,
        )
    });
    json!({
        "name": directory.name,
        "version": env!("CARGO_PKG_VERSION"),
        "pid": std::process::id(),
        "started": time(console.started),
        "draining": console.is_draining(),
        "queries": queries,
        "reload": {
            "ok": reloads.error.is_none(),
            "error": reloads.error,
            "loaded": time(reloads.loaded_at),
            "succeeded": reloads.succeeded,
            "failed": reloads.failed,
        },
        "listeners": view.listeners.iter().map(listener).collect::<Value>(),
        "relations": relations.collect::<Value>(),
        "routes": directory.routes.iter().map(|own| route(&own.rule)).chain(topic_routes).collect::<Value>(),
        "upstreams": upstreams.collect::<Value>(),
        "certificates": certificates.collect::<Value>(),
    })
}

fn listener(ListenerView { address, entrance }: &ListenerView) -> Value {
    let service = entrance.service.load();
    json!({
        "name": service.settings.name,
        "protocol": entrance.protocol.name(),
        "address": address.to_string(),
        "tls": service.tls.is_some(),
        "connections": entrance.open_connections(),
    })
}

fn route(route: &Route) -> Value {
    let when = route.when.iter().map(|(attribute, values)| {
        (
            route.relation.name_of(*attribute).to_owned(),
            values.iter().map(Pattern::to_starred).collect(),
        )
    });
    let described = json!({
        "relation": route.relation.name,
        "when": when.collect::<Map<_,
        _>>(),
        "to": route.to,
    });
    with_audience(described, &route.audience)
}

fn with_audience(mut route: Value, audience: &Audience) -> Value {
    route["listeners"] = json!(audience.listeners);
    route["clients"] = audience.clients.iter().map(ToString::to_string).collect();
    route
}

/// A broker is followed by its links.
fn hub(own: &Hub) -> Vec<Value> {
    match &own.reach {
        Reach::Remote(cluster) => vec![upstream(&own.settings, Some(cluster))],
        Reach::Local(broker, peers) => {
            let (mut described, report) = (upstream(&own.settings, None), broker.report());
            described["state"] = json!(if report.outage.is_some() { "down" } else { "up" });
            described["error"] = json!(report.outage);
            [described].into_iter().chain(peers.iter().flat_map(|peer| hub(peer))).collect()
        }
    }
}

fn upstream(settings: &Upstream, cluster: Option<&Cluster>) -> Value {
    let servers = cluster.map(|cluster| cluster.reports()).unwrap_or_default();
    let up = servers.iter().filter(|server| server.condition == Condition::Up).count();
    let (protocol, state) = match &settings.repository {
        Repository::Broker(_) => ("broker", "up"),
        Repository::File(_) => ("file", "up"),
        Repository::Remote(remote) if up == 0 => (remote.protocol.name(), "down"),
        Repository::Remote(remote) => {
            (remote.protocol.name(), if up < servers.len() { "degraded" } else { "up" })
        }
    };
    let balance =
        Balance::NAMES.iter().find(|(_, own)| cluster.is_some_and(|c| c.settings.balance == *own));
    json!({
        "name": settings.name,
        "description": settings.description,
        "protocol": protocol,
        "location": settings.origin().location,
        "state": state,
        "balance": balance.map(|(name, _)| name),
        "servers": servers.iter().map(server).collect::<Value>(),
        "dns_errors": cluster.map(|cluster| cluster.lookup_errors()).unwrap_or_default(),
    })
}

fn server(server: &ServerReport) -> Value {
    json!({
        "address": server.endpoint.socket.to_string(),
        "host": server.endpoint.address.host,
        "state": match server.condition {
            Condition::Up => "up",
            Condition::Down => "down",
            Condition::Ejected => "ejected",
        },
        "weight": server.endpoint.weight,
        "backup": server.endpoint.tier.0,
        "connections": server.connections,
        "active": server.active,
        "waiting": server.waiting,
        "requests": server.requests,
        "failures": server.failures,
        "latency_seconds": server.latency,
        "last_error": server.last_error,
    })
}
