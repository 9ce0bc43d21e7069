//! Access checks: the broker's state as one account is allowed to see it.

use super::message::Envelope;
use super::mirror::State;
use super::queue::QueueKey;
use super::tree::{TRASH, folded_name, owner};
use crate::broker::reply::{CommandResult, topic_not_found, unauthorized};
use crate::broker::store::record::{Id, account_topic_id};
use crate::config::{self, AccessList, Account};
use crate::ir::Topic;
use crate::wire::smqp::{IdRanges, Reply};

impl config::Broker {
    /// Looks up a configured account by its name.
    pub(in crate::broker) fn account(&self, name: &str) -> CommandResult<&Account> {
        self.accounts
            .iter()
            .find(|account| account.name == name)
            .ok_or_else(|| Reply::new(404, "Not found: no such account"))
    }
}

impl State {
    /// Returns the path of any topic, including an account's.
    pub(crate) fn path_for_operator(&self, id: Id, config: &config::Broker) -> Topic {
        if self.tree.get(id).is_some() {
            return self.tree.path(id, "");
        }
        let mut names = config.accounts.iter().map(|account| account.name.as_str());
        self.tree.path(id, names.find(|name| account_topic_id(name) == id).unwrap_or("unknown"))
    }
}

/// The broker as one account sees it, for as long as the state is locked.
pub(crate) struct AccountView<'a> {
    pub state: &'a State,
    pub config: &'a config::Broker,
    pub account: &'a Account,
}

impl AccountView<'_> {
    pub(crate) fn path(&self, id: Id) -> Topic {
        self.state.tree.path(id, &self.account.name)
    }

    /// Returns whether the access list allows a path. Whatever the list says, an account's topic is
    /// allowed to that account and to no other.
    pub(crate) fn allows(&self, acl: &AccessList, topic: &Topic) -> bool {
        match owner(topic) {
            Some(owner) => owner == self.account.name,
            None => acl.allows(topic),
        }
    }

    /// Returns whether the access list allows an existing topic. A virtual topic gives no rights
    /// that its actual topic does not.
    pub(crate) fn is_permitted(&self, acl: &AccessList, id: Id) -> bool {
        let actual = self.state.tree.resolve(id);
        self.allows(acl, &self.path(id)) && (actual == id || self.allows(acl, &self.path(actual)))
    }

    /// Returns whether the account has any right to the topic, or to a topic below it.
    pub(crate) fn can_see(&self, topic: &Topic) -> bool {
        let Account { publish, subscribe, manage, name, .. } = self.account;
        match owner(topic) {
            Some(owner) => owner == *name,
            None => [publish, subscribe, manage].iter().any(|acl| acl.allows_at_or_below(topic)),
        }
    }

    /// Returns whether the account may learn of a path. Every account may know of the root.
    pub(crate) fn may_show(&self, topic: &Topic) -> bool {
        topic.names.is_empty() || self.can_see(topic)
    }

    /// Looks a topic up. One that the account may not see is reported as not found (§4.1.3), and so
    /// is a virtual topic whose actual topic has been removed.
    pub(crate) fn find(&self, topic: &Topic) -> CommandResult<Id> {
        let tree = &self.state.tree;
        let id = tree.find(topic, self.config).ok_or_else(topic_not_found)?;
        if !self.may_show(topic) {
            return Err(topic_not_found());
        }
        let actual = tree.resolve(id);
        if actual != id && !tree.is_live(actual) {
            return Err(topic_not_found());
        }
        Ok(id)
    }

    /// Looks up a topic that the access list must allow.
    pub(crate) fn find_permitted(&self, acl: &AccessList, topic: &Topic) -> CommandResult<Id> {
        if !self.allows(acl, topic) {
            return Err(unauthorized());
        }
        let id = self.find(topic)?;
        if !self.is_permitted(acl, id) {
            return Err(unauthorized());
        }
        Ok(id)
    }

    /// Looks up the queue that a topic, or its `Trash`, names. The access list must allow the
    /// topic.
    pub(crate) fn find_queue(&self, acl: &AccessList, topic: &Topic) -> CommandResult<QueueKey> {
        let mut topic = topic.clone();
        let in_trash = topic.names.pop_if(|name| folded_name(name) == TRASH).is_some();
        let id = self.find_permitted(acl, &topic)?;
        Ok((self.state.tree.resolve(id), in_trash))
    }

    /// Returns the children of a topic that the account may see, or all such descendants.
    pub(crate) fn visible_below(&self, id: Id, recursive: bool) -> Vec<Id> {
        let tree = &self.state.tree;
        let mut topics = if recursive { tree.descendants(id) } else { tree.children(id).collect() };
        topics.retain(|topic| self.can_see(&self.path(*topic)));
        topics
    }

    /// Returns how many messages in a queue have not expired. It checks no rights.
    pub(crate) fn message_count(&self, queue_key: QueueKey) -> u64 {
        self.state.messages.queue(queue_key).map_or(0, |queue| queue.unexpired.len())
    }

    /// Returns the messages in a queue that have not expired and have one of these ids, in the order
    /// of the ids. It checks no rights.
    pub(crate) fn messages(
        &self,
        queue_key: QueueKey,
        wanted: &IdRanges,
    ) -> impl Iterator<Item = Envelope> {
        let queue = self.state.messages.queue(queue_key);
        let smuids = wanted.disjoint_ranges().into_iter().flat_map(move |range| {
            let mut smuids = queue.map(|queue| queue.unexpired.iter());
            if let Some(smuids) = &mut smuids {
                smuids.advance_to(*range.start());
            }
            smuids.into_iter().flatten().take_while(move |smuid| range.contains(smuid))
        });
        smuids.filter_map(move |smuid| self.state.messages.get(smuid, queue_key.1))
    }
}
