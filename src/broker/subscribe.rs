//! Subscriptions, which belong to an account and outlive its sessions.

use jiff::Timestamp;

use super::accounts::{Sight, unauthorized};
use super::entry::{Entry, Subscription, delete};
use super::{Broker, Served};
use crate::ir::Topic;
use crate::wire::smqp::{Reply, Resource};

impl Sight<'_> {
    /// Sorted, each with the topic as it was subscribed to.
    fn subscriptions(&self) -> Vec<(&Subscription, Topic)> {
        let all = self
            .state
            .subscriptions
            .get(&self.account.name)
            .into_iter()
            .flat_map(|all| all.values());
        let mut all: Vec<_> = all
            .map(|own| (own, Topic { wildcard: own.wildcard, ..self.path(own.topic) }))
            .collect();
        all.sort_by_cached_key(|(own, topic)| {
            (own.resource as u8, topic.to_string().to_lowercase())
        });
        all
    }

    pub(super) fn list_subscriptions(&self) -> Served {
        let to_messages =
            self.subscriptions().into_iter().filter(|(own, _)| own.resource == Resource::Message);
        Ok(Reply::listing(to_messages.map(|(_, topic)| topic)))
    }
}

impl Broker {
    pub(super) async fn subscribe(
        &self,
        account: &str,
        resource: Resource,
        topic: &Topic,
        since: Option<Timestamp>,
    ) -> Served {
        if resource == Resource::Message && *topic == Topic::EVERYTHING {
            return Err(Reply::new(510, "Maximum quantity exceeded"));
        }
        let (change, reply) = self.look(account, |sight| {
            // A publisher may watch its topics and their subscribers. Each message is checked as it leaves.
            let list = &sight.account.subscribe;
            let id = match resource {
                Resource::Message if !topic.wildcard => sight.find_for(list, topic)?,
                Resource::Message if !sight.allows(list, topic) && !list.reaches(topic) => {
                    return Err(unauthorized());
                }
                _ => sight.find(topic)?,
            };
            if topic.wildcard && sight.state.tree.actual(id) != id {
                return Err(Reply::new(405, "Not allowed: a virtual topic has no children"));
            }
            let since = since.map(Timestamp::as_millisecond);
            let own = Subscription {
                account: account.to_owned(),
                resource,
                topic: id,
                wildcard: topic.wildcard,
                since,
            };
            let existing = sight.state.subscriptions.get(account);
            if existing.is_some_and(|all| {
                all.len() >= sight.settings.quotas.subscriptions
                    && !all.contains_key(&(resource, id, topic.wildcard))
            }) {
                return Err(Reply::new(414, "Resource too large: too many subscriptions"));
            }
            let mut topics = if topic.wildcard { sight.visible_below(id, true) } else { vec![id] };
            topics.retain(|own| resource != Resource::Message || sight.may(list, *own));
            Ok((
                Entry::Subscription(own.clone()).put(own.key()),
                Reply::listing(topics.into_iter().map(|own| sight.path(own))),
            ))
        })?;
        self.commit(vec![change]).await.map(|()| reply)
    }

    pub(super) async fn unsubscribe(
        &self,
        account: &str,
        resource: Option<Resource>,
        topic: &Topic,
    ) -> Served {
        let (changes, lines): (Vec<_>, Vec<_>) = self.look(account, |sight| {
            let ended = sight.subscriptions().into_iter().filter(|(own, name)| {
                resource.is_none_or(|r| r == own.resource) && topic.covers(name)
            });
            Ok(ended
                .map(|(own, name)| (delete(own.key()), format!("{} {name}", own.resource.name())))
                .unzip())
        })?;
        if changes.is_empty() && !topic.wildcard {
            return Err(Reply::new(404, "Not found: no such subscription"));
        }
        // In reverse, so that a watch on subscribers ends before it can report on this very command.
        self.commit(changes.into_iter().rev().collect()).await.map(|()| Reply::listing(lines))
    }
}
