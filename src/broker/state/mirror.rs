//! The mirror of the store, and the mailboxes of the sessions on this broker.
//!
//! [`State::apply`] takes the store's changes in order, and puts the messages and notifications
//! that they cause into the mailboxes.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use super::mailbox::{Mailbox, is_link, link_account};
use super::message::StoredMessage;
use super::tree::Tree;
use crate::broker::store::record::{
    Change, DedupMarker, Id, Profile, StoreRecord, Subscription, TopicRecord,
};
use crate::config;
use crate::ir::Topic;
use crate::wire::smqp::{Notification, Resource, format_keywords};

/// A duplicate can seem this much older than the first message, since gateways' clocks differ.
const MAX_CLOCK_SKEW_MS: i64 = 60_000;

/// Names a queue by its topic, and by whether it is that topic's trash.
pub(crate) type QueueKey = (Id, bool);

/// The messages in one topic, or in its trash.
#[derive(Default)]
pub(crate) struct Queue {
    /// The messages by smuid.
    pub messages: BTreeMap<u64, Arc<StoredMessage>>,
    pub bytes: usize,
}

/// One account's subscriptions, by resource, topic and whether they have a wildcard.
pub(crate) type Subscriptions = HashMap<(Resource, Id, bool), Subscription>;

/// The first message that was published with some dedup key.
pub(crate) struct DedupEntry {
    pub marker: DedupMarker,
    /// Whether the marker is a record in the store, which must be deleted when it is too old.
    pub is_stored: bool,
}

/// All that a broker holds in memory.
#[derive(Default)]
pub(crate) struct State {
    pub tree: Tree,
    /// Every stored message, by the key of its record.
    pub messages: HashMap<Id, Arc<StoredMessage>>,
    pub queues: HashMap<QueueKey, Queue>,
    /// The expiry time and the key of each message that expires.
    pub expiries: BTreeSet<(i64, Id)>,
    /// The total size of the stored messages.
    pub bytes: usize,
    /// For each message, the accounts that no longer need it.
    pub acks: HashMap<Id, Vec<String>>,
    /// The recent messages, by dedup key.
    pub dedup: HashMap<Id, DedupEntry>,
    /// The subscriptions of each account.
    pub subscriptions: HashMap<String, Subscriptions>,
    /// The same subscriptions by the key of their record, which is all that a deletion carries.
    subscriptions_by_key: HashMap<Id, Subscription>,
    pub profiles: HashMap<String, Profile>,
    /// The keys of records that are of no use, and are waiting to be deleted.
    pub garbage: Vec<Id>,
    pub mailboxes: HashMap<u64, Mailbox>,
    last_mailbox_id: u64,
    /// The configured topics, once they have been created.
    pub created_topics: Vec<Topic>,
}

impl State {
    /// Forgets everything. That ends every session, since each may have missed something.
    pub(crate) fn reset(&mut self) {
        for mailbox in self.mailboxes.values() {
            mailbox.wake();
        }
        *self = Self { last_mailbox_id: self.last_mailbox_id, ..Self::default() };
    }

    /// Applies one durable change, which has this sequence number in the store.
    pub(crate) fn apply(&mut self, sequence: u64, change: &Change, config: &config::Broker) {
        let key = change.key;
        let Some(bytes) = &change.value else {
            self.delete(key);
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
            StoreRecord::Topic(record) => self.set_topic(key, Some(record)),
            StoreRecord::Message(record) => {
                let smuid = record.smuid.unwrap_or(sequence);
                self.add_message(StoredMessage::new(key, smuid, record, &config.domain));
            }
            StoreRecord::Subscription(subscription) => self.add_subscription(key, subscription),
            StoreRecord::Ack { message, account } if self.messages.contains_key(&message) => {
                let accounts = self.acks.entry(message).or_default();
                if !accounts.contains(&account) {
                    accounts.push(account);
                }
            }
            StoreRecord::Ack { .. } => self.garbage.push(key),
            StoreRecord::DedupMarker(marker) => {
                let entry = self.dedup.entry(key).or_insert(DedupEntry { marker, is_stored: true });
                entry.is_stored = true;
            }
            StoreRecord::Profile(profile) => {
                self.profiles.insert(profile.account.clone(), profile);
            }
        }
    }

    /// Hands a message without a guarantee to the sessions that are connected now.
    pub(crate) fn apply_transient(&mut self, bytes: &[u8]) {
        if let Some(StoreRecord::Message(record)) = StoreRecord::decode(bytes) {
            let smuid = record.smuid.unwrap_or(0);
            self.fan_out(&Arc::new(StoredMessage::new(0, smuid, record, "")));
        }
    }

