//! A message with its body, and the envelope that the mirror keeps of it.

use std::sync::Arc;

use crate::broker::store::record::{DedupMarker, Id, MessageRecord};
use crate::config;
use crate::wire::smqp::Message;

/// This is added to the size of each message, for what the broker keeps beside it.
const OVERHEAD_BYTES: usize = 256;

/// An envelope has what is needed to queue, count and expire a message without reading it. The
/// fields that it shares with [`MessageRecord`] are described there.
#[derive(Clone, Copy)]
pub(crate) struct Envelope {
    /// The key of its record, or 0 for a message without a guarantee, which has no record.
    pub key: Id,
    pub smuid: u64,
    pub class: Class,
    pub received: i64,
    pub expires: Option<i64>,
    /// The bytes that it counts for in quotas.
    pub size: usize,
}

/// The messages of one class go to the same accounts, in the order of their ids.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Class {
    pub topic: Id,
    pub in_trash: bool,
    /// A message without a priority comes after all that have one.
    pub priority: u64,
    pub is_forwardable: bool,
}

/// A message as it is delivered, with its `Smuid` header.
pub(crate) struct StoredMessage {
    pub envelope: Envelope,
    pub receipt_to: Option<String>,
    pub message: Arc<Message>,
}

impl StoredMessage {
    /// Sets the `Smuid` header of a guaranteed message. Any other got it when it was published.
    pub(crate) fn new(key: Id, smuid: u64, record: MessageRecord, domain: &str) -> Self {
        let MessageRecord { topic, in_trash, received, expires, mut message, .. } = record;
        if message.is_guaranteed() {
            message.headers.set("Smuid", format!("{domain}/{smuid}"));
        }
        let priority = message.headers.get("priority").and_then(|value| value.parse().ok());
        let class = Class {
            topic,
            in_trash,
            priority: priority.unwrap_or(u64::MAX),
            is_forwardable: message.is_forwardable(),
        };
        let size = message.size() + OVERHEAD_BYTES;
        Self {
            envelope: Envelope { key, smuid, class, received, expires, size },
            receipt_to: record.receipt_to,
            message: Arc::new(message),
        }
    }
}

impl Envelope {
    pub(crate) fn has_expired(&self, now: i64) -> bool {
        self.expires.is_some_and(|expires| expires <= now)
    }
}

impl DedupMarker {
    /// Returns whether a repeat of the message at the time `now` would be a duplicate.
    pub(crate) fn is_within_window(&self, now: i64, config: &config::Broker) -> bool {
        let age = u128::try_from(now - self.received).unwrap_or(0);
        age < config.duplicate_window.as_millis()
    }
}
