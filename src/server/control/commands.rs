//! Carries out the control socket's commands.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use serde_json::{Value, json};
use tokio::sync::{mpsc, oneshot};
use tracing::Level;

use super::{ControlRequest, ReloadRequest};
use crate::admin::{AdminState, AdminView, status_document};
use crate::broker::{Broker, StoreError};
use crate::config::{Store, UpstreamKind, suggest_name};
use crate::router::Router;
use crate::server::drains;
use crate::telemetry::log;
use crate::upstream::Cluster;

/// Why a command was not carried out.
#[derive(Debug, thiserror::Error)]
pub(super) enum CommandError {
    #[error("there is no upstream `{name}` that has servers\n  hint: {hint}")]
    UnknownUpstream { name: String, hint: String },
    #[error("`{upstream}` has no server {server}\n  hint: its servers are {known}")]
    UnknownServer { upstream: String, server: String, known: String },
    #[error("there is no broker `{name}`\n  hint: {hint}")]
    UnknownBroker { name: String, hint: String },
    #[error("{} is a store that is in use\n  hint: give the backup another name", .0.display())]
    StoreInUse(PathBuf),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("`{0}` has no cache")]
    NoCache(String),
    #[error("`{0}` is not a log level")]
    UnknownLevel(String),
    #[error("{0}")]
    Reload(String),
    #[error("the gateway is being upgraded or stopped; try again")]
    Leaving,
}

pub(super) async fn execute(
    request: ControlRequest,
    state: &AdminState,
    reloads: &mpsc::Sender<ReloadRequest>,
) -> Result<Value, CommandError> {
    let view = state.view.load_full();
    let router = &view.router;
    match request {
        ControlRequest::Status => Ok(status_document(state, false)),
        ControlRequest::Sessions => Ok(sessions(&view)),
        ControlRequest::Drain { upstream, server } => set_drained(state, &upstream, &server, true),
        ControlRequest::Enable { upstream, server } => {
            set_drained(state, &upstream, &server, false)
        }
        ControlRequest::Purge { upstream } => purge(router, upstream.as_deref()),
        ControlRequest::Reconnect { upstream } => {
            let cluster = find_cluster(router, &upstream)?;
            cluster.reconnect();
            tracing::info!(upstream = cluster.name, "reconnecting");
            Ok(Value::Null)
        }
        ControlRequest::LogLevel { level } => {
            if let Some(name) = level {
                log::set_level(
                    name.parse::<Level>().map_err(|_| CommandError::UnknownLevel(name))?,
                );
            }
            Ok(json!(log::level().as_str().to_lowercase()))
        }
        ControlRequest::Topics { upstream } => {
            Ok(json!(find_broker(router, &upstream)?.topic_reports()))
        }
        ControlRequest::Subscribers { upstream } => {
            Ok(json!(find_broker(router, &upstream)?.subscriber_reports()))
        }
        ControlRequest::Backup { upstream, file } => {
            let broker = find_broker(router, &upstream)?;
            if is_live_store(router, &file) {
                return Err(CommandError::StoreInUse(file));
            }
            let records = broker.backup(&file).await?;
            tracing::info!(upstream, ?file, records, "backup written");
            Ok(json!(records))
        }
        ControlRequest::Reload => {
            let (reply_sender, reply) = oneshot::channel();
            reloads.send(reply_sender).await.map_err(|_| CommandError::Leaving)?;
            let result = reply.await.map_err(|_| CommandError::Leaving)?;
            Ok(json!(result.map_err(CommandError::Reload)?))
        }
    }
}

fn find_cluster<'a>(router: &'a Router, name: &str) -> Result<&'a Arc<Cluster>, CommandError> {
    let clusters = &router.shared.clusters;
    clusters.iter().find(|cluster| cluster.name == name).ok_or_else(|| {
        let hint = suggest_name(name, clusters.iter().map(|cluster| cluster.name.as_str()));
        CommandError::UnknownUpstream { name: name.to_owned(), hint }
    })
}

