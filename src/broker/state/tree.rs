//! The topic tree.
//!
//! A topic keeps its id through a rename, so its messages and subscriptions follow it. A virtual
//! topic is an alias for an actual topic, which holds the messages. Names are compared without
//! case.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::iter;

use crate::broker::reply::CommandResult;
use crate::broker::store::record::{Id, ROOT, TopicRecord, account_topic_id, hash_id};
use crate::config;
use crate::ir::Topic;
use crate::ir::text::fold_case;
use crate::wire::smqp::Reply;

const ACCOUNTS: &str = "accounts";
pub(super) const TRASH: &str = "trash";

/// A walk up the tree visits at most this many ancestors. That also ends a cycle, which two
/// gateways that rename topics at once could make.
const MAX_DEPTH: usize = 64;

/// The stored topics, indexed by parent and by the target of their link.
#[derive(Default)]
pub(crate) struct Tree {
    topics: HashMap<Id, TopicRecord>,
    /// The children of each topic by case-folded name, without those that are removed.
    children: HashMap<Id, BTreeMap<String, Id>>,
    /// The children of each topic, with those that are removed.
    all_children: HashMap<Id, BTreeSet<Id>>,
    /// The virtual topics that lead to each topic.
    virtual_topics: HashMap<Id, Vec<Id>>,
}

pub(crate) fn folded_name(name: &str) -> String {
    name.chars().map(fold_case).collect()
}

/// Returns the name of the account whose topic this is or lies below. For `/accounts` itself the
/// name is empty, and for a topic outside `/accounts` there is none.
pub(crate) fn owner(topic: &Topic) -> Option<String> {
    if folded_name(topic.names.first()?) != ACCOUNTS {
        return None;
    }
    Some(topic.names.get(1).map(|name| name.to_lowercase()).unwrap_or_default())
}

/// Returns `/accounts/<account>`, where the account gets its replies and receipts.
pub(crate) fn account_topic(account: &str) -> Topic {
    Topic::default().child(ACCOUNTS).child(account)
}

impl Tree {
    pub(crate) fn len(&self) -> usize {
        self.topics.len()
    }

    pub(crate) fn get(&self, id: Id) -> Option<&TopicRecord> {
        self.topics.get(&id)
    }

    /// Returns the id of every stored topic, including those that are removed.
    pub(crate) fn ids(&self) -> impl Iterator<Item = Id> {
        self.topics.keys().copied()
    }

    /// Inserts or replaces a topic, or deletes it if `record` is `None`.
    pub(super) fn set(&mut self, id: Id, record: Option<TopicRecord>) {
        if let Some(previous) = self.topics.remove(&id) {
            if let Some(siblings) = self.children.get_mut(&previous.parent) {
                let name = folded_name(&previous.name);
                if siblings.get(&name) == Some(&id) {
                    siblings.remove(&name);
                }
            }
            if let Some(siblings) = self.all_children.get_mut(&previous.parent) {
                siblings.remove(&id);
            }
            if let Some(target) = previous.link
                && let Some(aliases) = self.virtual_topics.get_mut(&target)
            {
                aliases.retain(|alias| *alias != id);
            }
        }
        let Some(record) = record else {
            if !self.has_dependents(id) {
                self.children.remove(&id);
                self.all_children.remove(&id);
                self.virtual_topics.remove(&id);
            }
            return;
        };
        self.all_children.entry(record.parent).or_default().insert(id);
        if !record.removed {
            self.children.entry(record.parent).or_default().insert(folded_name(&record.name), id);
        }
        if let Some(target) = record.link {
            self.virtual_topics.entry(target).or_default().push(id);
        }
        self.topics.insert(id, record);
    }

    fn child(&self, parent: Id, name: &str) -> Option<Id> {
        self.children.get(&parent)?.get(&folded_name(name)).copied()
    }

    pub(super) fn children(&self, parent: Id) -> impl DoubleEndedIterator<Item = Id> {
        self.children.get(&parent).into_iter().flat_map(|children| children.values().copied())
    }

    /// Returns the topics below `top`, with parents before their children and siblings by name.
    pub(crate) fn descendants(&self, top: Id) -> Vec<Id> {
        let mut descendants = Vec::new();
        let mut stack: Vec<Id> = self.children(top).rev().collect();
        // The check on the length ends a walk round a cycle.
        while let Some(id) = stack.pop()
            && descendants.len() < self.len()
        {
            descendants.push(id);
            stack.extend(self.children(id).rev());
        }
        descendants
    }

