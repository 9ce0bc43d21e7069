//! The connections to one server, and the queue of requests that wait for them.
//!
//! Requests fill the first connections first. That batches pipelined requests into few writes, and
//! lets the connections that a peak needed fall idle and close.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{Instant, timeout, timeout_at};

use super::dialer::Dialer;
use super::{Body, CallResult, Connection, Request, UpstreamError, UpstreamErrorKind};
use crate::config::Address;
use crate::sync::lock;

/// A bounded set of kept-alive connections to one server, which are opened on demand.
pub(crate) struct Pool {
    dialer: Arc<Dialer>,
    address: Address,
    socket: SocketAddr,
    /// There is one permit for each request that may be in flight.
    permits: Semaphore,
    /// The number of requests that are waiting for a permit.
    waiting: AtomicUsize,
    /// The number of sessions. Each has a connection of its own, which is not in `slots`.
    sessions: AtomicUsize,
    /// Slots are never removed, so a checkout can refer to one by its index.
    slots: Mutex<Vec<Slot>>,
    /// This counts the calls of [`Self::retire_all`], so that one also covers a connection that is
    /// being opened.
    retirements: AtomicUsize,
}

/// Holds at most one connection, and counts the checkouts that share it.
struct Slot {
    checkouts: usize,
    connection: Option<Arc<dyn Connection>>,
    opened_at: Instant,
    /// When [`Pool::reap`] first found the slot unused, if it has not been used since.
    idle_since: Option<Instant>,
    /// One checkout holds this while it opens the connection for all that share the slot.
    connect_lock: Arc<tokio::sync::Mutex<()>>,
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

    fn live_connection(&self) -> Option<&Arc<dyn Connection>> {
        self.connection.as_ref().filter(|connection| connection.is_open())
    }
}

/// The right to have one request in flight on one of the pool's connections.
pub(crate) struct Checkout<'a> {
    pool: &'a Pool,
    slot_index: usize,
    /// This is set while a reply is outstanding, so that a caller who gives up also retires the
    /// connection.
    in_use: Option<Arc<dyn Connection>>,
    _permit: SemaphorePermit<'a>,
}

/// Decrements the count of waiting requests when it is dropped.
struct WaitingGuard<'a>(&'a AtomicUsize);

impl Drop for WaitingGuard<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Pool {
    pub(crate) fn new(dialer: &Arc<Dialer>, address: Address, socket: SocketAddr) -> Self {
        let config = &dialer.pool_config;
        Self {
            dialer: Arc::clone(dialer),
            address,
            socket,
            permits: Semaphore::new(config.connections * config.pipeline),
            waiting: AtomicUsize::new(0),
            sessions: AtomicUsize::new(0),
            slots: Mutex::default(),
            retirements: AtomicUsize::new(0),
        }
    }

    pub(crate) fn dialer(&self) -> &Dialer {
        &self.dialer
    }

    /// Returns the number of requests in flight, counting each session as one.
    pub(crate) fn active(&self) -> usize {
        let config = &self.dialer.pool_config;
        let in_flight = config.connections * config.pipeline - self.permits.available_permits();
        in_flight + self.sessions.load(Ordering::Relaxed)
    }

    /// Returns the number of requests that are waiting for a connection.
    pub(crate) fn waiting(&self) -> usize {
        self.waiting.load(Ordering::Relaxed)
    }

    /// Returns the number of open connections, including those of sessions.
    pub(crate) fn connections(&self) -> usize {
        let pooled = lock(&self.slots).iter().filter_map(Slot::live_connection).count();
        pooled + self.sessions.load(Ordering::Relaxed)
    }

    /// Counts one more session, or returns false if the server has its limit of them already.
    pub(crate) fn try_add_session(&self) -> bool {
        let sessions_before = self.sessions.fetch_add(1, Ordering::Relaxed);
        if sessions_before >= self.dialer.pool_config.connections {
            self.remove_session();
            return false;
        }
        true
    }

