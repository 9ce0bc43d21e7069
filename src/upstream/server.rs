//! One replica of an upstream, at one IP address. A configured name that resolves to several
//! addresses gives a server for each.

use std::net::SocketAddr;
use std::sync::atomic::AtomicI64;
use std::sync::{Arc, Mutex};

use tokio::time::Instant;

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

/// An endpoint with its health and its connections, both of which can outlive a reload.
pub(crate) struct Server {
    pub endpoint: Endpoint,
    pub health: Arc<Mutex<Health>>,
    pub pool: Arc<Pool>,
    /// The state of smooth weighted round-robin. It grows while the server waits for its turn.
    pub current_weight: AtomicI64,
}

/// A snapshot of a server's health and load, for the admin endpoints.
pub(crate) struct ServerReport {
    pub endpoint: Endpoint,
    pub status: HealthStatus,
    pub last_error: Option<String>,
    /// The average latency in seconds.
    pub latency: Option<f64>,
    pub requests: u64,
    pub failures: u64,
    pub ejections: u64,
    pub connections: usize,
    pub active: usize,
    pub waiting: usize,
}

impl Server {
    /// Takes over the health, and if possible the pool, of the same server in `previous`.
    pub(crate) fn new(endpoint: Endpoint, dialer: &Arc<Dialer>, previous: &[Arc<Self>]) -> Self {
        let predecessor = previous.iter().find(|server| server.is_at(&endpoint));
        let pool = match predecessor {
            Some(server) if server.pool.dialer().is_equivalent(dialer) => Arc::clone(&server.pool),
            _ => Arc::new(Pool::new(dialer, endpoint.address.clone(), endpoint.socket)),
        };
        Self {
            health: predecessor.map(|server| Arc::clone(&server.health)).unwrap_or_default(),
            pool,
            current_weight: AtomicI64::new(0),
            endpoint,
        }
    }

    /// Returns true if `endpoint` names this server, whatever its weight and tier.
    pub(crate) fn is_at(&self, endpoint: &Endpoint) -> bool {
        self.endpoint.socket == endpoint.socket && self.endpoint.address == endpoint.address
    }

    pub(crate) fn is_up(&self, now: Instant) -> bool {
        lock(&self.health).status(now) == HealthStatus::Up
    }

    pub(crate) fn report(&self) -> ServerReport {
        let health = lock(&self.health);
        ServerReport {
            endpoint: self.endpoint.clone(),
            status: health.status(Instant::now()),
            last_error: health.last_error.clone(),
            latency: health.average_latency(),
            requests: health.requests,
            failures: health.failures,
            ejections: health.ejections,
            connections: self.pool.connections(),
            active: self.pool.active(),
            waiting: self.pool.waiting(),
        }
    }
}
