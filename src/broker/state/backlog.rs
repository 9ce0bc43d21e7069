//! Works out who is owed which messages.
//!
//! A message is owed to each configured account that subscribes to its topic and may read it, and to
//! each link that may forward it, until they acknowledge it or it expires.

use roaring::RoaringTreemap;

use super::mailbox::{is_link, link_account};
use super::message::Envelope;
use super::mirror::State;
use super::queue::ClassQueue;
use super::view::AccountView;
use crate::broker::store::record::Id;
use crate::config;
use crate::wire::smqp::Resource;

impl State {
    /// Returns the topic under which an account gets a message, if it does.
    pub(crate) fn delivery_topic(
        &self,
        name: &str,
        envelope: &Envelope,
        config: &config::Broker,
    ) -> Option<Id> {
        if is_link(name) {
            return self.subscribed_topic(name, envelope, |_| true);
        }
        let account = config.account(name).ok()?;
        let view = AccountView { state: self, config, account };
        self.subscribed_topic(name, envelope, |alias| view.is_permitted(&account.subscribe, alias))
    }

    /// Returns the first permitted topic under which an account has subscribed to a message. A link has
    /// no subscriptions, and gets each message that may be forwarded.
    pub(super) fn subscribed_topic(
        &self,
        account: &str,
        envelope: &Envelope,
        is_permitted: impl Fn(Id) -> bool,
    ) -> Option<Id> {
        let class = &envelope.class;
        if class.in_trash {
            return None;
        }
        if is_link(account) {
            let is_forwarded = class.is_forwardable && self.tree.get(class.topic).is_some();
            return is_forwarded.then_some(class.topic);
        }
        let mut covering =
            self.subscriptions.covering(&self.tree, account, Resource::Message, class.topic);
        let (alias, _) = covering.find(|(alias, subscription)| {
            subscription.since.is_none_or(|since| since <= envelope.received)
                && is_permitted(*alias)
        })?;
        Some(alias)
    }

    /// Returns whether a delivery that has begun should go on. It should not once the message has
    /// been removed, or another session of the account has acknowledged it. Expiry does not end it.
    pub(crate) fn needs_delivery(
        &self,
        account: &str,
        envelope: &Envelope,
        config: &config::Broker,
    ) -> bool {
        let is_wanted = if self.messages.contains(envelope.key) {
            self.messages.is_unacknowledged(envelope.key, account)
        } else {
            envelope.has_expired(jiff::Timestamp::now().as_millisecond())
        };
        is_wanted && self.delivery_topic(account, envelope, config).is_some()
    }

    /// Returns the configured accounts that subscribe to a topic's messages. The subscriptions of an
    /// account that has left the configuration stay stored, and have no effect.
    pub(crate) fn subscribers(&self, topic: Id, config: &config::Broker) -> Vec<&str> {
        let accounts = self.subscriptions.subscribers(&self.tree, Resource::Message, topic);
        accounts.into_iter().filter(|account| config.account(account).is_ok()).collect()
    }

    /// Returns whether an account is configured, and may read a topic through some subscription.
    pub(crate) fn may_receive(&self, name: &str, topic: Id, config: &config::Broker) -> bool {
        let Ok(account) = config.account(name) else { return false };
        let view = AccountView { state: self, config, account };
        let mut covering = self.subscriptions.covering(&self.tree, name, Resource::Message, topic);
        covering.any(|(alias, _)| view.is_permitted(&account.subscribe, alias))
    }

    /// Returns the ids of a topic's messages that would be owed to a subscriber if the configuration
    /// had its account, or gave it the right.
    pub(super) fn dormant_backlog(&self, topic: Id, config: &config::Broker) -> RoaringTreemap {
        let mut backlog = RoaringTreemap::new();
        for account in self.subscriptions.subscribers(&self.tree, Resource::Message, topic) {
            if !self.may_receive(account, topic, config) {
                backlog |= self.owed(account, topic);
            }
        }
        backlog
    }