    pub(crate) fn remove_session(&self) {
        self.sessions.fetch_sub(1, Ordering::Relaxed);
    }

    /// Checks out a connection that has nothing in flight, if that is possible without waiting.
    pub(crate) fn try_acquire_idle(&self) -> Option<Checkout<'_>> {
        let permit = self.permits.try_acquire().ok()?;
        self.claim_slot(permit, 1)
    }

    /// Checks out a connection, if that is possible without waiting.
    pub(crate) fn try_acquire(&self) -> Option<Checkout<'_>> {
        let permit = self.permits.try_acquire().ok()?;
        self.claim_slot(permit, self.dialer.pool_config.pipeline)
    }

    /// Waits in the queue for a connection, for at most half of the time until `deadline`.
    pub(crate) async fn acquire(
        &self,
        deadline: Instant,
    ) -> Result<Checkout<'_>, UpstreamErrorKind> {
        let config = &self.dialer.pool_config;
        let requests_ahead = self.waiting.fetch_add(1, Ordering::Relaxed);
        let _guard = WaitingGuard(&self.waiting);
        if requests_ahead >= config.queue {
            return Err(UpstreamErrorKind::PoolExhausted("Too many requests are waiting"));
        }
        // Under overload, requests would otherwise all reach the server with no time left.
        let queue_timeout = deadline.saturating_duration_since(Instant::now()) / 2;
        if let Ok(Ok(permit)) = timeout(queue_timeout, self.permits.acquire()).await
            && let Some(checkout) = self.claim_slot(permit, config.pipeline)
        {
            return Ok(checkout);
        }
        Err(UpstreamErrorKind::PoolExhausted("Timed out waiting for a free connection"))
    }

    /// Claims a slot that has fewer than `depth` checkouts. It prefers a slot that has a
    /// connection, then one that has none, and adds a slot as a last resort.
    fn claim_slot<'a>(&'a self, permit: SemaphorePermit<'a>, depth: usize) -> Option<Checkout<'a>> {
        let mut slots = lock(&self.slots);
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
        Some(Checkout { pool: self, slot_index, in_use: None, _permit: permit })
    }

    /// Gives no further request to any connection that is open now.
    pub(crate) fn retire_all(&self) {
        let mut slots = lock(&self.slots);
        self.retirements.fetch_add(1, Ordering::Relaxed);
        for slot in slots.iter_mut() {
            slot.connection = None;
        }
    }

    /// Drops the connections that have closed, are too old, or have been idle for too long.
    pub(crate) fn reap(&self, now: Instant) {
        let config = &self.dialer.pool_config;
        for slot in lock(&self.slots).iter_mut() {
            let mut idle_too_long = false;
            if slot.checkouts == 0 {
                let idle_since = *slot.idle_since.get_or_insert(now);
                idle_too_long = now >= idle_since + config.idle_timeout;
            }
            let too_old = now >= slot.opened_at + config.lifetime;
            if idle_too_long || too_old || slot.live_connection().is_none() {
                slot.connection = None;
            }
        }
    }
}

