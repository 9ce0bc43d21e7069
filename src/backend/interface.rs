//! The traits through which the router uses a backend, whatever its protocol.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use tokio::time::Instant;

use super::mapping::{RecordSender, SchemaReport};
use crate::ir::{Answer, Centroid, Fault, LoginStep, Predicate, Query, Write, WriteReply};
use crate::upstream::CheckTarget;

/// A backend answers queries on one relation from one upstream.
pub(crate) trait Backend: Any + Send + Sync {
    /// Finds the records that match `predicate`, which is what remains of the query's predicate
    /// once the mapping's constants are filled in. It returns by the deadline. It may leave out the
    /// records that a [`crate::ir::TopK`] for the query would not keep.
    fn search<'a>(
        &'a self,
        query: &'a Query,
        predicate: &'a Predicate,
        deadline: Instant,
    ) -> BoxFuture<'a, Answer>;

    /// Works like [`Self::search`], but may send batches of records through `sender` before it
    /// returns the rest. The deadline does not cover the wait for room in the channel.
    fn search_streaming<'a>(
        &'a self,
        query: &'a Query,
        predicate: &'a Predicate,
        deadline: Instant,
        _sender: &'a RecordSender,
    ) -> BoxFuture<'a, Answer> {
        self.search(query, predicate, deadline)
    }

    /// Works like [`Self::search`], but asks one server of a remote upstream, and not the cache.
    fn search_at<'a>(
        &'a self,
        _target: &'a CheckTarget,
        query: &'a Query,
        predicate: &'a Predicate,
        deadline: Instant,
    ) -> BoxFuture<'a, Answer> {
        self.search(query, predicate, deadline)
    }

    /// Starts the background work of a backend that is going into service. `timeout` is the
    /// upstream's. A second call does nothing.
    fn start(self: Arc<Self>, _timeout: Duration) {}

    /// Contacts the upstream and reports which attributes it can supply.
    fn probe(&self, deadline: Instant) -> BoxFuture<'_, Result<SchemaReport, Fault>>;

    /// Discovers the schema again, if one is known. Queries use the old one meanwhile, and after a
    /// failure.
    fn refresh_schema(&self, _deadline: Instant) -> BoxFuture<'_, ()> {
        Box::pin(async {})
    }

    /// Returns the requests that a search would send. An empty list means that no record can match.
    fn explain<'a>(
        &'a self,
        query: &'a Query,
        predicate: &'a Predicate,
        deadline: Instant,
    ) -> BoxFuture<'a, Result<Vec<String>, Fault>>;

    /// Returns the centroid of a backend that holds its records in memory.
    fn centroid(&self) -> Option<Centroid> {
        None
    }

    /// Reports whether clients can log in to the upstream.
    fn has_accounts(&self) -> bool {
        false
    }

    /// Opens a connection for one client's login. It gives `None` if the upstream has no accounts.
    fn open_session(
        self: Arc<Self>,
        _deadline: Instant,
    ) -> BoxFuture<'static, Option<Result<Box<dyn AuthSession>, Fault>>> {
        Box::pin(async { None })
    }
}

/// A session is one client's dedicated connection to an upstream. Dropping it logs the client out.
pub(crate) trait AuthSession: Send + Sync {
    fn is_open(&self) -> bool;

    /// Relays one step of a login and returns the server's reply.
    fn login<'a>(&'a self, step: &'a LoginStep) -> BoxFuture<'a, WriteReply>;

    /// Sends a write at most once. If its outcome is unknown, the reply says so.
    fn write<'a>(&'a self, write: &'a Write) -> BoxFuture<'a, WriteReply>;

    /// Sends a client's own line that sets options, and returns the reply as it came. The error is
    /// the reply for the client if the connection fails.
    fn relay_option(&self, line: Vec<u8>) -> BoxFuture<'_, Result<Bytes, WriteReply>>;

    /// Does the same for a line that writes, which is sent at most once.
    fn relay_write(&self, line: Vec<u8>) -> BoxFuture<'_, Result<Bytes, WriteReply>>;

    /// Sends a client's own query line, and returns the reply as it came.
    fn relay_search(&self, line: Vec<u8>, deadline: Instant) -> BoxFuture<'_, Relayed>;

    /// Works like [`Backend::search`], but with the login's privileges and without the cache.
    fn search<'a>(
        &'a self,
        query: &'a Query,
        predicate: &'a Predicate,
        deadline: Instant,
    ) -> BoxFuture<'a, Answer>;
}

/// This is a server's reply to a relayed query.
#[derive(Default)]
pub(crate) struct Relayed {
    /// This is as much of the reply as arrived.
    pub reply: Bytes,
    /// The reply starts with this many whole entries.
    pub entry_count: usize,
    /// These describe the reply's errors, and any failure to get it.
    pub faults: Vec<Fault>,
    /// The reply is whole and current, so a client can be given it in place of the faults.
    pub is_final: bool,
}