    /// Returns the subscribers that may read a topic, and the links under the names of their mailboxes.
    pub(crate) fn recipients(&self, topic: Id, config: &config::Broker) -> Vec<String> {
        let mut accounts = self.subscriptions.subscribers(&self.tree, Resource::Message, topic);
        accounts.retain(|account| self.may_receive(account, topic, config));
        let subscribers = accounts.into_iter().map(str::to_owned);
        subscribers.chain(config.links.iter().map(|link| link_account(&link.name))).collect()
    }

    /// Returns the ids of a topic's messages that are owed to anyone.
    pub(crate) fn backlog(&self, topic: Id, config: &config::Broker) -> RoaringTreemap {
        let mut backlog = RoaringTreemap::new();
        for account in self.recipients(topic, config) {
            backlog |= self.owed(&account, topic);
        }
        backlog
    }

    /// Returns whether any account that subscribes through a virtual topic is owed a message of the
    /// actual one.
    pub(super) fn has_backlog_through(&self, alias: Id, config: &config::Broker) -> bool {
        let actual = self.tree.resolve(alias);
        self.recipients(actual, config).iter().any(|account| {
            self.subscribes_through(account, alias) && !self.owed(account, actual).is_empty()
        })
    }

    pub(crate) fn subscribes_through(&self, account: &str, alias: Id) -> bool {
        let actual = self.tree.resolve(alias);
        let mut covering =
            self.subscriptions.covering(&self.tree, account, Resource::Message, actual);
        covering.any(|(other, _)| other == alias)
    }

    /// Returns the ids of a topic's messages that are owed to an account.
    pub(crate) fn owed(&self, account: &str, topic: Id) -> RoaringTreemap {
        let mut owed = RoaringTreemap::new();
        for (_, ids) in self.owed_by_priority(account, topic) {
            owed |= ids;
        }
        owed
    }

    /// Does the same as [`Self::owed`], with a set for each priority that has any.
    pub(super) fn owed_by_priority(&self, account: &str, topic: Id) -> Vec<(u64, RoaringTreemap)> {
        let mut sets = Vec::new();
        for class_queue in self.messages.class_queues((topic, false)) {
            let ids = self.owed_in_class_queue(account, class_queue);
            if !ids.is_empty() {
                sets.push((class_queue.class.priority, ids));
            }
        }
        sets
    }

    fn owed_in_class_queue(&self, account: &str, class_queue: &ClassQueue) -> RoaringTreemap {
        let class = &class_queue.class;
        let mut since = None;
        if is_link(account) {
            if !class.is_forwardable || self.tree.get(class.topic).is_none() {
                return RoaringTreemap::new();
            }
        } else {
            let covering =
                self.subscriptions.covering(&self.tree, account, Resource::Message, class.topic);
            match covering.map(|(_, subscription)| subscription.since).min() {
                Some(earliest) => since = earliest,
                None => return RoaringTreemap::new(),
            }
        }
        let Some(queue) = self.messages.queue(class.queue_key()) else {
            return RoaringTreemap::new();
        };
        let mut ids = class_queue.unacknowledged_by(account) & &queue.unexpired;
        if let Some(since) = since {
            // Ids are nearly in the order of time. A later one that is too old counts as owed here,
            // and is passed over when its turn comes.
            let is_recent = |smuid: &u64| {
                self.messages.get(*smuid, false).is_some_and(|envelope| envelope.received >= since)
            };
            let first = ids.iter().find(is_recent).unwrap_or(u64::MAX);
            ids.remove_range(..first);
        }
        ids
    }

    /// Returns the actual topics that hold messages, outside their trash.
    pub(crate) fn topics_with_messages(&self) -> impl Iterator<Item = Id> {
        self.messages.queue_keys().filter(|(_, in_trash)| !in_trash).map(|(topic, _)| topic)
    }
}
