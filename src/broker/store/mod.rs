//! Where a broker keeps its records: a map whose changes are durable and ordered.
//!
//! `record` defines what is stored, `error` what can go wrong, and `interface` the [`Store`] trait.
//! `embedded` and `jetstream` implement the trait.

mod embedded;
mod error;
mod interface;
mod jetstream;
pub(super) mod record;

use self::embedded::EmbeddedStore;
pub(crate) use self::error::StoreError;
pub(super) use self::interface::{EventSink, Store, StoreEvent};
use self::jetstream::JetStreamStore;
pub(crate) use self::jetstream::copy_to_jetstream;
use crate::config;

/// Opens the configured store in the background. It goes on trying until it is closed.
pub(super) fn open(config: &config::Store, sink: EventSink) -> Box<dyn Store> {
    match config {
        config::Store::JetStream(jetstream_config) => {
            Box::new(JetStreamStore::open((**jetstream_config).clone(), sink))
        }
        config::Store::Embedded(path) => Box::new(EmbeddedStore::open(path.clone(), sink)),
    }
}
