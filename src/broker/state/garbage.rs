//! Finds the records that have expired or been removed.
//!
//! It returns the changes that delete them. They leave the mirror when the store reports those
//! changes back.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use jiff::Timestamp;

use super::message::StoredMessage;
use super::mirror::{DedupEntry, State};
use crate::broker::store::record::{Change, Id, ROOT, StoreRecord, account_topic_id, ack_key};
use crate::config;

const MAX_EXPIRED_PER_PASS: usize = 20_000;
/// For this long after it expires, a message is still delivered to a session that had it in its
/// mailbox.
pub(super) const EXPIRY_GRACE_MS: i64 = 30_000;

impl State {
    /// Returns the changes that delete a message and its acknowledgements. If a repeat of it would
    /// still be a duplicate, they first store its dedup marker.
    pub(crate) fn removal_changes(
        &self,
        stored: &StoredMessage,
        config: &config::Broker,
    ) -> Vec<Change> {
        let now = Timestamp::now().as_millisecond();
        let acks = self.acks.get(&stored.key).map_or(&[][..], Vec::as_slice);
        let mut changes = Vec::with_capacity(acks.len() + 2);
        if let Some(dedup_key) = stored.dedup_key
            && let Some(DedupEntry { marker, .. }) = self.dedup.get(&dedup_key)
            && marker.smuid == stored.smuid
            && marker.is_within_window(now, config)
        {
            changes.push(StoreRecord::DedupMarker(*marker).put(dedup_key));
        }
        changes.push(Change::delete(stored.key));
        for account in acks {
            changes.push(Change::delete(ack_key(stored.key, account)));
        }
        changes
    }

    /// Returns the changes that delete useless records and expired messages. A full pass also does
    /// the slower work that looks at every dedup marker, mailbox and topic.
    pub(crate) fn collect_garbage(
        &mut self,
        config: &config::Broker,
        is_full_pass: bool,
    ) -> Vec<Change> {
        let now = Timestamp::now().as_millisecond();
        let mut changes: Vec<Change> = self.garbage.drain(..).map(Change::delete).collect();
        let expired = self.expiries.iter().take_while(|(expires, _)| *expires <= now);
        for (_, key) in expired.take(MAX_EXPIRED_PER_PASS) {
            if let Some(stored) = self.messages.get(key) {
                changes.extend(self.removal_changes(stored, config));
            }
        }
        if !is_full_pass {
            return changes;
        }
        self.dedup.retain(|dedup_key, entry| {
            // A marker is kept a little longer, for a publish that began inside the window.
            let is_recent = entry.marker.is_within_window(now - EXPIRY_GRACE_MS, config);
            if !is_recent && entry.is_stored {
                changes.push(Change::delete(*dedup_key));
            }
            is_recent
        });
        let is_in_grace = |expires: i64| (expires..expires + EXPIRY_GRACE_MS).contains(&now);
        for mailbox in self.mailboxes.values_mut() {
            mailbox.queue.retain(|_, stored| {
                self.messages.contains_key(&stored.key) || stored.expires.is_some_and(is_in_grace)
            });
        }
        changes.extend(self.collect_removed_topics(config));
        changes
    }

    /// Returns the changes that delete each removed topic in which no message is pending, with its
    /// messages and its subscriptions.
    fn collect_removed_topics(&self, config: &config::Broker) -> Vec<Change> {
        let tree = &self.tree;
        let unreachable: Vec<Id> = tree
            .ids()
            .filter(|id| !tree.is_live(*id) || !tree.is_live(tree.resolve(*id)))
            .collect();
        let mut needed = HashSet::new();
        for &id in &unreachable {
            let mut messages = self.messages_with_trash(tree.resolve(id));
            if messages.any(|stored| self.has_pending(stored, config)) {
                needed.insert(id);
                needed.extend(tree.ancestors(id));
            }
        }
        let to_delete: HashSet<Id> =
            unreachable.into_iter().filter(|id| !needed.contains(id)).collect();

        let mut changes = Vec::new();
        for stored in to_delete.iter().flat_map(|id| self.messages_with_trash(*id)) {
            changes.extend(self.removal_changes(stored, config));
        }
        for subscription in self.subscriptions.values().flat_map(HashMap::values) {
            let topic = subscription.topic;
            let is_orphan = topic != ROOT
                && tree.get(topic).is_none()
                && topic != account_topic_id(&subscription.account);
            if is_orphan || to_delete.contains(&topic) {
                changes.push(Change::delete(subscription.key()));
            }
        }
        changes.extend(to_delete.iter().copied().map(Change::delete));
        changes
    }

    /// Returns the messages in a topic, and then those in its trash.
    fn messages_with_trash(&self, topic: Id) -> impl Iterator<Item = &StoredMessage> {
        [false, true]
            .into_iter()
            .filter_map(move |in_trash| self.queues.get(&(topic, in_trash)))
            .flat_map(|queue| queue.messages.values())
            .map(Arc::as_ref)
    }
}
