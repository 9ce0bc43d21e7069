//! Sends one request on a pooled connection.
//!
//! A server goes on working on a request whose caller has given up. Such a request therefore keeps
//! its place in the pool until it is answered or its deadline passes.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::future::BoxFuture;
use tokio::runtime::Handle;
use tokio::time::{Instant, timeout_at};

use super::{Pool, PooledConnection, Slot};
use crate::sync::lock;
use crate::upstream::{Body, CallResult, Request, UpstreamError, UpstreamErrorKind};

/// The right to have one request in flight on one of the pool's connections.
pub(crate) struct Checkout<'a> {
    pool: &'a Arc<Pool>,
    pub(super) slot_index: usize,
    /// The connection that the request was last sent on.
    connection: Option<Arc<PooledConnection>>,
    /// This is set while a reply is outstanding.
    pending_reply: Option<BoxFuture<'static, CallResult>>,
    was_answered: bool,
    /// The request was sent on a connection that the server had answered on before.
    connection_had_answered: bool,
    /// Such a connection closed under the request, so the request itself may be what closes them.
    has_lost_connection: bool,
    /// If the caller leaves and the request then times out, that counts against the server.
    pub reports_abandoned_timeout: bool,
}

impl<'a> Checkout<'a> {
    pub(super) fn new(pool: &'a Arc<Pool>, slot_index: usize) -> Self {
        Self {
            pool,
            slot_index,
            connection: None,
            pending_reply: None,
            was_answered: false,
            connection_had_answered: false,
            has_lost_connection: false,
            reports_abandoned_timeout: false,
        }
    }

    /// Sends a request that is safe to send twice. It is sent again on another connection if a
    /// reused one closes or may be out of date, or if the server asks for it in another form.
    pub(crate) async fn call(&mut self, request: &Request, deadline: Instant) -> CallResult {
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
        self.was_answered = true;
        Ok(reply)
    }

    /// Returns true if the call failed only because no further connection could be had. The pool
    /// then makes do with those that it has.
    pub(crate) fn hit_connection_limit(&self, error: &UpstreamError) -> bool {
        let may_be_refusal = match error.kind {
            UpstreamErrorKind::Busy { .. }
            | UpstreamErrorKind::Local(_)
            | UpstreamErrorKind::ClosedAtSetup(_) => true,
            // xinetd closes a connection that is over its limit without a word.
            UpstreamErrorKind::Closed => error.partial_body.len() == 0 && !self.has_lost_connection,
            _ => false,
        };
        may_be_refusal && !self.connection_had_answered && self.pool.record_refusal(self.slot_index)
    }

    /// Returns a reply, and whether its connection had been used before.
    async fn exchange(
        &mut self,
        request: &Request,
        deadline: Instant,
    ) -> Result<(Body, bool), UpstreamError> {
        let mut closes = 0;
        loop {
            let (connection, reused) = match self.check_connection() {
                Some(connection) => (connection, true),
                None => Box::pin(self.connect(deadline)).await?,
            };
            let error = match self.send(connection, request, deadline).await {
                Ok(reply) => return Ok((reply, reused)),
                Err(error) => error,
            };
            self.retire_connection();
            self.has_lost_connection |= self.connection_had_answered;
            match error.kind {
                UpstreamErrorKind::Renegotiated => {}
                UpstreamErrorKind::Closed if closes < self.max_resends(reused, &error) => {
                    closes += 1
                }
                // A firewall may have forgotten the connection, and with it the pool's other ones.
                UpstreamErrorKind::TimedOut
                    if self.connection_had_answered && error.partial_body.len() == 0 =>
                {
                    self.pool.retire_all();
                    return Err(error);
                }
                _ => return Err(error),
            }
        }
    }

