//! The mirror of the store. [`State::apply`] takes the store's changes in order.
//!
//! On JetStream a record that is replaced before this gateway has read it is skipped, so for a moment
//! the mirror can lack a topic or a subscription that exists. Nothing may be deleted because
//! something else is absent, unless `is_complete` says that nothing has been skipped.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use quick_cache::Weighter;
use quick_cache::unsync::Cache;

use super::index::MessageIndex;
use super::mailboxes::Mailboxes;
use super::message::StoredMessage;
use super::subscriptions::Subscriptions;
use super::tree::Tree;
use crate::broker::store::record::{
    Change, DedupMarker, Id, MessageRecord, Profile, StoreRecord, content_hash,
};
use crate::config;
use crate::ir::Topic;

/// A duplicate can seem this much older than the first message, since gateways' clocks differ.
const MAX_CLOCK_SKEW_MS: i64 = 60_000;
const BODY_CACHE_BYTES: u64 = 8 << 20;

/// All that a broker holds in memory.
#[derive(Default)]
pub(crate) struct State {
    pub tree: Tree,
    pub messages: MessageIndex,
    /// The messages that were last delivered or queued for a session, by key.
    pub bodies: BodyCache,
    /// The markers of deleted messages, by dedup key.
    pub(super) dedup_markers: HashMap<Id, DedupMarker>,
    pub subscriptions: Subscriptions,
    pub profiles: HashMap<String, Profile>,
    /// The keys of duplicate messages, which are waiting to be deleted.
    pub(super) duplicates: HashSet<Id>,
    /// The accounts that have acknowledged each message which the mirror does not have.
    pub(super) orphan_acks: HashMap<Id, Vec<String>>,
    /// When each removed topic was first found to have nothing left to deliver.
    pub(super) idle_removed_topics: HashMap<Id, i64>,
    pub mailboxes: Mailboxes,
    /// The configured topics, once they have been created.
    pub created_topics: Vec<Topic>,
    /// The sequence number of the last change.
    pub sequence: u64,
    /// The mirror holds exactly what the store held at some moment, which may not be the latest.
    pub is_complete: bool,
    /// The mirror has been complete since it was last reset. Until then, a message may be there
    /// without its acknowledgements.
    pub is_loaded: bool,
}

/// A cache of whole messages that is bounded in bytes.
pub(crate) struct BodyCache(pub Cache<Id, Arc<StoredMessage>, SizeWeighter>);

/// Weighs a message by its size.
#[derive(Clone)]
pub(crate) struct SizeWeighter;

impl Weighter<Id, Arc<StoredMessage>> for SizeWeighter {
    fn weight(&self, _: &Id, stored: &Arc<StoredMessage>) -> u64 {
        stored.envelope.size as u64
    }
}

impl Default for BodyCache {
    fn default() -> Self {
        Self(Cache::with_weighter(BODY_CACHE_BYTES, SizeWeighter))
    }
}

impl State {
    /// Forgets everything. That ends every session, since each may have missed something.
    pub(crate) fn reset(&mut self) {
        let mut mailboxes = std::mem::take(&mut self.mailboxes);
        mailboxes.close_all();
        *self = Self { mailboxes, ..Self::default() };
    }

    /// Applies one durable change, which has this sequence number in the store.
    pub(crate) fn apply(&mut self, sequence: u64, change: &Change, config: &config::Broker) {
        self.sequence = self.sequence.max(sequence);
        let key = change.key;
        let Some(bytes) = &change.value else {
            self.delete(key, config);
            return;
        };
        let Some(record) = StoreRecord::decode(bytes) else {
            tracing::error!(
                key = format!("{key:032x}"),
                "an entry of the broker's store cannot be read"
            );
            return;
        };
        match record {
            StoreRecord::Topic(record) => self.set_topic(key, Some(record), config),
            StoreRecord::Message(record) => {
                self.add_message(key, record.smuid.unwrap_or(sequence), record, config);
            }
            StoreRecord::Subscription(subscription) => {
                let is_new = self.subscriptions.insert(key, &subscription);
                self.backfill_for(&subscription);
                if is_new {
                    self.notify_subscriber_counts(&subscription, config);
                }
            }
            StoreRecord::Ack { message, account } if self.messages.contains(message) => {
                self.messages.acknowledge(message, account);
            }
            StoreRecord::Ack { message, account } => {
                self.orphan_acks.entry(message).or_default().push(account);
            }
            StoreRecord::DedupMarker(marker) => {
                self.dedup_markers.insert(key, marker);
            }
            StoreRecord::Profile(profile) => {
                self.profiles.insert(profile.account.clone(), profile);
            }
        }
    }

    /// Hands a message without a guarantee to the sessions that are connected now.
    pub(crate) fn apply_transient(&mut self, bytes: &[u8], config: &config::Broker) {
        if let Some(StoreRecord::Message(record)) = StoreRecord::decode(bytes) {
            let smuid = record.smuid.unwrap_or(0);
            self.fan_out(&Arc::new(StoredMessage::new(0, smuid, record, "")), config);
        }
    }

    /// Removes whatever has this key. A deletion does not say what kind of record it was.
    fn delete(&mut self, key: Id, config: &config::Broker) {
        if self.messages.remove(key) {
            self.bodies.0.remove(&key);
        } else if let Some(deleted) = self.subscriptions.remove(key) {
            self.notify_subscriber_counts(&deleted, config);
        } else if self.tree.get(key).is_some() {
            self.set_topic(key, None, config);
        } else {
            self.dedup_markers.remove(&key);
            self.duplicates.remove(&key);
        }
    }

    /// Returns the marker of the last message that was accepted with this dedup key.
    pub(crate) fn last_accepted(&self, dedup_key: Id) -> Option<DedupMarker> {
        let deleted = self.dedup_markers.get(&dedup_key).copied();
        let stored = self.messages.latest_marker(dedup_key);
        deleted.into_iter().chain(stored).max_by_key(|marker| marker.smuid)
    }

    /// Adds a message unless it is a duplicate. Duplicates are detected here, in the store's order,
    /// so that every broker on the store agrees on which message was the first.
    fn add_message(&mut self, key: Id, smuid: u64, record: MessageRecord, config: &config::Broker) {
        if self.messages.contains(key) {
            return;
        }
        if let Some(first) = record.dedup_key.and_then(|dedup_key| self.last_accepted(dedup_key))
            && first.smuid < smuid
            && record.received - first.received < record.dedup_window_ms
            && first.received <= record.received + MAX_CLOCK_SKEW_MS
        {
            self.duplicates.insert(key);
            return;
        }
        let dedup = record.dedup_key.map(|dedup_key| (dedup_key, content_hash(&record.message)));
        let stored = Arc::new(StoredMessage::new(key, smuid, record, &config.domain));
        self.messages.insert(&stored.envelope, dedup);
        for account in self.orphan_acks.remove(&key).unwrap_or_default() {
            self.messages.acknowledge(key, account);
        }
        if self.fan_out(&stored, config) {
            self.bodies.0.insert(key, stored);
        }
    }
}
