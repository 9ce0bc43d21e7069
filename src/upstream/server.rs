//! One replica of an upstream, at one IP address. A configured name that resolves to several
//! addresses gives a server for each.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};

use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::dialer::Dialer;
use super::health::{Health, HealthStatus};
use super::pool::Pool;
use crate::config::Address;
use crate::sync::lock;

/// Says where a server is, and what share of the traffic it should get.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Endpoint {
    /// The address by host name, which TLS and HTTP need.
    pub address: Address,
    /// The name that was looked up. For an SRV record, this is the record's target.
    pub name: String,
    pub socket: SocketAddr,
    pub weight: u32,
    /// Whether the server is a backup, and then its SRV priority. Only the lowest tier that has a
    /// server up gets traffic.
    pub tier: (bool, u16),
}

/// An endpoint with its state and its connections, both of which can outlive a reload.
pub(crate) struct Server {
    pub endpoint: Endpoint,
    pub(super) state: Arc<ServerState>,
    pub(super) pool: Arc<Pool>,
    has_checks: bool,
    pub(super) is_being_checked: AtomicBool,
    /// The state of smooth weighted round-robin. It grows while the server waits for its turn.
    pub(super) current_weight: AtomicI64,
}

/// This is what is known of a server under every configuration that lists it.
#[derive(Default)]
pub(super) struct ServerState {
    pub health: Mutex<Health>,
    pub is_drained: AtomicBool,
    /// The number of connections that clients have logged in on.
    pub pinned: AtomicUsize,
    /// Cancelling this asks the sessions that are open now to move to another server.
    pub sessions_revoked: Mutex<CancellationToken>,
}

/// A snapshot of a server's health and load, for the admin endpoints.
pub(crate) struct ServerReport {
    pub endpoint: Endpoint,
    pub status: HealthStatus,
    /// The status that the server would have if it were not drained.
    pub health: HealthStatus,
    pub last_error: Option<String>,
    /// The average latency in seconds.
    pub latency: Option<f64>,
    pub requests: u64,
    pub failures: u64,
    pub ejections: u64,
    pub connections: usize,
    /// This is below the configured `connections` while the server refuses more.
    pub connection_limit: usize,
    pub logins: usize,
    pub active: usize,
    pub waiting: usize,
}

impl Server {
    /// Takes over the state, and if possible the pool, of the same server in `previous`.
    pub(super) fn new(
        endpoint: Endpoint,
        dialer: &Arc<Dialer>,
        has_checks: bool,
        previous: &[Arc<Self>],
    ) -> Self {
        let predecessor = previous.iter().find(|server| server.is_at(&endpoint));
        let pool = match predecessor {
            Some(server) if server.pool.dialer().is_equivalent(dialer) => Arc::clone(&server.pool),
            _ => Arc::new(Pool::new(dialer, endpoint.address.clone(), endpoint.socket)),
        };
        let state = predecessor.map(|server| Arc::clone(&server.state)).unwrap_or_default();
        if !previous.is_empty() && predecessor.is_none_or(|server| server.endpoint.weight == 0) {
            lock(&state.health).returned_at = Some(Instant::now());
        }
        Self {
            state,
            pool,
            has_checks,
            is_being_checked: AtomicBool::new(false),
            current_weight: AtomicI64::new(0),
            endpoint,
        }
    }

    /// Returns true if `endpoint` names this server, whatever its weight and tier.
    pub(super) fn is_at(&self, endpoint: &Endpoint) -> bool {
        self.endpoint.socket == endpoint.socket && self.endpoint.address == endpoint.address
    }

    pub(super) fn health(&self) -> MutexGuard<'_, Health> {
        lock(&self.state.health)
    }

    /// Reports whether the operator has taken the server out, by a command or by its weight.
    pub(super) fn is_drained(&self) -> bool {
        self.endpoint.weight == 0 || self.state.is_drained.load(Ordering::Relaxed)
    }

    pub(super) fn status(&self, now: Instant) -> HealthStatus {
        if self.is_drained() {
            return HealthStatus::Drained;
        }
        self.health().status(self.has_checks, now)
    }

    /// Asks the sessions that are open now to move to another server.
    pub(super) fn revoke_sessions(&self) {
        std::mem::take(&mut *lock(&self.state.sessions_revoked)).cancel();
    }

    pub(super) fn report(&self) -> ServerReport {
        let now = Instant::now();
        let status = self.status(now);
        let health = self.health();
        ServerReport {
            endpoint: self.endpoint.clone(),
            status,
            health: health.status(self.has_checks, now),
            last_error: health.last_error.clone(),
            latency: health.average_latency(),
            requests: health.requests,
            failures: health.failures,
            ejections: health.ejections,
            connections: self.pool.connections(),
            connection_limit: self.pool.connection_limit(),
            logins: self.state.pinned.load(Ordering::Relaxed),
            active: self.pool.active(),
            waiting: self.pool.waiting(),
        }
    }
}