    /// Sends the request once. A reply that only says to try later is an error.
    async fn send(
        &mut self,
        connection: Arc<PooledConnection>,
        request: &Request,
        deadline: Instant,
    ) -> CallResult {
        self.connection_had_answered = connection.has_answered.load(Ordering::Relaxed);
        let inner = Arc::clone(&connection.inner);
        let connection = self.connection.insert(connection);
        // The future owns all that it needs, so that it can outlive the caller.
        let request = request.clone();
        let call = Box::pin(async move { inner.call(&request, deadline).await });
        let result = self.pending_reply.insert(call).await;
        self.pending_reply = None;
        let reply = result?;
        if let Some(message) = retryable_error(self.pool, &reply) {
            return Err(UpstreamErrorKind::Busy { message, reply: reply.tail }.into());
        }
        connection.has_answered.store(true, Ordering::Relaxed);
        Ok(reply)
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

    fn with_slot<T>(&self, action: impl FnOnce(&mut Slot) -> T) -> T {
        action(&mut lock(&self.pool.state).slots[self.slot_index])
    }

    pub(super) fn check_connection(&self) -> Option<Arc<PooledConnection>> {
        self.with_slot(|slot| slot.check_connection().cloned())
    }

    /// Opens the slot's connection. The flag is true if another checkout opened it meanwhile.
    pub(super) async fn connect(
        &mut self,
        deadline: Instant,
    ) -> Result<(Arc<PooledConnection>, bool), UpstreamError> {
        self.connection_had_answered = false;
        let connect_lock = self.with_slot(|slot| Arc::clone(&slot.connect_lock));
        let _guard = timeout_at(deadline, connect_lock.lock())
            .await
            .map_err(|_| UpstreamErrorKind::TimedOut)?;
        if let Some(connection) = self.check_connection() {
            return Ok((connection, true));
        }
        // A connection that has closed must give up its permit.
        self.with_slot(|slot| slot.connection = None);
        let pool = self.pool;
        let acquire = Arc::clone(&pool.connection_permits).acquire_owned();
        let Ok(Ok(permit)) = timeout_at(deadline, acquire).await else {
            return Err(UpstreamErrorKind::NO_FREE_CONNECTION.into());
        };
        let retirements = pool.retirements.load(Ordering::Relaxed);
        let inner = pool.dialer.open(&pool.address, pool.socket, deadline).await?;
        let has_answered = AtomicBool::new(false);
        let connection = Arc::new(PooledConnection { inner, has_answered, _permit: permit });
        self.with_slot(|slot| {
            if pool.retirements.load(Ordering::Relaxed) == retirements {
                slot.connection = Some(Arc::clone(&connection));
                slot.opened_at = Instant::now();
            }
        });
        Ok((connection, false))
    }

    fn retire_connection(&mut self) {
        if let Some(connection) = self.connection.take() {
            self.pool.retire(self.slot_index, &connection);
        }
    }
}

/// Returns the server's message if the reply only says that it cannot serve now. A reply that was
/// long enough to be spooled says more than that.
pub(super) fn retryable_error(pool: &Pool, reply: &Body) -> Option<String> {
    if reply.spool.is_some() {
        return None;
    }
    pool.dialer.connector.retryable_error(&reply.tail)
}

impl Drop for Checkout<'_> {
    fn drop(&mut self) {
        let slot_index = self.slot_index;
        if let Some(pending_reply) = self.pending_reply.take()
            && let Some(connection) = self.connection.take()
            && let Ok(runtime) = Handle::try_current()
        {
            let pool = Arc::clone(self.pool);
            let counts = self.reports_abandoned_timeout;
            runtime.spawn(async move {
                let result = pending_reply.await;
                if counts
                    && result.as_ref().is_err_and(|error| error.kind == UpstreamErrorKind::TimedOut)
                {
                    pool.abandoned_timeouts.fetch_add(1, Ordering::Relaxed);
                }
                if !result.is_ok_and(|reply| retryable_error(&pool, &reply).is_none()) {
                    pool.retire(slot_index, &connection);
                }
                drop(connection);
                pool.release(slot_index, false);
            });
        } else {
            self.connection = None;
            self.pool.release(slot_index, self.was_answered);
        }
    }
}
