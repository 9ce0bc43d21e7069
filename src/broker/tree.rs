//! The topic tree. A topic keeps its id through a rename, so its messages and subscriptions follow it.

use std::collections::{BTreeMap, HashMap};

use super::entry::{Id, ROOT, TopicEntry, account_topic};
use crate::config;
use crate::ir::Topic;
use crate::ir::text::fold;

pub(crate) const ACCOUNTS: &str = "accounts";
pub(crate) const TRASH: &str = "trash";

/// Also ends a walk up a cycle, which two gateways renaming at once could make.
const DEEPEST: usize = 64;

#[derive(Default)]
pub(crate) struct Tree {
    topics: HashMap<Id, TopicEntry>,
    /// By folded name, without those that are removed.
    children: HashMap<Id, BTreeMap<String, Id>>,
    /// The virtual topics that lead to each topic.
    links: HashMap<Id, Vec<Id>>,
}

pub(crate) fn folded(name: &str) -> String {
    name.chars().map(fold).collect()
}

/// The account whose own topic this is, or lies below.
pub(crate) fn owner(topic: &Topic) -> Option<String> {
    topic
        .names
        .first()
        .filter(|first| folded(first) == ACCOUNTS)
        .map(|_| topic.names.get(1).map(|name| name.to_lowercase()).unwrap_or_default())
}

pub(crate) fn topic_of_account(account: &str) -> Topic {
    Topic::default().child(ACCOUNTS).child(account)
}

impl Tree {
    pub(crate) fn len(&self) -> usize {
        self.topics.len()
    }

    pub(crate) fn get(&self, id: Id) -> Option<&TopicEntry> {
        self.topics.get(&id)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (Id, &TopicEntry)> {
        self.topics.iter().map(|(id, entry)| (*id, entry))
    }

    pub(crate) fn set(&mut self, id: Id, entry: Option<TopicEntry>) {
        if let Some(old) = self.topics.remove(&id) {
            if let Some(siblings) = self
                .children
                .get_mut(&old.parent)
                .filter(|all| all.get(&folded(&old.name)) == Some(&id))
            {
                siblings.remove(&folded(&old.name));
            }
            old.link
                .and_then(|target| self.links.get_mut(&target))
                .into_iter()
                .for_each(|all| all.retain(|own| *own != id));
        }
        match entry {
            Some(entry) => {
                if !entry.removed {
                    self.children.entry(entry.parent).or_default().insert(folded(&entry.name), id);
                }
                entry
                    .link
                    .into_iter()
                    .for_each(|target| self.links.entry(target).or_default().push(id));
                self.topics.insert(id, entry);
            }
            None => _ = (self.children.remove(&id), self.links.remove(&id)),
        }
    }

    pub(crate) fn child(&self, parent: Id, name: &str) -> Option<Id> {
        self.children.get(&parent)?.get(&folded(name)).copied()
    }

    pub(crate) fn children(&self, parent: Id) -> impl DoubleEndedIterator<Item = Id> {
        self.children.get(&parent).into_iter().flat_map(|all| all.values().copied())
    }

    /// Parents before their children, and each level by name.
    pub(crate) fn descendants(&self, top: Id) -> Vec<Id> {
        let (mut found, mut waiting): (Vec<Id>, Vec<Id>) =
            (Vec::new(), self.children(top).rev().collect());
        while let Some(id) = waiting.pop().filter(|_| found.len() < self.len()) {
            found.push(id);
            waiting.extend(self.children(id).rev());
        }
        found
    }

    /// A virtual topic is found as itself.
    pub(crate) fn find(&self, topic: &Topic, settings: &config::Broker) -> Option<Id> {
        match owner(topic) {
            Some(account) => (topic.names.len() == 2
                && settings.accounts.iter().any(|own| own.name == account))
            .then(|| account_topic(&account)),
            None => topic.names.iter().try_fold(ROOT, |parent, name| self.child(parent, name)),
        }
    }

    /// The topic that holds the messages of this one.
    pub(crate) fn actual(&self, id: Id) -> Id {
        self.get(id).and_then(|entry| entry.link).unwrap_or(id)
    }

    /// The topic itself, and the virtual ones that lead to it.
    pub(crate) fn names_of(&self, id: Id) -> impl Iterator<Item = Id> {
        [id].into_iter().chain(self.links.get(&id).into_iter().flatten().copied())
    }

    /// From its parent up to the root.
    pub(crate) fn ancestors(&self, id: Id) -> impl Iterator<Item = Id> {
        std::iter::successors(Some(id), |own| self.get(*own).map(|entry| entry.parent))
            .skip(1)
            .take(DEEPEST)
    }

    /// Whether it can still be reached from the root.
    pub(crate) fn is_live(&self, id: Id) -> bool {
        let mut path = [id].into_iter().chain(self.ancestors(id));
        path.find(|own| self.get(*own).is_none_or(|entry| entry.removed)) == Some(ROOT)
    }

    /// An id that is not in the tree is taken for the topic of `account`.
    pub(crate) fn path(&self, id: Id, account: &str) -> Topic {
        if id != ROOT && self.get(id).is_none() {
            return topic_of_account(account);
        }
        let mut names: Vec<String> = [id]
            .into_iter()
            .chain(self.ancestors(id))
            .filter_map(|own| Some(self.get(own)?.name.clone()))
            .collect();
        names.reverse();
        Topic { names, wildcard: false }
    }
}
