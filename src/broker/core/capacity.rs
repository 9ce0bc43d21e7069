//! Stores a message if there is room, or if dropping messages that nobody is owed makes room.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use jiff::Timestamp;

use super::broker::Broker;
use crate::broker::reply::CommandResult;
use crate::broker::state::Shortage;
use crate::broker::store::StoreError;
use crate::broker::store::record::{Id, MessageRecord, StoreRecord};
use crate::sync::lock;
use crate::telemetry::log::LogLimiter;
use crate::wire::smqp::Reply;

/// What a broker knows about being short of room.
#[derive(Default)]
pub(super) struct Capacity {
    /// One publisher at a time drops messages, so that no more go than must.
    eviction_lock: tokio::sync::Mutex<()>,
    /// This is set while the broker as a whole refuses messages.
    pub full: Mutex<Option<Full>>,
    /// The number of messages that were dropped before they expired.
    pub dropped: AtomicU64,
    pub refused: AtomicU64,
    topic_log: LogLimiter,
}

/// This says why a broker refuses messages.
#[derive(Clone, Copy)]
pub(super) enum Full {
    /// A message of this size does not fit in `max_bytes`.
    Quota(usize),
    Store,
}

impl Full {
    pub(super) fn describe(self) -> &'static str {
        match self {
            Self::Quota(_) => "max_bytes is taken up by messages that subscribers are owed",
            Self::Store => "the store has no room",
        }
    }
}

impl Broker {
    pub(in crate::broker) async fn store_message(
        &self,
        record: MessageRecord,
    ) -> CommandResult<()> {
        let size = record.message.size();
        if let Some(shortage) = self.make_room(Some(record.topic), size).await? {
            self.capacity.refused.fetch_add(1, Ordering::Relaxed);
            return Err(self.refuse(shortage, size));
        }
        let key = uuid::Uuid::now_v7().as_u128();
        let Err(error) = self.commit(vec![StoreRecord::Message(record).put(key)]).await else {
            self.set_full(None);
            return Ok(());
        };
        if error.is_full() {
            self.capacity.refused.fetch_add(1, Ordering::Relaxed);
            self.set_full(Some(Full::Store));
        }
        Err(error.into())
    }

    fn refuse(&self, shortage: Shortage, size: usize) -> Reply {
        let Some(topic) = shortage.topic else {
            if size <= self.config.load().quotas.bytes {
                self.set_full(Some(Full::Quota(size)));
            }
            return Reply::new(414, "Resource too large: the broker is full");
        };
        if self.capacity.topic_log.allows() {
            let topic = self.state().path_for_operator(topic, &self.config.load()).to_string();
            tracing::warn!(upstream = self.name, topic, "a topic is full, and refuses messages");
        }
        Reply::new(414, "Resource too large: the topic is full")
    }

    /// Drops messages until one of this size fits. Returns the shortage that remains, if any.
    async fn make_room(
        &self,
        topic: Option<Id>,
        size: usize,
    ) -> Result<Option<Shortage>, StoreError> {
        let find_shortage = || self.state().shortage(topic, size, &self.config.load());
        if find_shortage().is_none() {
            return Ok(None);
        }
        let _guard = self.capacity.eviction_lock.lock().await;
        while let Some(shortage) = find_shortage() {
            if self.evict(shortage).await? == 0 {
                return Ok(Some(shortage));
            }
        }
        Ok(None)
    }

    /// Drops one round of messages, and returns their number.
    async fn evict(&self, shortage: Shortage) -> Result<usize, StoreError> {
        let config = self.config.load_full();
        let envelopes =
            self.with_complete_state(|state| state.evictable(shortage, &config)).await?;
        self.delete_messages(envelopes.iter().map(|envelope| envelope.key)).await?;
        let now = Timestamp::now().as_millisecond();
        let early = envelopes.iter().filter(|envelope| !envelope.has_expired(now)).count();
        self.capacity.dropped.fetch_add(early as u64, Ordering::Relaxed);
        Ok(envelopes.len())
    }

    /// Tries to end a full state, so that it does not last until the next publish.
    pub(super) async fn retry_if_full(&self) -> Result<(), StoreError> {
        let full = *lock(&self.capacity.full);
        let has_room = match full {
            None => return Ok(()),
            Some(Full::Quota(size)) => self.make_room(None, size).await?.is_none(),
            Some(Full::Store) => {
                // A store that cannot tell is tried again once something has been dropped.
                let is_full = self.store()?.is_full();
                if is_full == Some(false) {
                    true
                } else {
                    let _guard = self.capacity.eviction_lock.lock().await;
                    self.evict(Shortage::STORE).await? > 0 && is_full.is_none()
                }
            }
        };
        if has_room {
            self.set_full(None);
        }
        Ok(())
    }

    fn set_full(&self, full: Option<Full>) {
        let was_full = std::mem::replace(&mut *lock(&self.capacity.full), full).is_some();
        match full {
            Some(full) if !was_full => {
                tracing::error!(upstream = self.name, cause = full.describe(), "broker is full");
            }
            None if was_full => tracing::info!(upstream = self.name, "broker has room again"),
            _ => {}
        }
    }
}
