//! Where a broker keeps its entries: a map with durable, ordered changes.

mod embedded;
mod jetstream;

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
pub(crate) use jetstream::copy as copy_to_jetstream;

use crate::config;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Change {
    pub key: u128,
    /// `None` deletes.
    pub value: Option<Bytes>,
}

/// What a store tells its broker.
#[derive(Clone)]
pub(crate) enum Fed {
    /// Forget everything; all entries follow.
    Reset,
    /// Durable changes, by this broker or another, each with a number above all before it.
    Changes(Vec<(u64, Change)>),
    /// An entry that is not kept.
    Flash(Bytes),
    Ready,
    Outage(String),
}

pub(crate) type Feed = Arc<dyn Fn(Fed) + Send + Sync>;

pub(crate) trait Store: Send + Sync {
    /// Succeeds once the changes are durable and have been fed back. They are applied in order, but
    /// a failure may leave only the first few. With none, it waits for what others have written so far.
    fn commit(&self, changes: Vec<Change>) -> BoxFuture<'_, Result<(), String>>;

    /// Feeds an entry to every broker on this store, without keeping it.
    fn flash(&self, entry: Bytes);

    fn largest_entry(&self) -> usize {
        usize::MAX
    }

    fn close(&self);
}

/// Opens in the background, and goes on trying until it is closed.
pub(crate) fn open(settings: &config::Store, feed: Feed) -> Box<dyn Store> {
    match settings {
        config::Store::JetStream(own) => {
            Box::new(jetstream::JetStream::open((**own).clone(), feed))
        }
        config::Store::Embedded(path) => Box::new(embedded::Embedded::open(path.clone(), feed)),
    }
}
