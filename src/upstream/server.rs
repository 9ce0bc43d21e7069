//! One replica at one IP address.

use std::net::SocketAddr;
use std::sync::atomic::AtomicI64;
use std::sync::{Arc, Mutex};

use tokio::time::Instant;

use super::dialer::Dialer;
use super::health::{Condition, Health};
use super::pool::Pool;
use crate::config::Address;
use crate::sync::lock;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Endpoint {
    /// By name, as TLS and HTTP need it.
    pub address: Address,
    /// The name that was looked up: under an SRV record, its target.
    pub name: String,
    pub socket: SocketAddr,
    pub weight: u32,
    /// Whether it is a backup, then its SRV priority. Only the lowest that is up gets traffic.
    pub tier: (bool, u16),
}

pub(crate) struct Server {
    pub endpoint: Endpoint,
    pub health: Arc<Mutex<Health>>,
    pub pool: Arc<Pool>,
    /// For round-robin: how overdue its turn is.
    pub credit: AtomicI64,
}

/// A server at one moment.
pub(crate) struct ServerReport {
    pub endpoint: Endpoint,
    pub condition: Condition,
    pub last_error: Option<String>,
    pub latency: Option<f64>,
    pub requests: u64,
    pub failures: u64,
    pub ejections: u64,
    pub connections: usize,
    pub active: usize,
    pub waiting: usize,
}

impl Server {
    /// Takes over the health, and if possible the connections, of the same server among `earlier`.
    pub(crate) fn new(endpoint: Endpoint, dialer: &Arc<Dialer>, earlier: &[Arc<Self>]) -> Self {
        let same = earlier.iter().find(|server| server.is_at(&endpoint));
        let pool = same.map(|server| &server.pool).filter(|pool| pool.dialer().is_like(dialer));
        let fresh = || Arc::new(Pool::new(dialer, endpoint.address.clone(), endpoint.socket));
        Self {
            health: same.map(|server| Arc::clone(&server.health)).unwrap_or_default(),
            pool: pool.map_or_else(fresh, Arc::clone),
            credit: AtomicI64::new(0),
            endpoint,
        }
    }

    pub(crate) fn is_at(&self, endpoint: &Endpoint) -> bool {
        self.endpoint.socket == endpoint.socket && self.endpoint.address == endpoint.address
    }

    pub(crate) fn is_up(&self, now: Instant) -> bool {
        lock(&self.health).condition(now) == Condition::Up
    }

    pub(crate) fn report(&self) -> ServerReport {
        let health = lock(&self.health);
        ServerReport {
            endpoint: self.endpoint.clone(),
            condition: health.condition(Instant::now()),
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
