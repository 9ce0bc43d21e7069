//! What the connections of one listener share.

use std::sync::Arc;

use arc_swap::ArcSwap;
use tokio_util::sync::CancellationToken;

use super::limits::Limits;
use super::replay::Replays;
use crate::config;
use crate::ir::Protocol;
use crate::net::TlsServer;
use crate::router::Directory;
use crate::telemetry::ListenerMetrics;
use crate::telemetry::log::Throttle;

/// One listener under one configuration.
pub(crate) struct Service {
    pub settings: config::Listener,
    pub log: config::Log,
    pub directory: Arc<Directory>,
    pub tls: Option<TlsServer>,
    pub metrics: ListenerMetrics,
    pub replays: Replays,
}

/// Outlives reloads, which replace its service.
pub(crate) struct Entrance {
    pub protocol: Protocol,
    pub service: ArcSwap<Service>,
    pub(super) limits: Limits,
    pub(super) complaints: Throttle,
    /// No more connections are accepted. Clients that reconnect unasked should be made to.
    pub retired: CancellationToken,
    /// Conversations end after their current request.
    pub draining: CancellationToken,
    /// Conversations end now.
    pub closing: CancellationToken,
}

impl Entrance {
    pub(crate) fn new(service: Service) -> Self {
        let (limits, complaints, retired, draining, closing) = Default::default();
        let protocol = service.settings.protocol;
        Self {
            protocol,
            service: ArcSwap::from_pointee(service),
            limits,
            complaints,
            retired,
            draining,
            closing,
        }
    }

    pub(crate) fn open_connections(&self) -> usize {
        self.limits.open_connections()
    }
}