impl Checkout<'_> {
    /// Sends a request that is safe to send twice. It is sent again on another connection if a
    /// reused one closes or may be out of date, or if the server asks for it in another form.
    pub(crate) async fn call(mut self, request: &Request, deadline: Instant) -> CallResult {
        let connector = &self.pool.dialer.connector;
        let (mut reply, reused) = self.exchange(request, deadline).await?;
        if reused && connector.may_be_outdated(request, &reply.tail) {
            self.retire_connection();
            (reply, _) = Box::pin(self.exchange(request, deadline)).await?;
            // If the new connection disagrees with the old one, the data has changed.
            if !connector.may_be_outdated(request, &reply.tail) {
                self.pool.retire_all();
            }
        }
        self.in_use = None;
        Ok(reply)
    }

    /// Returns a reply, and whether its connection had been used before. That connection is left
    /// in `in_use`.
    async fn exchange(
        &mut self,
        request: &Request,
        deadline: Instant,
    ) -> Result<(Body, bool), UpstreamError> {
        let mut closes = 0;
        loop {
            let (connection, reused) = match self.live_connection() {
                Some(connection) => (connection, true),
                None => Box::pin(self.connect(deadline)).await?,
            };
            let error = match self.in_use.insert(connection).call(request, deadline).await {
                Ok(reply) => match self.retryable_error(&reply) {
                    Some(message) => UpstreamErrorKind::Busy { message, reply: reply.tail }.into(),
                    None => return Ok((reply, reused)),
                },
                Err(error) => error,
            };
            self.retire_connection();
            match error.kind {
                UpstreamErrorKind::Renegotiated => {}
                UpstreamErrorKind::Closed if closes < self.max_resends(reused, &error) => {
                    closes += 1
                }
                _ => return Err(error),
            }
        }
    }

    /// Returns how often a request may be sent again, given how its last connection closed.
    fn max_resends(&self, reused: bool, error: &UpstreamError) -> usize {
        let dialer = &self.pool.dialer;
        let pipeline = dialer.pool_config.pipeline;
        if !dialer.connector.has_process_per_connection() {
            // A server may close an idle connection just as it is reused.
            return usize::from(reused && error.partial_body.len() == 0);
        }
        // A process that exits takes all its pipelined requests with it, and so may the next one.
        // Even the request that opened a pipelined connection may have been sent behind another.
        match (reused, pipeline) {
            (true, _) => pipeline,
            (false, 1) => 0,
            (false, _) => 2,
        }
    }

    /// Returns the server's message if the reply only says that it cannot serve now. A reply that
    /// was long enough to be spooled says more than that.
    fn retryable_error(&self, reply: &Body) -> Option<String> {
        if reply.spool.is_some() {
            return None;
        }
        self.pool.dialer.connector.retryable_error(&reply.tail)
    }

    fn with_slot<T>(&self, action: impl FnOnce(&mut Slot) -> T) -> T {
        action(&mut lock(&self.pool.slots)[self.slot_index])
    }

    fn live_connection(&self) -> Option<Arc<dyn Connection>> {
        self.with_slot(|slot| slot.live_connection().cloned())
    }

    /// Opens the slot's connection. The flag is true if another checkout opened it meanwhile.
    async fn connect(
        &self,
        deadline: Instant,
    ) -> Result<(Arc<dyn Connection>, bool), UpstreamError> {
        let connect_lock = self.with_slot(|slot| Arc::clone(&slot.connect_lock));
        let _guard = timeout_at(deadline, connect_lock.lock())
            .await
            .map_err(|_| UpstreamErrorKind::TimedOut)?;
        if let Some(connection) = self.live_connection() {
            return Ok((connection, true));
        }
        let pool = self.pool;
        let retirements = pool.retirements.load(Ordering::Relaxed);
        let connection = pool.dialer.open(&pool.address, pool.socket, deadline).await?;
        self.with_slot(|slot| {
            if pool.retirements.load(Ordering::Relaxed) == retirements {
                slot.connection = Some(Arc::clone(&connection));
                slot.opened_at = Instant::now();
            }
        });
        Ok((connection, false))
    }

    /// Removes the connection in use from its slot, so that it gets no new requests. It closes
    /// when those that are in flight on it have finished.
    fn retire_connection(&mut self) {
        if let Some(connection) = self.in_use.take() {
            self.with_slot(|slot| {
                slot.connection.take_if(|pooled| Arc::ptr_eq(pooled, &connection))
            });
        }
    }
}

impl Drop for Checkout<'_> {
    fn drop(&mut self) {
        self.retire_connection();
        self.with_slot(|slot| slot.checkouts -= 1);
    }
}
