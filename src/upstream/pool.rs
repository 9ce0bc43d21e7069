//! The connections to one server, and the queue for them.
//!
//! Requests fill the first connections first. That batches pipelined requests into few writes, and
//! lets the connections that a peak needed fall idle and close.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{Instant, timeout, timeout_at};

use super::dialer::Dialer;
use super::{Cause, Failure, Link, Outcome, Received, Request};
use crate::config::Address;
use crate::sync::lock;

pub(crate) struct Pool {
    dialer: Arc<Dialer>,
    address: Address,
    socket: SocketAddr,
    /// One for each request that may be in flight.
    permits: Semaphore,
    waiting: AtomicUsize,
    /// Sessions, which have connections of their own.
    seats: AtomicUsize,
    slots: Mutex<Vec<Slot>>,
}

/// The place for one connection.
struct Slot {
    users: usize,
    link: Option<Arc<dyn Link>>,
    opened: Instant,
    /// When a sweep first found it unused, if nobody has used it since.
    idle_since: Option<Instant>,
    /// Held by the user that opens the connection for all of them.
    opening: Arc<tokio::sync::Mutex<()>>,
}

impl Slot {
    fn open_link(&self) -> Option<&Arc<dyn Link>> {
        self.link.as_ref().filter(|link| link.is_open())
    }
}

/// The right to have one request in flight.
pub(crate) struct Lease<'a> {
    pool: &'a Pool,
    slot: usize,
    /// Set while a reply is outstanding, so that giving up also gives up the connection.
    in_use: Option<Arc<dyn Link>>,
    _permit: SemaphorePermit<'a>,
}

struct Waiter<'a>(&'a AtomicUsize);

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Pool {
    pub(crate) fn new(dialer: &Arc<Dialer>, address: Address, socket: SocketAddr) -> Self {
        let permits = Semaphore::new(dialer.limits.connections * dialer.limits.pipeline);
        Self {
            dialer: Arc::clone(dialer),
            address,
            socket,
            permits,
            waiting: AtomicUsize::new(0),
            seats: AtomicUsize::new(0),
            slots: Mutex::default(),
        }
    }

    pub(crate) fn dialer(&self) -> &Dialer {
        &self.dialer
    }

    pub(crate) fn active(&self) -> usize {
        self.dialer.limits.connections * self.dialer.limits.pipeline
            - self.permits.available_permits()
            + self.seats.load(Ordering::Relaxed)
    }

    pub(crate) fn waiting(&self) -> usize {
        self.waiting.load(Ordering::Relaxed)
    }

    pub(crate) fn connections(&self) -> usize {
        lock(&self.slots).iter().filter_map(Slot::open_link).count()
            + self.seats.load(Ordering::Relaxed)
    }

    pub(crate) fn take_seat(&self) -> bool {
        let has_room = self.seats.fetch_add(1, Ordering::Relaxed) < self.dialer.limits.connections;
        if !has_room {
            self.leave_seat();
        }
        has_room
    }

    pub(crate) fn leave_seat(&self) {
        self.seats.fetch_sub(1, Ordering::Relaxed);
    }

    /// A lease on a connection that has nothing in flight, if there is one to be had now.
    pub(crate) fn try_lease_alone(&self) -> Option<Lease<'_>> {
        self.occupy(self.permits.try_acquire().ok()?, 1)
    }

    /// A lease, if there is one to be had now.
    pub(crate) fn try_lease(&self) -> Option<Lease<'_>> {
        self.occupy(self.permits.try_acquire().ok()?, self.dialer.limits.pipeline)
    }

    /// Waits for a lease.
    pub(crate) async fn queue(&self, deadline: Instant) -> Result<Lease<'_>, Cause> {
        let ahead = self.waiting.fetch_add(1, Ordering::Relaxed);
        let _waiter = Waiter(&self.waiting);
        if ahead >= self.dialer.limits.queue {
            return Err(Cause::Crowded("Too many requests are waiting"));
        }
        // Under overload, requests would otherwise all reach the server with no time left.
        let patience = deadline.saturating_duration_since(Instant::now()) / 2;
        let permit = timeout(patience, self.permits.acquire()).await.ok().and_then(Result::ok);
        permit
            .and_then(|permit| self.occupy(permit, self.dialer.limits.pipeline))
            .ok_or(Cause::Crowded("Timed out waiting for a free connection"))
    }

    /// Takes a slot that has fewer than `depth` users.
    fn occupy<'a>(&'a self, permit: SemaphorePermit<'a>, depth: usize) -> Option<Lease<'a>> {
        let mut slots = lock(&self.slots);
        let has_room = |slot: &Slot| slot.users < depth;
        let connected = slots.iter().position(|slot| has_room(slot) && slot.link.is_some());
        let slot = connected.or_else(|| slots.iter().position(has_room)).or_else(|| {
            let (now, next) = (Instant::now(), slots.len());
            let slot = || Slot {
                users: 0,
                link: None,
                opened: now,
                idle_since: None,
                opening: Arc::default(),
            };
            (next < self.dialer.limits.connections).then(|| slots.push(slot())).map(|()| next)
        })?;
        (slots[slot].users, slots[slot].idle_since) = (slots[slot].users + 1, None);
        Some(Lease { pool: self, slot, in_use: None, _permit: permit })
    }

    /// Lets go of connections that are too old or have been idle too long.
    pub(crate) fn sweep(&self, now: Instant) {
        let limits = &self.dialer.limits;
        for slot in lock(&self.slots).iter_mut() {
            let idle =
                slot.users == 0 && now >= *slot.idle_since.get_or_insert(now) + limits.idle_timeout;
            if idle || now >= slot.opened + limits.lifetime || slot.open_link().is_none() {
                slot.link = None;
            }
        }
    }
}

