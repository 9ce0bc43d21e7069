//! What a broker asks of its store, and the events that the store sends back.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;

use super::error::StoreError;
use super::record::Change;

/// What a store reports to its broker.
pub(crate) enum StoreEvent {
    /// The broker must forget everything. All records follow.
    Reset,
    /// This broker or another has made these durable changes. Each has a sequence number above all
    /// that came before it.
    Changes(Vec<(u64, Change)>),
    /// This encoded record was broadcast, and is not stored.
    Transient(Bytes),
    /// The store can be used, and the broker has been sent all that it holds.
    Ready,
    /// The store cannot be used until the next `Ready`.
    Unavailable(StoreError),
}

/// The callback through which a store reports events. Any thread may call it.
pub(crate) type EventSink = Arc<dyn Fn(StoreEvent) + Send + Sync>;

/// A durable map from keys to encoded records. It has no method to read, since it sends every
/// record and every change to its [`EventSink`].
pub(crate) trait Store: Send + Sync {
    /// Succeeds once the changes are durable and the sink has had them. They are applied in order,
    /// but a failure may leave only the first few. With no changes, it waits until the sink has had
    /// what other brokers have written so far.
    fn commit(&self, changes: Vec<Change>) -> BoxFuture<'_, Result<(), StoreError>>;

    /// Sends an encoded record to every broker on this store, without storing it.
    fn broadcast(&self, record: Bytes);

    /// Returns the size in bytes of the largest encoded record that the store accepts.
    fn max_record_size(&self) -> usize {
        usize::MAX
    }

    /// Stops the store's background work and makes later commits fail.
    fn close(&self);
}
