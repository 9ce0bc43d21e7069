//! What a broker asks of its store, and the events that the store sends back.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;

use super::error::StoreError;
use super::record::{Change, Id};

/// What a store reports to its broker.
pub(crate) enum StoreEvent {
    /// The broker must forget everything. All records follow.
    Reset,
    /// This broker or another has made these durable changes. Each has its sequence number.
    Changes(Vec<(u64, Change)>),
    /// Some change was replaced before it could be read. The broker may lack a record until the
    /// change that replaced it arrives.
    Skipped,
    /// The broker lacks no record that the store held at its last change.
    Complete,
    /// This encoded record was broadcast, and is not stored.
    Transient(Bytes),
    /// The store can be used, and the broker has been sent all that it holds.
    Ready,
    /// The store cannot be used until the next `Ready`.
    Unavailable(StoreError),
}

/// The callback through which a store reports events. Any thread may call it.
pub(crate) type EventSink = Arc<dyn Fn(StoreEvent) + Send + Sync>;

/// A durable map from keys to encoded records. It sends every record and every change to its
/// [`EventSink`].
pub(crate) trait Store: Send + Sync {
    /// Succeeds once the changes are durable and the sink has had them. They are applied in order,
    /// but a failure may leave only some of them. There must be at least one.
    fn commit(&self, changes: Vec<Change>) -> BoxFuture<'_, Result<(), StoreError>>;

    /// Waits until the sink has had what other brokers have written so far.
    fn catch_up(&self) -> BoxFuture<'_, Result<(), StoreError>> {
        Box::pin(async { Ok(()) })
    }

    /// Asks the store itself for a record.
    fn read(&self, key: Id) -> BoxFuture<'_, Result<Option<Bytes>, StoreError>>;

    /// Writes all that the store holds at one moment to a file, and returns the number of records.
    fn backup<'a>(&'a self, path: &'a Path) -> BoxFuture<'a, Result<usize, StoreError>>;

    /// Returns how long after a change a command that did not know of it may still write.
    fn max_lag(&self) -> Duration {
        Duration::from_secs(1)
    }

    /// Returns whether new messages are refused for lack of room, or `None` if only a write can tell.
    fn is_full(&self) -> Option<bool> {
        None
    }

    /// Sends an encoded record to every broker on this store, without storing it.
    fn broadcast(&self, record: Bytes);

    /// Returns the size in bytes of the largest encoded record that the store accepts.
    fn max_record_size(&self) -> usize {
        usize::MAX
    }

    /// Stops the store's background work and makes later commits fail.
    fn close(&self);
}
