//! The metrics that are read off the running server at each scrape.

use metrics::{counter, gauge};

use super::Console;
use crate::telemetry::names;
use crate::upstream::{Cluster, Condition};

pub(crate) fn record(console: &Console) {
    let (view, reloads) = (console.view.load(), console.reloads.load());
    counter!(names::RELOADS, "result" => "success").absolute(reloads.succeeded);
    counter!(names::RELOADS, "result" => "failure").absolute(reloads.failed);
    gauge!(names::RELOAD_OK).set(u8::from(reloads.error.is_none()));
    gauge!(names::RELOAD_TIME).set(reloads.loaded_at.as_second() as f64);
    for certificate in &view.certificates {
        gauge!(names::CERTIFICATE_EXPIRY, "file" => certificate.file.display().to_string())
            .set(certificate.unix_time as f64);
    }
    for entrance in view.listeners.iter().map(|listener| &listener.entrance) {
        let name = entrance.service.load().settings.name.clone();
        gauge!(names::OPEN_CONNECTIONS, "listener" => name, "protocol" => entrance.protocol.name())
            .increment(entrance.open_connections() as f64);
    }
    for (name, broker) in view
        .directory
        .hubs
        .iter()
        .filter_map(|hub| Some((&hub.settings.name, hub.broker()?.report())))
    {
        let values = [
            (names::BROKER_UP, broker.outage.is_none().into()),
            (names::BROKER_MESSAGES, broker.messages),
            (names::BROKER_BYTES, broker.bytes),
            (names::BROKER_TOPICS, broker.topics),
            (names::BROKER_SESSIONS, broker.sessions),
        ];
        values.into_iter().for_each(|(metric, value)| {
            gauge!(metric, "upstream" => name.clone()).set(value as f64)
        });
    }
    let (words, bytes) = view.directory.mesh.index.load().size();
    gauge!(names::INDEX_WORDS).set(words as f64);
    gauge!(names::INDEX_BYTES).set(bytes as f64);
    gauge!(names::CENTROIDS)
        .set(view.directory.targets.iter().filter(|own| own.has_centroid()).count() as f64);
    gauge!(names::TASKS).set(tokio::runtime::Handle::current().metrics().num_alive_tasks() as f64);
    gauge!(names::CACHE_BYTES).set(view.directory.surroundings.cache.bytes() as f64);
    view.directory.surroundings.clusters.iter().for_each(|cluster| record_cluster(cluster));
}

fn record_cluster(cluster: &Cluster) {
    let servers_up = gauge!(names::SERVERS_UP, "upstream" => cluster.name.clone());
    for server in cluster.reports() {
        let labels =
            [("upstream", cluster.name.clone()), ("server", server.endpoint.socket.to_string())];
        let up = u8::from(server.condition == Condition::Up);
        servers_up.increment(up);
        gauge!(names::SERVER_UP, &labels).set(up);
        counter!(names::SERVER_REQUESTS, &labels).increment(server.requests);
        counter!(names::SERVER_FAILURES, &labels).increment(server.failures);
        counter!(names::SERVER_EJECTIONS, &labels).increment(server.ejections);
        gauge!(names::POOL_CONNECTIONS, &labels).increment(server.connections as f64);
        gauge!(names::POOL_ACTIVE, &labels).increment(server.active as f64);
        gauge!(names::POOL_WAITING, &labels).increment(server.waiting as f64);
    }
}
