//! The accounts' subscriptions, indexed by account and by topic.

use std::collections::{BTreeSet, HashMap};

use super::tree::Tree;
use crate::broker::store::record::{Id, Subscription};
use crate::wire::smqp::Resource;

/// What a subscription is to: a resource, a topic, and whether it has a wildcard.
pub(crate) type Target = (Resource, Id, bool);

/// All stored subscriptions, including those of accounts that are no longer configured.
#[derive(Default)]
pub(crate) struct Subscriptions {
    by_account: HashMap<String, HashMap<Target, Subscription>>,
    by_target: HashMap<Target, BTreeSet<String>>,
    /// A deletion carries only the key of the record.
    by_key: HashMap<Id, Subscription>,
}

impl Subscription {
    fn target(&self) -> Target {
        (self.resource, self.topic, self.wildcard)
    }
}

/// Returns each target that covers a topic, with the topic's name under it: the topic itself, or a
/// virtual one that leads to it.
fn covering_targets(
    tree: &Tree,
    resource: Resource,
    topic: Id,
) -> impl Iterator<Item = (Id, Target)> {
    tree.aliases(topic).flat_map(move |alias| {
        // A wildcard on topics also reports on the topic that it starts from.
        let own_wildcard = (resource == Resource::Topic).then_some((resource, alias, true));
        let wildcards = tree.ancestors(alias).map(move |ancestor| (resource, ancestor, true));
        let targets = [(resource, alias, false)].into_iter().chain(own_wildcard).chain(wildcards);
        targets.map(move |target| (alias, target))
    })
}

impl Subscriptions {
    /// Adds or replaces a subscription, and returns whether it is new.
    pub(super) fn insert(&mut self, key: Id, subscription: &Subscription) -> bool {
        let account = &subscription.account;
        let of_account = self.by_account.entry(account.clone()).or_default();
        of_account.insert(subscription.target(), subscription.clone());
        self.by_target.entry(subscription.target()).or_default().insert(account.clone());
        self.by_key.insert(key, subscription.clone()).is_none()
    }

    pub(super) fn remove(&mut self, key: Id) -> Option<Subscription> {
        let subscription = self.by_key.remove(&key)?;
        let target = subscription.target();
        if let Some(of_account) = self.by_account.get_mut(&subscription.account) {
            of_account.remove(&target);
        }
        if let Some(accounts) = self.by_target.get_mut(&target) {
            accounts.remove(&subscription.account);
            if accounts.is_empty() {
                self.by_target.remove(&target);
            }
        }
        Some(subscription)
    }

    pub(crate) fn accounts(&self) -> impl Iterator<Item = &str> {
        self.by_account.keys().map(String::as_str)
    }

    pub(crate) fn get(&self, account: &str, target: Target) -> Option<&Subscription> {
        self.by_account.get(account)?.get(&target)
    }

    pub(crate) fn of_account(&self, account: &str) -> impl Iterator<Item = &Subscription> {
        self.by_account.get(account).into_iter().flat_map(HashMap::values)
    }

    pub(crate) fn count_of(&self, account: &str) -> usize {
        self.by_account.get(account).map_or(0, HashMap::len)
    }

    /// Returns the subscriptions that name this very topic, of any account and to any resource.
    pub(crate) fn naming(&self, topic: Id) -> Vec<&Subscription> {
        let mut subscriptions = Vec::new();
        for resource in [Resource::Message, Resource::Topic, Resource::Subscriber] {
            for target in [(resource, topic, false), (resource, topic, true)] {
                for account in self.by_target.get(&target).into_iter().flatten() {
                    subscriptions.extend(self.get(account, target));
                }
            }
        }
        subscriptions
    }

    /// Returns the accounts that subscribe to this resource of a topic in any way.
    pub(super) fn subscribers(&self, tree: &Tree, resource: Resource, topic: Id) -> BTreeSet<&str> {
        let mut accounts = BTreeSet::new();
        for (_, target) in covering_targets(tree, resource, topic) {
            accounts.extend(self.by_target.get(&target).into_iter().flatten().map(String::as_str));
        }
        accounts
    }

    /// Returns the account's subscriptions that cover a topic, each with the topic or virtual topic
    /// through which it does.
    pub(super) fn covering<'a>(
        &'a self,
        tree: &'a Tree,
        account: &'a str,
        resource: Resource,
        topic: Id,
    ) -> impl Iterator<Item = (Id, &'a Subscription)> {
        covering_targets(tree, resource, topic)
            .filter_map(move |(alias, target)| Some((alias, self.get(account, target)?)))
    }
}
