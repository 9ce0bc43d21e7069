//! The commands on subscriptions, which belong to an account and outlive its sessions.

use jiff::Timestamp;

use crate::broker::core::Broker;
use crate::broker::reply::{CommandResult, unauthorized};
use crate::broker::state::AccountView;
use crate::broker::store::record::{Change, ROOT, StoreRecord, Subscription, account_topic_id};
use crate::ir::Topic;
use crate::wire::smqp::{Reply, Resource};

impl AccountView<'_> {
    /// Returns the account's subscriptions, each with its topic as it was subscribed to. They are
    /// sorted by resource and then by topic.
    fn subscriptions(&self) -> Vec<(&Subscription, Topic)> {
        let own_topic = account_topic_id(&self.account.name);
        // A subscription that raced with the deletion of its topic is kept, and has no path to show.
        let has_topic = |id| id == ROOT || id == own_topic || self.state.tree.get(id).is_some();
        let mut sorted: Vec<_> = self
            .state
            .subscriptions
            .of_account(&self.account.name)
            .filter(|subscription| has_topic(subscription.topic))
            .map(|subscription| {
                let path = self.path(subscription.topic);
                (subscription, Topic { wildcard: subscription.wildcard, ..path })
            })
            .collect();
        sorted.sort_by_cached_key(|(subscription, topic)| {
            (subscription.resource as u8, topic.to_string().to_lowercase())
        });
        sorted
    }

    /// Lists the account's subscriptions to messages, and not those to other resources.
    pub(super) fn list_subscriptions(&self) -> CommandResult {
        let topics = self
            .subscriptions()
            .into_iter()
            .filter(|(subscription, _)| subscription.resource == Resource::Message)
            .map(|(_, topic)| topic)
            .filter(|topic| self.may_show(topic));
        Ok(Reply::listing(topics))
    }

    /// Checks a new subscription. Returns its change, and the reply that lists the topics it
    /// covers.
    fn prepare_subscription(
        &self,
        resource: Resource,
        topic: &Topic,
        since: Option<Timestamp>,
    ) -> CommandResult<(Change, Reply)> {
        // Only messages need the right to subscribe, so a publisher may watch its topics and their
        // subscribers. A wildcard needs the right to just some topic, since each message is checked
        // when it is delivered.
        let acl = &self.account.subscribe;
        let id = match resource {
            Resource::Message if !topic.wildcard => self.find_permitted(acl, topic)?,
            Resource::Message if !self.allows(acl, topic) && !acl.allows_at_or_below(topic) => {
                return Err(unauthorized());
            }
            _ => self.find(topic)?,
        };
        if topic.wildcard && self.state.tree.resolve(id) != id {
            return Err(Reply::new(405, "Not allowed: a virtual topic has no children"));
        }
        let existing = &self.state.subscriptions;
        if existing.count_of(&self.account.name) >= self.config.quotas.subscriptions
            && existing.get(&self.account.name, (resource, id, topic.wildcard)).is_none()
        {
            return Err(Reply::new(414, "Resource too large: too many subscriptions"));
        }
        let subscription = Subscription {
            account: self.account.name.clone(),
            resource,
            topic: id,
            wildcard: topic.wildcard,
            since: since.map(Timestamp::as_millisecond),
        };
        let key = subscription.key();
        let mut covered = if topic.wildcard { self.visible_below(id, true) } else { vec![id] };
        if resource == Resource::Message {
            covered.retain(|id| self.is_permitted(acl, *id));
        }
        let reply = Reply::listing(covered.into_iter().map(|id| self.path(id)));
        Ok((StoreRecord::Subscription(subscription).put(key), reply))
    }
}

impl Broker {
    pub(super) async fn subscribe(
        &self,
        account: &str,
        resource: Resource,
        topic: &Topic,
        since: Option<Timestamp>,
    ) -> CommandResult {
        if resource == Resource::Message && *topic == Topic::ALL {
            return Err(Reply::new(510, "Maximum quantity exceeded"));
        }
        let (change, reply) =
            self.with_view(account, |view| view.prepare_subscription(resource, topic, since))?;
        self.commit(vec![change]).await?;
        Ok(reply)
    }

    /// Ends the subscriptions that `topic` covers, to one resource or to all of them.
    pub(super) async fn unsubscribe(
        &self,
        account: &str,
        resource: Option<Resource>,
        topic: &Topic,
    ) -> CommandResult {
        let (mut changes, lines) = self.with_view(account, |view| {
            let mut changes = Vec::new();
            let mut lines = Vec::new();
            for (subscription, path) in view.subscriptions() {
                if resource.is_none_or(|resource| resource == subscription.resource)
                    && topic.covers(&path)
                {
                    changes.push(Change::delete(subscription.key()));
                    if view.may_show(&path) {
                        lines.push(format!("{} {path}", subscription.resource.name()));
                    }
                }
            }
            Ok((changes, lines))
        })?;
        if changes.is_empty() && !topic.wildcard {
            return Err(Reply::new(404, "Not found: no such subscription"));
        }
        // In reverse order, a watch on subscribers ends before it can report on this very command.
        changes.reverse();
        self.commit(changes).await?;
        Ok(Reply::listing(lines))
    }
}
