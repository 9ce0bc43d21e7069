//! Puts the messages and notifications that the store's changes cause into the sessions' mailboxes.
//!
//! Sessions are found through their accounts' subscriptions, so those that a change does not concern
//! cost nothing.

use std::sync::Arc;

use super::mailbox::{is_link, link_account};
use super::message::StoredMessage;
use super::mirror::State;
use crate::broker::store::record::{Id, Subscription, TopicRecord};
use crate::config;
use crate::wire::smqp::{Notification, Resource, format_keywords};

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
            if self.mailboxes.count_of(account) > 0
                && self.delivery_topic(account, envelope).is_some()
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

    fn backfill(&mut self, account: &str, topic: Id) {
        for (priority, ids) in self.owed_by_priority(account, topic) {
            self.mailboxes.for_each_of(account, |mailbox| mailbox.add_ids(topic, priority, &ids));
        }
    }

    /// Gives sessions the messages at and below a topic that has appeared or moved, since other
    /// wildcards may now cover them.
    fn backfill_subtree(&mut self, top: Id) {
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

    /// Notifies the sessions that subscribe to this resource of a topic. `header` makes the header
    /// of the notification, and is not called if nobody subscribes.
    fn notify(
        &mut self,
        resource: Resource,
        topic: Id,
        header: impl Fn(&Self) -> (&'static str, String),
    ) {
        for account in self.subscriptions.subscribers(&self.tree, resource, topic) {
            if self.mailboxes.count_of(account) == 0 {
                continue;
            }
            let mut covering = self.subscriptions.covering(&self.tree, account, resource, topic);
            let Some((alias, _)) = covering.next() else { continue };
            let path = self.tree.path(alias, account);
            let notification =
                Notification::other(format!("{} {path}", resource.name()), Some(header(self)));
            self.mailboxes.for_each_of(account, |mailbox| {
                mailbox.notify_about(notification.clone(), path.clone());
            });
        }
    }

    /// Announces the number of subscribers of each topic that an added or deleted subscription
    /// covers.
    pub(super) fn notify_subscriber_counts(
        &mut self,
        changed: &Subscription,
        config: &config::Broker,
    ) {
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
                ("COUNT", state.subscribers(topic, config).len().to_string())
            });
        }
    }

    /// Updates the tree and announces the change. Renames and removals are announced under the old
    /// name, and the rest under the new.
    pub(super) fn set_topic(&mut self, id: Id, record: Option<TopicRecord>) {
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
        let old_parent = self.tree.get(id).map(|record| record.parent);
        let has_new_place = record.as_ref().is_some_and(|record| Some(record.parent) != old_parent);
        self.tree.set(id, record);
        if has_new_place && !self.mailboxes.is_empty() {
            self.backfill_subtree(id);
        }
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
