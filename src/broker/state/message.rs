//! A message as the mirror holds it, shared by its topic's queue and the sessions' mailboxes.

use std::sync::Arc;

use crate::broker::store::record::{DedupMarker, Id, MessageRecord, content_hash};
use crate::config;
use crate::wire::smqp::Message;

/// This is added to the size of each message, for what the broker keeps beside it.
const OVERHEAD_BYTES: usize = 256;

/// A message as it is delivered, with its `Smuid` header. The fields that it shares with
/// [`MessageRecord`] are described there.
pub(crate) struct StoredMessage {
    /// The key of its record, or 0 for a message without a guarantee, which has no record.
    pub key: Id,
    pub smuid: u64,
    pub topic: Id,
    pub in_trash: bool,
    pub received: i64,
    pub expires: Option<i64>,
    pub dedup_key: Option<Id>,
    pub dedup_window_ms: i64,
    pub receipt_to: Option<String>,
    pub message: Arc<Message>,
    /// The bytes that it counts for in quotas.
    pub size: usize,
}

impl StoredMessage {
    /// Sets the `Smuid` header of a guaranteed message. Any other got it when it was published.
    pub(super) fn new(key: Id, smuid: u64, record: MessageRecord, domain: &str) -> Self {
        let mut message = record.message;
        if message.is_guaranteed() {
            message.headers.set("Smuid", format!("{domain}/{smuid}"));
        }
        Self {
            key,
            smuid,
            topic: record.topic,
            in_trash: record.in_trash,
            received: record.received,
            expires: record.expires,
            dedup_key: record.dedup_key,
            dedup_window_ms: record.dedup_window_ms,
            receipt_to: record.receipt_to,
            size: message.size() + OVERHEAD_BYTES,
            message: Arc::new(message),
        }
    }

    pub(super) fn dedup_marker(&self) -> DedupMarker {
        DedupMarker {
            smuid: self.smuid,
            received: self.received,
            content_hash: content_hash(&self.message),
        }
    }

    /// Returns its position in a mailbox: by priority, and then by age. A message without a
    /// priority comes after all that have one.
    pub(crate) fn sort_key(&self) -> (u64, u64) {
        let priority = self.message.headers.get("priority").and_then(|value| value.parse().ok());
        (priority.unwrap_or(u64::MAX), self.smuid)
    }
}

impl DedupMarker {
    /// Returns whether a repeat of the message at the time `now` would be a duplicate.
    pub(crate) fn is_within_window(&self, now: i64, config: &config::Broker) -> bool {
        let age = u128::try_from(now - self.received).unwrap_or(0);
        age < config.duplicate_window.as_millis()
    }
}
