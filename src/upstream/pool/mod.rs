//! The connections to one server, and the queue of requests that wait for them.
//!
//! Requests fill the first connections first. That batches pipelined requests into few writes, and
//! lets the connections that a peak needed fall idle and close.

mod batch;
mod batch_policy;
mod checkout;
mod limit;

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use batch::OpenBatches;
use batch_policy::BatchPolicy;
pub(super) use checkout::Checkout;
use limit::ConnectionLimit;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit};
use tokio::time::{Instant, timeout};

use super::dialer::Dialer;
use super::{Connection, UpstreamErrorKind};
use crate::config::Address;
use crate::sync::lock;

/// A bounded set of kept-alive connections to one server, which are opened on demand.
pub(super) struct Pool {
    dialer: Arc<Dialer>,
    address: Address,
    socket: SocketAddr,
    /// There is one permit for each request that may be in flight.
    request_permits: Semaphore,
    /// There is one permit for each connection, so that a retired one counts until it closes.
    connection_permits: Arc<Semaphore>,
    in_flight: AtomicUsize,
    /// The number of requests that are waiting for a permit.
    waiting: AtomicUsize,
    /// The number of sessions. Each has a connection of its own, which is in no slot.
    sessions: AtomicUsize,
    abandoned_timeouts: AtomicUsize,
    state: Mutex<State>,
    /// This counts the calls of [`Self::retire_all`], so that one also covers a connection that is
    /// being opened.
    retirements: AtomicUsize,
    pub batch_policy: BatchPolicy,
    open_batches: Mutex<OpenBatches>,
}

/// This is the part of a pool that changes under its lock.
struct State {
    /// Slots are never removed, so a checkout can refer to one by its index.
    slots: Vec<Slot>,
    limit: ConnectionLimit,
    /// The limit has fallen, and this many permits that are in use must not be given back.
    excess_permits: usize,
}

/// Holds at most one connection, and counts the checkouts that share it.
struct Slot {
    checkouts: usize,
    connection: Option<Arc<PooledConnection>>,
    opened_at: Instant,
    /// When [`Pool::reap`] first found the slot unused, if it has not been used since.
    idle_since: Option<Instant>,
    /// One checkout holds this while it opens the connection for all that share the slot.
    connect_lock: Arc<tokio::sync::Mutex<()>>,
}

/// A connection that counts towards the pool's `connections` until it is dropped.
struct PooledConnection {
    inner: Arc<dyn Connection>,
    /// The server has answered on this connection, so it did not refuse it.
    has_answered: AtomicBool,
    _permit: OwnedSemaphorePermit,
}

impl Slot {
    fn new() -> Self {
        Self {
            checkouts: 0,
            connection: None,
            opened_at: Instant::now(),
            idle_since: None,
            connect_lock: Arc::default(),
        }
    }

    /// Returns the connection if it is still open. This reads an idle socket, and may close it.
    fn check_connection(&self) -> Option<&Arc<PooledConnection>> {
        self.connection.as_ref().filter(|connection| connection.inner.is_open())
    }
}

/// Counts one request for as long as it lives.
struct CountGuard<'a>(&'a AtomicUsize);

impl<'a> CountGuard<'a> {
    fn new(count: &'a AtomicUsize) -> Self {
        count.fetch_add(1, Ordering::Relaxed);
        Self(count)
    }
}

impl Drop for CountGuard<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Pool {
    pub(super) fn new(dialer: &Arc<Dialer>, address: Address, socket: SocketAddr) -> Self {
        let config = &dialer.pool_config;
        let limit = ConnectionLimit::new(config.connections);
        Self {
            dialer: Arc::clone(dialer),
            address,
            socket,
            request_permits: Semaphore::new(config.connections * config.pipeline),
            connection_permits: Arc::new(Semaphore::new(config.connections)),
            in_flight: AtomicUsize::new(0),
            waiting: AtomicUsize::new(0),
            sessions: AtomicUsize::new(0),
            abandoned_timeouts: AtomicUsize::new(0),
            state: Mutex::new(State { slots: Vec::new(), limit, excess_permits: 0 }),
            retirements: AtomicUsize::new(0),
            batch_policy: BatchPolicy::new(config.may_batch),
            open_batches: Mutex::default(),
        }
    }

    pub(super) fn dialer(&self) -> &Dialer {
        &self.dialer
    }

    /// Returns the number of requests in flight, counting each session as one.
    pub(super) fn active(&self) -> usize {
        self.in_flight.load(Ordering::Relaxed) + self.sessions.load(Ordering::Relaxed)
    }

    /// Returns the number of requests that are waiting for a connection.
    pub(super) fn waiting(&self) -> usize {
        self.waiting.load(Ordering::Relaxed)
    }

    /// Returns the number of open connections, including those of sessions.
    pub(super) fn connections(&self) -> usize {
        let pooled = lock(&self.state).slots.iter().filter_map(Slot::check_connection).count();
        pooled + self.sessions.load(Ordering::Relaxed)
    }

    pub(super) fn connection_limit(&self) -> usize {
        lock(&self.state).limit.current
    }

    /// Counts one more session, or returns false if the server has its limit of them already.
    pub(super) fn try_add_session(&self) -> bool {
        let sessions_before = self.sessions.fetch_add(1, Ordering::Relaxed);
        if sessions_before >= self.dialer.pool_config.connections {
            self.remove_session();
            return false;
        }
        true
    }

    pub(super) fn remove_session(&self) {
        self.sessions.fetch_sub(1, Ordering::Relaxed);
    }