impl Lease<'_> {
    /// Sends a request that is safe to send twice.
    pub(crate) async fn read(mut self, request: &Request, deadline: Instant) -> Outcome {
        let mut may_repeat = true;
        loop {
            let (link, reused) = match self.with_slot(|slot| slot.open_link().cloned()) {
                Some(link) => (link, true),
                None => Box::pin(self.open(deadline)).await?,
            };
            let outcome = self.in_use.insert(link).call(request, deadline).await;
            let busy = |reply: &Received| {
                reply.spool.is_none().then(|| self.pool.dialer.driver.busy(&reply.rest))?
            };
            let failure = match outcome.map(|reply| (busy(&reply), reply)) {
                Ok((None, reply)) => {
                    self.in_use = None;
                    return Ok(reply);
                }
                Ok((Some(text), _)) => Cause::Busy(text).into(),
                Err(failure) => failure,
            };
            self.retire();
            // A server may close an idle connection just as it is reused.
            let stale = failure.cause == Cause::Closed && failure.received.len() == 0;
            if failure.cause != Cause::Renegotiated
                && !(stale && reused && std::mem::take(&mut may_repeat))
            {
                return Err(failure);
            }
        }
    }

    fn with_slot<T>(&self, act: impl FnOnce(&mut Slot) -> T) -> T {
        act(&mut lock(&self.pool.slots)[self.slot])
    }

    /// Also says whether another user opened the connection meanwhile.
    async fn open(&self, deadline: Instant) -> Result<(Arc<dyn Link>, bool), Failure> {
        let opening = self.with_slot(|slot| Arc::clone(&slot.opening));
        let _alone = timeout_at(deadline, opening.lock()).await.map_err(|_| Cause::TimedOut)?;
        if let Some(link) = self.with_slot(|slot| slot.open_link().cloned()) {
            return Ok((link, true));
        }
        let link = self.pool.dialer.open(&self.pool.address, self.pool.socket, deadline).await?;
        self.with_slot(|slot| (slot.link, slot.opened) = (Some(Arc::clone(&link)), Instant::now()));
        Ok((link, false))
    }

    /// Gives the connection no new users. It closes when those it has are done.
    fn retire(&mut self) {
        if let Some(link) = self.in_use.take() {
            self.with_slot(|slot| slot.link.take_if(|own| Arc::ptr_eq(own, &link)));
        }
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        self.retire();
        self.with_slot(|slot| slot.users -= 1);
    }
}
