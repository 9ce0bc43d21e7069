//! What a frontend knows besides the bytes: its listener's settings, and who the client is.

use std::net::SocketAddr;
use std::sync::Arc;

use arc_swap::ArcSwap;
use tokio_util::sync::CancellationToken;

use crate::config;
use crate::directory::{Client, Directory, Plan};
use crate::ir::Query;

/// One listener under one configuration.
pub(crate) struct Service {
    pub settings: config::Listener,
    pub directory: Arc<Directory>,
}

pub(crate) struct Session {
    pub service: Arc<ArcSwap<Service>>,
    pub peer: SocketAddr,
    pub local: SocketAddr,
    /// Cancelled when the conversation should end after its current request.
    pub draining: CancellationToken,
}

impl Session {
    /// The configuration to use for the whole of one request.
    pub(crate) fn current(&self) -> Arc<Service> {
        self.service.load_full()
    }

    pub(crate) fn plan(&self, service: &Service, query: Query) -> Plan {
        let client = Client { listener: &service.settings.name, address: self.peer.ip() };
        service.directory.plan(query, client)
    }
}
