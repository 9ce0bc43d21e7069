//! Takes servers out of rotation at the operator's command.
//!
//! A drain is kept under the address that the operator gave, so one of a host name also covers the
//! addresses that it resolves to later.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use tokio::time::Instant;

use super::Cluster;
use super::server::{Endpoint, Server};
use crate::sync::lock;

impl Endpoint {
    /// Reports whether `text` is the server's IP address or host name, with or without its port.
    fn is_called(&self, text: &str) -> bool {
        let name = self.name.trim_end_matches('.');
        let spellings = [
            self.socket.to_string(),
            self.socket.ip().to_string(),
            format!("{name}:{}", self.socket.port()),
            name.to_owned(),
        ];
        spellings.iter().any(|spelling| spelling.eq_ignore_ascii_case(text))
    }
}

impl Cluster {
    /// Returns the servers that `address` names.
    pub(crate) fn endpoints_called(&self, address: &str) -> Vec<Endpoint> {
        let servers = self.servers.load();
        let endpoints = servers.iter().map(|server| &server.endpoint);
        endpoints.filter(|endpoint| endpoint.is_called(address)).cloned().collect()
    }

    /// Returns the addresses that were given to [`Self::drain`].
    pub(crate) fn drained_addresses(&self) -> BTreeSet<String> {
        lock(&self.drained).clone()
    }

    pub(crate) fn set_drained_addresses(&self, addresses: BTreeSet<String>) {
        *lock(&self.drained) = addresses;
        self.apply_drains(&self.servers.load());
    }

    /// Gives the servers at `address` no further read or session.
    pub(crate) fn drain(&self, address: &str) {
        lock(&self.drained).insert(address.to_owned());
        self.apply_drains(&self.servers.load());
    }

    /// Ends every drain that covers a server at `address`.
    pub(crate) fn enable(&self, address: &str) {
        let endpoints = self.endpoints_called(address);
        lock(&self.drained).retain(|drained| {
            drained != address && !endpoints.iter().any(|endpoint| endpoint.is_called(drained))
        });
        self.apply_drains(&self.servers.load());
    }

    /// Brings each server in line with the list of drained addresses.
    pub(super) fn apply_drains(&self, servers: &[Arc<Server>]) {
        let drained = lock(&self.drained);
        for server in servers {
            let is_drained = drained.iter().any(|address| server.endpoint.is_called(address));
            if server.state.is_drained.swap(is_drained, Ordering::Relaxed) == is_drained {
                continue;
            }
            if is_drained {
                server.pool.retire_all();
                server.revoke_sessions();
            } else {
                server.health().returned_at = Some(Instant::now());
            }
        }
    }
}