fn find_broker<'a>(router: &'a Router, name: &str) -> Result<&'a Arc<Broker>, CommandError> {
    let found = router.broker_upstream(name).and_then(|upstream| upstream.broker());
    let broker = found.ok_or_else(|| {
        let brokers = router.broker_upstreams.iter().filter(|upstream| upstream.broker().is_some());
        let hint = suggest_name(name, brokers.map(|upstream| upstream.config.name.as_str()));
        CommandError::UnknownBroker { name: name.to_owned(), hint }
    })?;
    // While the store is being read, the broker knows only a part of it.
    broker.check_store()?;
    Ok(broker)
}

/// Reports whether a file is the embedded store of some broker, under any name.
fn is_live_store(router: &Router, file: &Path) -> bool {
    let identity =
        |path: &Path| path.metadata().ok().map(|metadata| (metadata.dev(), metadata.ino()));
    let Some(target) = identity(file) else { return false };
    router.broker_upstreams.iter().any(|upstream| match &upstream.config.kind {
        UpstreamKind::Broker(broker) => {
            matches!(&broker.store, Store::Embedded(path) if identity(path) == Some(target))
        }
        _ => false,
    })
}

/// Drains or enables servers. Returns the addresses that `server` stands for.
fn set_drained(
    state: &AdminState,
    upstream: &str,
    server: &str,
    is_drained: bool,
) -> Result<Value, CommandError> {
    // A successor is told the drains when it is started, and would miss this one.
    let is_upgrading = state.lock_upgrade();
    if *is_upgrading {
        return Err(CommandError::Leaving);
    }
    let view = state.view.load();
    let cluster = find_cluster(&view.router, upstream)?;
    // The server may be given as in the configuration, where it can be a URL.
    let server =
        server.split_once("://").map_or(server, |(_, rest)| rest.split('/').next().unwrap_or(rest));
    let endpoints = cluster.endpoints_called(server);
    if endpoints.is_empty() && !cluster.drained_addresses().contains(server) {
        let known: Vec<String> =
            cluster.addrs().iter().map(|(socket, _)| socket.to_string()).collect();
        return Err(CommandError::UnknownServer {
            upstream: upstream.to_owned(),
            server: server.to_owned(),
            known: known.join(", "),
        });
    }
    if is_drained {
        cluster.drain(server);
        tracing::info!(upstream, server, "server drained");
    } else {
        cluster.enable(server);
        tracing::info!(upstream, server, "server enabled");
    }
    drains::tell_predecessor(&view.router);
    Ok(endpoints.iter().map(|endpoint| endpoint.socket.to_string()).collect())
}

/// Empties the cache of one upstream or of all. Returns the names of those that have a cache.
fn purge(router: &Router, name: Option<&str>) -> Result<Value, CommandError> {
    if let Some(name) = name {
        find_cluster(router, name)?;
    }
    let mut purged = Vec::new();
    for upstream in &router.upstreams {
        if let UpstreamKind::Remote(remote) = &upstream.config.kind
            && let Some(cluster) = &upstream.cluster
            && remote.cache.is_some()
            && name.is_none_or(|name| name == cluster.name)
            && !purged.contains(&&cluster.name)
        {
            router.shared.cache.purge(&cluster.generation);
            router.shared.forget_referrals(&cluster.name);
            tracing::info!(upstream = cluster.name, "cache purged");
            purged.push(&cluster.name);
        }
    }
    match name {
        Some(name) if purged.is_empty() => Err(CommandError::NoCache(name.to_owned())),
        _ => Ok(json!(purged)),
    }
}

fn sessions(view: &AdminView) -> Value {
    let mut entries = Vec::new();
    for listener in &view.listeners {
        let snapshot = listener.state.snapshot.load();
        for session in listener.state.sessions.list() {
            entries.push(json!({
                "listener": snapshot.config.name,
                "protocol": listener.state.protocol.name(),
                "client": session.client.to_string(),
                "age_seconds": session.opened_at.elapsed().as_secs(),
                "queries": session.queries.load(Ordering::Relaxed),
            }));
        }
    }
    entries.into()
}