    /// Checks out a connection that has nothing in flight, if that is possible without waiting.
    pub(super) fn try_acquire_idle(self: &Arc<Self>) -> Option<Checkout<'_>> {
        let permit = self.request_permits.try_acquire().ok()?;
        self.claim_slot(permit, 1)
    }

    /// Checks out a connection, if that is possible without waiting.
    pub(super) fn try_acquire(self: &Arc<Self>) -> Option<Checkout<'_>> {
        let permit = self.request_permits.try_acquire().ok()?;
        self.claim_slot(permit, self.dialer.pool_config.pipeline)
    }

    /// Waits in the queue for a connection.
    pub(super) async fn acquire(
        self: &Arc<Self>,
        max_wait: Duration,
    ) -> Result<Checkout<'_>, UpstreamErrorKind> {
        let config = &self.dialer.pool_config;
        let requests_ahead = self.waiting.fetch_add(1, Ordering::Relaxed);
        let _guard = CountGuard(&self.waiting);
        if requests_ahead >= config.queue {
            return Err(UpstreamErrorKind::PoolExhausted("Too many requests are waiting"));
        }
        self.return_permits(lock(&self.state), 0);
        if let Ok(Ok(permit)) = timeout(max_wait, self.request_permits.acquire()).await
            && let Some(checkout) = self.claim_slot(permit, config.pipeline)
        {
            return Ok(checkout);
        }
        Err(UpstreamErrorKind::NO_FREE_CONNECTION)
    }

    /// Claims a slot that has fewer than `depth` checkouts. It prefers a slot that has a
    /// connection, then one that has none, and adds a slot as a last resort.
    fn claim_slot(
        self: &Arc<Self>,
        permit: SemaphorePermit<'_>,
        depth: usize,
    ) -> Option<Checkout<'_>> {
        let slots = &mut lock(&self.state).slots;
        let has_room = |slot: &Slot| slot.checkouts < depth;
        let connected = slots.iter().position(|slot| has_room(slot) && slot.connection.is_some());
        let slot_index = match connected.or_else(|| slots.iter().position(has_room)) {
            Some(index) => index,
            None if slots.len() < self.dialer.pool_config.connections => {
                slots.push(Slot::new());
                slots.len() - 1
            }
            None => return None,
        };
        let slot = &mut slots[slot_index];
        slot.checkouts += 1;
        slot.idle_since = None;
        self.in_flight.fetch_add(1, Ordering::Relaxed);
        // `release` gives the permit back, unless the limit has fallen by then.
        permit.forget();
        Some(Checkout::new(self, slot_index))
    }

    /// Ends a checkout.
    fn release(&self, slot_index: usize, was_answered: bool) {
        let mut state = lock(&self.state);
        state.slots[slot_index].checkouts -= 1;
        self.in_flight.fetch_sub(1, Ordering::Relaxed);
        if was_answered && state.limit.is_lowered() {
            state.limit.record_answer(Instant::now());
        }
        self.return_permits(state, 1);
    }

    /// Gives back some permits, and those of any rise in the limit that is due.
    fn return_permits(&self, mut state: MutexGuard<'_, State>, mut permits: usize) {
        if state.limit.is_lowered() {
            permits += state.limit.raise(Instant::now()) * self.dialer.pool_config.pipeline;
        }
        let withheld = permits.min(state.excess_permits);
        state.excess_permits -= withheld;
        drop(state);
        self.request_permits.add_permits(permits - withheld);
    }

    /// Returns how many requests have timed out after their callers had left, since the last call.
    pub(super) fn take_abandoned_timeouts(&self) -> usize {
        self.abandoned_timeouts.swap(0, Ordering::Relaxed)
    }

    /// Records that a slot's new connection was refused. Returns true if the server seems to be at
    /// its limit of connections, which the pool then keeps to.
    fn record_refusal(&self, slot_index: usize) -> bool {
        let mut state = lock(&self.state);
        let mut others = 0;
        for (index, slot) in state.slots.iter().enumerate() {
            if index != slot_index && (slot.checkouts > 0 || slot.check_connection().is_some()) {
                others += 1;
            }
        }
        let before = state.limit.current;
        let is_at_limit = state.limit.record_refusal(others, Instant::now());
        let excess = (before - state.limit.current) * self.dialer.pool_config.pipeline;
        state.excess_permits += excess - self.request_permits.forget_permits(excess);
        is_at_limit
    }

    /// Gives a connection no further request. It closes when those in flight on it have finished.
    fn retire(&self, slot_index: usize, connection: &Arc<PooledConnection>) {
        let slot = &mut lock(&self.state).slots[slot_index];
        slot.connection.take_if(|pooled| Arc::ptr_eq(pooled, connection));
    }

    /// Gives no further request to any connection that is open now.
    pub(super) fn retire_all(&self) {
        let slots = &mut lock(&self.state).slots;
        self.retirements.fetch_add(1, Ordering::Relaxed);
        for slot in slots {
            slot.connection = None;
        }
    }

    /// Drops the connections that have closed, are too old, or have been idle for too long.
    pub(super) fn reap(&self, now: Instant) {
        let config = &self.dialer.pool_config;
        self.return_permits(lock(&self.state), 0);
        for slot in &mut lock(&self.state).slots {
            let mut idle_too_long = false;
            if slot.checkouts == 0 {
                let idle_since = *slot.idle_since.get_or_insert(now);
                idle_too_long = now >= idle_since + config.idle_timeout;
            }
            let too_old = now >= slot.opened_at + config.lifetime;
            if idle_too_long || too_old || slot.check_connection().is_none() {
                slot.connection = None;
            }
        }
    }
}
