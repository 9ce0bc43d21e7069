//! Finds the records that have expired or been removed.
//!
//! It returns the changes that delete them. They leave the mirror when the store reports those
//! changes back. Each deletion rests on a record that asks for it: a message's own expiry, an earlier
//! message with the same cmuid, or a topic that is marked as removed.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use jiff::Timestamp;

use super::mirror::State;
use crate::broker::store::record::{Change, Id, StoreRecord, ack_key};
use crate::config;

/// One pass deletes at most about this many records of each kind.
const MAX_PER_PASS: usize = 20_000;
const MAX_ORPHANS_PER_PASS: usize = 256;
/// For this long after it expires, a message is still delivered to a session that had it in its
/// mailbox. It is deleted after that.
pub(super) const EXPIRY_GRACE_MS: i64 = 30_000;

impl State {
    /// Returns the changes that delete a message and its acknowledgements. If a repeat of it would
    /// still be a duplicate, they first store its dedup marker.
    pub(crate) fn removal_changes(&self, key: Id, config: &config::Broker) -> Vec<Change> {
        let mut changes = Vec::new();
        if let Some((dedup_key, marker)) = self.messages.dedup_marker(key)
            && marker.is_within_window(Timestamp::now().as_millisecond(), config)
            && self.last_accepted(dedup_key).is_some_and(|last| last.smuid == marker.smuid)
        {
            changes.push(StoreRecord::DedupMarker(marker).put(dedup_key));
        }
        changes.push(Change::delete(key));
        for account in self.messages.acknowledgers(key) {
            changes.push(Change::delete(ack_key(key, account)));
        }
        changes
    }

    /// Returns the changes that delete duplicates and expired messages. A full pass also does the
    /// slower work that looks at every dedup marker and mailbox.
    pub(crate) fn collect_garbage(
        &mut self,
        config: &config::Broker,
        is_full_pass: bool,
    ) -> Vec<Change> {
        let now = Timestamp::now().as_millisecond();
        self.messages.expire(now);
        let mut changes: Vec<Change> =
            self.duplicates.iter().take(MAX_PER_PASS).copied().map(Change::delete).collect();
        for envelope in self.messages.expired().take(MAX_PER_PASS) {
            if !envelope.has_expired(now - EXPIRY_GRACE_MS) {
                break;
            }
            changes.extend(self.removal_changes(envelope.key, config));
        }
        if !is_full_pass {
            return changes;
        }
        // A marker is kept a little longer, for a publish that began inside the window.
        let markers = self.dedup_markers.iter();
        let old =
            markers.filter(|(_, marker)| !marker.is_within_window(now - EXPIRY_GRACE_MS, config));
        changes.extend(old.take(5 * MAX_PER_PASS).map(|(dedup_key, _)| Change::delete(*dedup_key)));
        for mailbox in self.mailboxes.iter_mut() {
            mailbox.forget_deleted(&self.messages);
        }
        changes
    }

    /// Returns some messages that have acknowledgements, and that the mirror does not have.
    pub(crate) fn orphaned_messages(&self) -> Vec<Id> {
        self.orphan_acks.keys().take(MAX_ORPHANS_PER_PASS).copied().collect()
    }

    /// Returns the changes that delete the acknowledgements of a message which the store itself has
    /// said that it does not have.
    pub(crate) fn collect_orphan_acks(&mut self, message: Id) -> Vec<Change> {
        let accounts = self.orphan_acks.remove(&message).unwrap_or_default();
        accounts.iter().map(|account| Change::delete(ack_key(message, account))).collect()
    }

    /// Returns the next changes towards deleting the removed topics that have nothing left to
    /// deliver. A topic must have been so for `max_lag`, in case a command was on its way.
    ///
    /// A topic's own record goes last, in a later pass, since it is what permits the other deletions.
    pub(crate) fn collect_removed_topics(
        &mut self,
        config: &config::Broker,
        max_lag: Duration,
    ) -> Vec<Change> {
        if !self.is_complete {
            return Vec::new();
        }
        let now = Timestamp::now().as_millisecond();
        let mut idle_since = HashMap::new();
        for id in self.find_idle_removed_topics(config) {
            idle_since.insert(id, self.idle_removed_topics.get(&id).copied().unwrap_or(now));
        }
        self.idle_removed_topics = idle_since;
        let mut changes = Vec::new();
        for (&id, &since) in &self.idle_removed_topics {
            if Duration::from_millis((now - since).max(0).unsigned_abs()) < max_lag {
                continue;
            }
            let mut contents = Vec::new();
            for in_trash in [false, true] {
                let smuids = self
                    .messages
                    .class_queues((id, in_trash))
                    .flat_map(|class_queue| &class_queue.ids);
                for envelope in
                    smuids.filter_map(|smuid| self.messages.get(smuid, in_trash)).take(MAX_PER_PASS)
                {
                    contents.extend(self.removal_changes(envelope.key, config));
                }
            }
            for subscription in self.subscriptions.naming(id) {
                // The topic may have been created and subscribed to again at another gateway.
                contents
                    .push(Change::delete(subscription.key()).unless_changed_after(self.sequence));
            }
            if contents.is_empty() && !self.tree.has_dependents(id) {
                changes.push(Change::delete(id).unless_changed_after(self.sequence));
            }
            changes.append(&mut contents);
            if changes.len() >= MAX_PER_PASS {
                break;
            }
        }
        changes
    }

    /// Returns the removed topics, without those at or above one that has a backlog.
    fn find_idle_removed_topics(&self, config: &config::Broker) -> Vec<Id> {
        let tree = &self.tree;
        let is_removed = |id: &Id| tree.is_removed(*id) || tree.is_removed(tree.resolve(*id));
        let mut removed: Vec<Id> = tree.ids().filter(is_removed).collect();
        let mut needed = HashSet::new();
        for &id in &removed {
            let has_backlog = if tree.resolve(id) == id {
                !self.backlog(id, config).is_empty()
            } else {
                self.has_backlog_through(id, config)
            };
            if has_backlog {
                needed.insert(id);
                needed.extend(tree.ancestors(id));
            }
        }
        removed.retain(|id| !needed.contains(id));
        removed
    }
}