    /// Removes whatever has this key. A deletion does not say what kind of record it was.
    fn delete(&mut self, key: Id) {
        if let Some(stored) = self.messages.remove(&key) {
            let queue_key = (stored.topic, stored.in_trash);
            if let Some(queue) = self.queues.get_mut(&queue_key) {
                queue.messages.remove(&stored.smuid);
                queue.bytes -= stored.size;
                if queue.messages.is_empty() {
                    self.queues.remove(&queue_key);
                }
            }
            self.bytes -= stored.size;
            self.acks.remove(&key);
            if let Some(expires) = stored.expires {
                self.expiries.remove(&(expires, key));
            }
        } else if let Some(deleted) = self.subscriptions_by_key.remove(&key) {
            if let Some(subscriptions) = self.subscriptions.get_mut(&deleted.account) {
                subscriptions.remove(&(deleted.resource, deleted.topic, deleted.wildcard));
            }
            self.notify_subscriber_counts(&deleted);
        } else if self.tree.get(key).is_some() {
            self.set_topic(key, None);
        } else if let Some(entry) = self.dedup.get_mut(&key) {
            entry.is_stored = false;
        }
    }

    /// Adds a message unless it is a duplicate. Duplicates are detected here, in the store's order,
    /// so that every broker on the store agrees on which message was the first.
    fn add_message(&mut self, stored: StoredMessage) {
        if self.messages.contains_key(&stored.key) {
            return;
        }
        if let Some(dedup_key) = stored.dedup_key {
            let previous = self.dedup.get(&dedup_key);
            if let Some(DedupEntry { marker: first, .. }) = previous
                && first.smuid != stored.smuid
                && stored.received - first.received < stored.dedup_window_ms
                && first.received <= stored.received + MAX_CLOCK_SKEW_MS
            {
                self.garbage.push(stored.key);
                return;
            }
            let is_stored = previous.is_some_and(|entry| entry.is_stored);
            self.dedup.insert(dedup_key, DedupEntry { marker: stored.dedup_marker(), is_stored });
        }
        let stored = Arc::new(stored);
        let queue = self.queues.entry((stored.topic, stored.in_trash)).or_default();
        queue.messages.insert(stored.smuid, Arc::clone(&stored));
        queue.bytes += stored.size;
        self.bytes += stored.size;
        if let Some(expires) = stored.expires {
            self.expiries.insert((expires, stored.key));
        }
        self.fan_out(&stored);
        self.messages.insert(stored.key, stored);
    }

    /// Puts a new message in the mailbox of each session that is to get it.
    fn fan_out(&mut self, stored: &Arc<StoredMessage>) {
        let mut mailboxes = std::mem::take(&mut self.mailboxes);
        for mailbox in mailboxes.values_mut() {
            if self.delivery_topic(&mailbox.account, stored).is_some() {
                mailbox.add_message(stored);
            }
        }
        self.mailboxes = mailboxes;
    }

    /// Adds a mailbox with all that the account has yet to get, and returns its id.
    pub(crate) fn open_mailbox(&mut self, account: &str) -> u64 {
        self.last_mailbox_id += 1;
        let mailbox_id = self.last_mailbox_id;
        self.mailboxes.insert(mailbox_id, Mailbox::new(account));
        self.backfill(mailbox_id);
        mailbox_id
    }

    /// Puts in a session's mailbox all the stored messages that its account has yet to get.
    fn backfill(&mut self, mailbox_id: u64) {
        let Some(mut mailbox) = self.mailboxes.remove(&mailbox_id) else { return };
        for ((topic, _), queue) in &self.queues {
            if !is_link(&mailbox.account) && !self.is_subscriber(&mailbox.account, *topic) {
                continue;
            }
            for stored in queue.messages.values() {
                if self.is_pending(&mailbox.account, stored) {
                    mailbox.add_message(stored);
                }
            }
        }
        self.mailboxes.insert(mailbox_id, mailbox);
    }

    /// Returns whether the account is to get the message, and has not acknowledged it.
    pub(crate) fn is_pending(&self, account: &str, stored: &StoredMessage) -> bool {
        self.delivery_topic(account, stored).is_some() && !self.has_acked(account, stored)
    }

    fn has_acked(&self, account: &str, stored: &StoredMessage) -> bool {
        self.acks.get(&stored.key).is_some_and(|names| names.iter().any(|name| name == account))
    }

    /// Returns whether some subscriber or link has yet to get the message.
    pub(crate) fn has_pending(&self, stored: &StoredMessage, config: &config::Broker) -> bool {
        self.subscriptions.keys().any(|account| self.is_pending(account, stored))
            || config.links.iter().any(|link| self.is_pending(&link_account(&link.name), stored))
    }

    /// Returns whether a delivery that has begun should go on. It should not once the message has
    /// been removed, or another session of the account has acknowledged it. Expiry does not end it.
    pub(crate) fn needs_delivery(&self, account: &str, stored: &StoredMessage) -> bool {
        let has_expired = stored
            .expires
            .is_some_and(|expires| expires <= jiff::Timestamp::now().as_millisecond());
        (has_expired || self.messages.contains_key(&stored.key)) && self.is_pending(account, stored)
    }