    /// Returns the topics below `top` in any order, with those that are removed.
    pub(crate) fn subtree_with_removed(&self, top: Id) -> Vec<Id> {
        let mut subtree = Vec::new();
        let mut stack = vec![top];
        while let Some(parent) = stack.pop() {
            // A cycle can only lead back to the top.
            for &child in
                self.all_children.get(&parent).into_iter().flatten().filter(|child| **child != top)
            {
                subtree.push(child);
                stack.push(child);
            }
        }
        subtree
    }

    /// Returns whether some topic has this one as its parent, or leads to it.
    pub(super) fn has_dependents(&self, id: Id) -> bool {
        self.all_children.get(&id).is_some_and(|children| !children.is_empty())
            || self.virtual_topics.get(&id).is_some_and(|aliases| !aliases.is_empty())
    }

    /// Returns whether the topic, or one above it, is marked as removed. A missing one is not.
    pub(crate) fn is_removed(&self, id: Id) -> bool {
        let mut steps = iter::once(id).chain(self.ancestors(id));
        steps.any(|step| self.get(step).is_some_and(|record| record.removed))
    }

    /// Looks a topic up by its path. A virtual topic is returned as itself, and is not resolved.
    pub(crate) fn find(&self, topic: &Topic, config: &config::Broker) -> Option<Id> {
        let Some(owner) = owner(topic) else {
            return topic.names.iter().try_fold(ROOT, |parent, name| self.child(parent, name));
        };
        if topic.names.len() == 2 && config.accounts.iter().any(|account| account.name == owner) {
            Some(account_topic_id(&owner))
        } else {
            None
        }
    }

    /// Returns the actual topic that a virtual one leads to. Any other id is returned as it is.
    pub(crate) fn resolve(&self, id: Id) -> Id {
        self.get(id).and_then(|record| record.link).unwrap_or(id)
    }

    /// Returns the topic itself, and then the virtual topics that lead to it.
    pub(super) fn aliases(&self, id: Id) -> impl Iterator<Item = Id> {
        iter::once(id).chain(self.virtual_topics.get(&id).into_iter().flatten().copied())
    }

    /// Returns the topics above this one, from its parent up to the root.
    pub(crate) fn ancestors(&self, id: Id) -> impl Iterator<Item = Id> {
        iter::successors(Some(id), |child| self.get(*child).map(|record| record.parent))
            .skip(1)
            .take(MAX_DEPTH)
    }

    /// Returns whether the topic can still be reached from the root.
    pub(super) fn is_live(&self, id: Id) -> bool {
        for step in iter::once(id).chain(self.ancestors(id)) {
            if self.get(step).is_none_or(|record| record.removed) {
                return step == ROOT;
            }
        }
        false
    }

    /// Returns the path of a topic. An id that is not in the tree is taken for the topic of
    /// `account`, which has no record.
    pub(crate) fn path(&self, id: Id, account: &str) -> Topic {
        if id != ROOT && self.get(id).is_none() {
            return account_topic(account);
        }
        let mut names: Vec<String> = iter::once(id)
            .chain(self.ancestors(id))
            .filter_map(|step| self.get(step))
            .map(|record| record.name.clone())
            .collect();
        names.reverse();
        Topic { names, wildcard: false }
    }

    /// Returns the records to write so that `topic` exists, parents first, or the reason why it
    /// cannot be created.
    pub(crate) fn missing_topics(
        &self,
        topic: &Topic,
        config: &config::Broker,
    ) -> CommandResult<Vec<(Id, TopicRecord)>> {
        if owner(topic).is_some() || topic.names.iter().any(|name| folded_name(name) == TRASH) {
            return Err(Reply::new(405, "Not allowed: Trash and /accounts are reserved"));
        }
        let mut missing = Vec::new();
        let mut parent = ROOT;
        for name in &topic.names {
            if self.resolve(parent) != parent {
                return Err(Reply::new(405, "Not allowed: a virtual topic has no children"));
            }
            if let Some(child) = self.child(parent, name) {
                parent = child;
                continue;
            }
            let id = self.unused_id(parent, name);
            let record = TopicRecord {
                parent,
                name: name.clone(),
                keywords: Vec::new(),
                link: None,
                removed: false,
            };
            missing.push((id, record));
            parent = id;
        }
        if !missing.is_empty() && self.len() + missing.len() > config.quotas.topics {
            return Err(Reply::new(414, "Resource too large: too many topics"));
        }
        Ok(missing)
    }

    /// Derives the id of a new topic from its name, so that two gateways that create the same topic
    /// write the same record. It skips the ids that renamed or removed topics still have.
    fn unused_id(&self, parent: Id, name: &str) -> Id {
        let name = folded_name(name);
        let candidate = |attempt: u32| {
            hash_id(&[b"topic", &parent.to_be_bytes(), name.as_bytes(), &attempt.to_be_bytes()])
        };
        (0..).map(candidate).find(|id| self.get(*id).is_none()).unwrap_or_default()
    }
}
