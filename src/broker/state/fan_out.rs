//! Puts messages into the mailboxes of the sessions that are to get them.
//!
//! Sessions are found through their accounts' subscriptions, so those that a change does not concern
//! cost nothing.

use std::sync::Arc;

use super::mailbox::{is_link, link_account};
use super::message::StoredMessage;
use super::mirror::State;
use crate::broker::store::record::{Id, Subscription};
use crate::config;
use crate::wire::smqp::Resource;

impl State {
    /// Puts a new message in the mailbox of each session that is to get it. Returns whether there
    /// was one.
    pub(super) fn fan_out(&mut self, stored: &Arc<StoredMessage>, config: &config::Broker) -> bool {
        if self.mailboxes.is_empty() {
            return false;
        }
        let envelope = &stored.envelope;
        let links: Vec<String> = config.links.iter().map(|link| link_account(&link.name)).collect();
        let mut accounts =
            self.subscriptions.subscribers(&self.tree, Resource::Message, envelope.class.topic);
        accounts.extend(links.iter().map(String::as_str));
        let mut has_session = false;
        for account in accounts {
            // Rights are checked when the message is sent, since a reload may change them.
            if self.mailboxes.count_of(account) > 0
                && self.subscribed_topic(account, envelope, |_| true).is_some()
            {
                self.mailboxes.for_each_of(account, |mailbox| mailbox.add_message(stored));
                has_session = true;
            }
        }
        has_session
    }

    /// Adds a mailbox with all that the account has yet to get, and returns its id. While the store
    /// is being read, the mailbox is closed at once.
    pub(crate) fn open_mailbox(&mut self, account: &str) -> u64 {
        let mailbox_id = self.mailboxes.open(account);
        if !self.is_loaded {
            self.mailboxes.close(mailbox_id);
            return mailbox_id;
        }
        let topics: Vec<Id> = if is_link(account) {
            self.messages.queue_keys().map(|(topic, _)| topic).collect()
        } else {
            let subscriptions = self.subscriptions.of_account(account);
            subscriptions.flat_map(|subscription| self.covered_topics(subscription)).collect()
        };
        for topic in topics {
            for (priority, ids) in self.owed_by_priority(account, topic) {
                if let Some(mailbox) = self.mailboxes.get_mut(mailbox_id) {
                    mailbox.add_ids(topic, priority, &ids);
                }
            }
        }
        mailbox_id
    }

    /// Returns the actual topics whose messages a subscription covers.
    fn covered_topics(&self, subscription: &Subscription) -> Vec<Id> {
        let topics = match subscription {
            _ if subscription.resource != Resource::Message => Vec::new(),
            Subscription { wildcard: true, topic, .. } => self.tree.subtree_with_removed(*topic),
            Subscription { topic, .. } => vec![*topic],
        };
        topics.into_iter().map(|topic| self.tree.resolve(topic)).collect()
    }

    /// Gives the sessions of a subscription's account what it is now owed.
    pub(super) fn backfill_for(&mut self, subscription: &Subscription) {
        if self.mailboxes.count_of(&subscription.account) == 0 {
            return;
        }
        for topic in self.covered_topics(subscription) {
            self.backfill(&subscription.account, topic);
        }
    }

    /// Gives an account's sessions all that it is owed, after its rights have changed.
    pub(crate) fn backfill_account(&mut self, account: &str) {
        let subscriptions: Vec<_> = self.subscriptions.of_account(account).cloned().collect();
        for subscription in &subscriptions {
            self.backfill_for(subscription);
        }
    }

    fn backfill(&mut self, account: &str, topic: Id) {
        for (priority, ids) in self.owed_by_priority(account, topic) {
            self.mailboxes.for_each_of(account, |mailbox| mailbox.add_ids(topic, priority, &ids));
        }
    }

    /// Gives sessions the messages at and below a topic that has appeared, moved or been renamed, since
    /// other wildcards and rights may now cover them.
    pub(super) fn backfill_subtree(&mut self, top: Id) {
        for id in [top].into_iter().chain(self.tree.subtree_with_removed(top)) {
            let topic = self.tree.resolve(id);
            if self.messages.queue((topic, false)).is_none() {
                continue;
            }
            let subscribers = self.subscriptions.subscribers(&self.tree, Resource::Message, topic);
            let mut accounts: Vec<String> = subscribers.into_iter().map(str::to_owned).collect();
            accounts.extend(self.mailboxes.links());
            for account in accounts {
                self.backfill(&account, topic);
            }
        }
    }
}