    /// Returns the topic under which an account gets a message, if it does. A link has no
    /// subscriptions, and gets each message that may be forwarded.
    pub(crate) fn delivery_topic(&self, account: &str, stored: &StoredMessage) -> Option<Id> {
        if stored.in_trash {
            return None;
        }
        if !is_link(account) {
            return self.subscribed_alias(
                account,
                Resource::Message,
                stored.topic,
                stored.received,
            );
        }
        if self.tree.get(stored.topic).is_some() && stored.message.is_forwardable() {
            Some(stored.topic)
        } else {
            None
        }
    }

    /// Returns the topic, or a virtual one that leads to it, that the account subscribes to as of
    /// `time`.
    fn subscribed_alias(
        &self,
        account: &str,
        resource: Resource,
        topic: Id,
        time: i64,
    ) -> Option<Id> {
        let subscriptions = self.subscriptions.get(account)?;
        let subscribes_to = |topic, wildcard| {
            subscriptions
                .get(&(resource, topic, wildcard))
                .is_some_and(|subscription| subscription.since.is_none_or(|since| since <= time))
        };
        self.tree.aliases(topic).find(|alias| {
            subscribes_to(*alias, false)
                || (resource == Resource::Topic && subscribes_to(*alias, true))
                || self.tree.ancestors(*alias).any(|ancestor| subscribes_to(ancestor, true))
        })
    }

    /// Returns whether the account subscribes to the topic's messages, from any time on.
    fn is_subscriber(&self, account: &str, topic: Id) -> bool {
        self.subscribed_alias(account, Resource::Message, topic, i64::MAX).is_some()
    }

    pub(crate) fn subscriber_count(&self, topic: Id) -> usize {
        self.subscriptions.keys().filter(|account| self.is_subscriber(account, topic)).count()
    }

    /// Adds or replaces a subscription, and backfills the mailboxes of its account.
    fn add_subscription(&mut self, key: Id, subscription: Subscription) {
        let Subscription { resource, topic, wildcard, .. } = subscription;
        let subscriptions = self.subscriptions.entry(subscription.account.clone()).or_default();
        subscriptions.insert((resource, topic, wildcard), subscription.clone());
        let mailbox_ids: Vec<u64> = self
            .mailboxes
            .iter()
            .filter(|(_, mailbox)| mailbox.account == subscription.account)
            .map(|(mailbox_id, _)| *mailbox_id)
            .collect();
        for mailbox_id in mailbox_ids {
            self.backfill(mailbox_id);
        }
        let is_new = self.subscriptions_by_key.insert(key, subscription.clone()).is_none();
        if is_new {
            self.notify_subscriber_counts(&subscription);
        }
    }

    /// Notifies the sessions that subscribe to this resource of a topic. `header` makes the header
    /// of the notification, and is not called if nobody subscribes.
    fn notify(
        &mut self,
        resource: Resource,
        topic: Id,
        header: impl Fn(&Self) -> (&'static str, String),
    ) {
        let mut mailboxes = std::mem::take(&mut self.mailboxes);
        for mailbox in mailboxes.values_mut() {
            if let Some(alias) = self.subscribed_alias(&mailbox.account, resource, topic, i64::MAX)
            {
                let path = self.tree.path(alias, &mailbox.account);
                let notification =
                    Notification::other(format!("{} {path}", resource.name()), Some(header(self)));
                mailbox.notify_about(notification, path);
            }
        }
        self.mailboxes = mailboxes;
    }

    /// Announces the number of subscribers of each topic that an added or deleted subscription
    /// covers.
    fn notify_subscriber_counts(&mut self, changed: &Subscription) {
        if changed.resource != Resource::Message || self.mailboxes.is_empty() {
            return;
        }
        let topics = if changed.wildcard {
            self.tree.descendants(changed.topic)
        } else {
            vec![changed.topic]
        };
        for topic in topics {
            let topic = self.tree.resolve(topic);
            self.notify(Resource::Subscriber, topic, |state| {
                ("COUNT", state.subscriber_count(topic).to_string())
            });
        }
    }

    /// Updates the tree and announces the change. Renames and removals are announced under the old
    /// name, and the rest under the new.
    fn set_topic(&mut self, id: Id, record: Option<TopicRecord>) {
        let before = self.tree.get(id).filter(|record| !record.removed).cloned();
        let after = record.as_ref().filter(|record| !record.removed).cloned();
        match (&before, &after) {
            (Some(_), None) => {
                self.notify(Resource::Topic, id, |_| ("ACTION", "DELETED".to_owned()));
            }
            (Some(old), Some(new)) if old.parent != new.parent || old.name != new.name => {
                let action = format!("RENAME {}", self.tree.path(new.parent, "").child(&new.name));
                self.notify(Resource::Topic, id, |_| ("ACTION", action.clone()));
            }
            _ => {}
        }
        self.tree.set(id, record);
        match (before, after) {
            (None, Some(_)) => self.notify(Resource::Topic, id, |_| ("ACTION", "ADDED".to_owned())),
            (Some(old), Some(new)) if old.keywords != new.keywords => {
                self.notify(Resource::Topic, id, |_| {
                    ("ACTION", format!("KEYWORDS ({})", format_keywords(&new.keywords)))
                });
            }
            _ => {}
        }
    }
}
