//! The state that all connections of one listener share.
//!
//! A reload replaces the listener's snapshot as a whole. Its connection counts, rate limiter and
//! shutdown signals are kept.

use std::sync::Arc;

use arc_swap::ArcSwap;
use tokio_util::sync::CancellationToken;

use super::limits::Limits;
use super::response_cache::ResponseCache;
use super::sessions::Sessions;
use crate::config;
use crate::ir::Protocol;
use crate::net::TlsServer;
use crate::password::LoginLimiter;
use crate::router::Router;
use crate::telemetry::ListenerMetrics;
use crate::telemetry::log::LogLimiter;

/// One version of a listener's configuration, with everything that is built from it.
pub(crate) struct ListenerSnapshot {
    pub config: config::Listener,
    pub log: config::Log,
    pub router: Arc<Router>,
    pub tls: Option<TlsServer>,
    pub metrics: ListenerMetrics,
    pub response_cache: ResponseCache,
    /// Fires after a reload has put another snapshot in its place.
    pub replaced: CancellationToken,
}

/// The state of a listener that outlives reloads, and its current snapshot.
pub(crate) struct ListenerState {
    pub protocol: Protocol,
    pub snapshot: ArcSwap<ListenerSnapshot>,
    pub(super) limits: Limits,
    pub sessions: Sessions,
    pub(super) login_limiter: LoginLimiter,
    /// Limits how often rejected clients are logged.
    pub(super) reject_log: LogLimiter,
    /// Fires when the listener stops accepting. Frontends whose clients reconnect by themselves
    /// should then close their connections.
    pub accept_stopped: CancellationToken,
    /// Fires when connections should close after their current request.
    pub draining: CancellationToken,
    /// Fires when connections must close at once.
    pub aborted: CancellationToken,
}

impl ListenerState {
    pub(crate) fn new(snapshot: ListenerSnapshot) -> Self {
        Self {
            protocol: snapshot.config.protocol,
            snapshot: ArcSwap::from_pointee(snapshot),
            limits: Limits::default(),
            sessions: Sessions::default(),
            login_limiter: LoginLimiter::default(),
            reject_log: LogLimiter::default(),
            accept_stopped: CancellationToken::new(),
            draining: CancellationToken::new(),
            aborted: CancellationToken::new(),
        }
    }

    pub(crate) fn open_connections(&self) -> usize {
        self.limits.open_connections()
    }
}
