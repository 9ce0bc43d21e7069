//! The metrics that are read off the running server at each scrape.

use metrics::{counter, gauge};

use super::state::AdminState;
use crate::broker_client::BrokerUpstream;
use crate::telemetry::names;
use crate::upstream::{Cluster, HealthStatus};

/// Records the current values. Each scrape starts from zero, so `increment` sums the series that
/// have the same labels, such as two listeners with one name.
pub(super) fn record(state: &AdminState) {
    let view = state.view.load();
    let reloads = state.reloads.load();
    let router = &view.router;
    counter!(names::RELOADS, "result" => "success").absolute(reloads.succeeded);
    counter!(names::RELOADS, "result" => "failure").absolute(reloads.failed);
    gauge!(names::RELOAD_OK).set(u8::from(reloads.error.is_none()));
    gauge!(names::RELOAD_TIME).set(reloads.loaded_at.as_second() as f64);
    for certificate in &view.certificates {
        gauge!(names::CERTIFICATE_EXPIRY, "file" => certificate.file.display().to_string())
            .set(certificate.unix_time as f64);
    }
    for listener in &view.listeners {
        let name = listener.state.snapshot.load().config.name.clone();
        let protocol = listener.state.protocol.name();
        gauge!(names::OPEN_CONNECTIONS, "listener" => name, "protocol" => protocol)
            .increment(listener.state.open_connections() as f64);
    }
    for upstream in &router.broker_upstreams {
        record_broker(upstream);
    }
    let (words, bytes) = router.centroids.index.load().size();
    gauge!(names::INDEX_WORDS).set(words as f64);
    gauge!(names::INDEX_BYTES).set(bytes as f64);
    let centroids = router.upstreams.iter().filter(|upstream| upstream.has_centroid()).count();
    gauge!(names::CENTROIDS).set(centroids as f64);
    gauge!(names::TASKS).set(tokio::runtime::Handle::current().metrics().num_alive_tasks() as f64);
    gauge!(names::CACHE_BYTES).set(router.shared.cache.bytes() as f64);
    for cluster in &router.shared.clusters {
        record_cluster(cluster);
    }
}

/// Records the gauges of a built-in broker. A remote SMQP server has none.
fn record_broker(upstream: &BrokerUpstream) {
    let Some(broker) = upstream.broker() else { return };
    let report = broker.report();
    let values = [
        (names::BROKER_UP, report.store_error.is_none().into()),
        (names::BROKER_MESSAGES, report.messages),
        (names::BROKER_BYTES, report.bytes),
        (names::BROKER_MAX_BYTES, report.max_bytes),
        (names::BROKER_FULL, report.full.is_some().into()),
        (names::BROKER_TOPICS, report.topics),
        (names::BROKER_SESSIONS, report.sessions),
    ];
    let name = &upstream.config.name;
    for (metric, value) in values {
        gauge!(metric, "upstream" => name.clone()).set(value as f64);
    }
    let labels = [("upstream", name.clone())];
    let backlog = broker.backlog();
    gauge!(names::BROKER_BACKLOG, &labels).set(backlog.messages as f64);
    gauge!(names::BROKER_BACKLOG_AGE, &labels).set(backlog.age_seconds as f64);
    counter!(names::BROKER_DROPPED, &labels).absolute(report.dropped);
    counter!(names::BROKER_REFUSED, &labels).absolute(report.refused);
}

fn record_cluster(cluster: &Cluster) {
    let servers_up = gauge!(names::SERVERS_UP, "upstream" => cluster.name.clone());
    for server in cluster.reports() {
        let labels =
            [("upstream", cluster.name.clone()), ("server", server.endpoint.socket.to_string())];
        servers_up.increment(u8::from(server.status.is_usable()));
        gauge!(names::SERVER_UP, &labels).set(u8::from(server.health.is_usable()));
        for status in HealthStatus::ALL {
            let labels = [&labels[..], &[("state", status.name().to_owned())]].concat();
            gauge!(names::SERVER_STATE, &labels).set(u8::from(server.status == status));
        }
        let is_reduced = server.connection_limit < cluster.config.pool.connections;
        gauge!(names::POOL_REDUCED, &labels).set(u8::from(is_reduced));
        counter!(names::SERVER_REQUESTS, &labels).increment(server.requests);
        counter!(names::SERVER_FAILURES, &labels).increment(server.failures);
        counter!(names::SERVER_EJECTIONS, &labels).increment(server.ejections);
        gauge!(names::POOL_CONNECTIONS, &labels).increment(server.connections as f64);
        gauge!(names::POOL_ACTIVE, &labels).increment(server.active as f64);
        gauge!(names::POOL_WAITING, &labels).increment(server.waiting as f64);
    }
}
