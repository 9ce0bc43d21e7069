//! Tells sessions about changes to the topics and the subscriber counts that they subscribe to.

use std::collections::HashSet;

use super::mirror::State;
use super::view::AccountView;
use crate::broker::store::record::{Id, Subscription, TopicRecord};
use crate::config;
use crate::wire::smqp::{Notification, Resource, format_keywords};

impl State {
    /// Notifies the sessions that subscribe to this resource of a topic. `header` makes the header
    /// of the notification for each account, or returns `None` to send it none.
    fn notify(
        &mut self,
        resource: Resource,
        topic: Id,
        config: &config::Broker,
        mut header: impl FnMut(&AccountView<'_>) -> Option<(&'static str, String)>,
    ) {
        for name in self.subscriptions.subscribers(&self.tree, resource, topic) {
            if self.mailboxes.count_of(name) == 0 {
                continue;
            }
            let Ok(account) = config.account(name) else { continue };
            let view = AccountView { state: self, config, account };
            let covering = self.subscriptions.covering(&self.tree, name, resource, topic);
            let mut paths = covering.map(|(alias, _)| view.path(alias));
            let Some(path) = paths.find(|path| view.can_see(path)) else { continue };
            let Some(header) = header(&view) else { continue };
            let notification =
                Notification::other(format!("{} {path}", resource.name()), Some(header));
            self.mailboxes.for_each_of(name, |mailbox| {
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
            self.notify(Resource::Subscriber, topic, config, |view| {
                Some(("COUNT", view.state.subscribers(topic, config).len().to_string()))
            });
        }
    }

    /// Updates the tree and announces the change. Renames and removals are announced under the old
    /// name, and the rest under the new.
    pub(super) fn set_topic(
        &mut self,
        id: Id,
        record: Option<TopicRecord>,
        config: &config::Broker,
    ) {
        let before = self.tree.get(id).filter(|record| !record.removed).cloned();
        let after = record.as_ref().filter(|record| !record.removed).cloned();
        let mut told_of_rename = HashSet::new();
        match (&before, &after) {
            (Some(_), None) => self.notify(Resource::Topic, id, config, |_| action("DELETED")),
            (Some(old), Some(new)) if old.parent != new.parent || old.name != new.name => {
                let new_path = self.tree.path(new.parent, "").child(&new.name);
                self.notify(Resource::Topic, id, config, |view| {
                    // An account must not learn the name of a topic that it may not see.
                    if !view.can_see(&new_path) {
                        return action("DELETED");
                    }
                    told_of_rename.insert(view.account.name.clone());
                    action(&format!("RENAME {new_path}"))
                });
            }
            _ => {}
        }
        let old_place = self.tree.get(id).map(|record| (record.parent, &record.name));
        let has_new_place =
            record.as_ref().is_some_and(|record| Some((record.parent, &record.name)) != old_place);
        self.tree.set(id, record);
        if has_new_place && !self.mailboxes.is_empty() {
            self.backfill_subtree(id);
        }
        if after.is_some() && (before.is_none() || has_new_place) {
            self.notify(Resource::Topic, id, config, |view| {
                if told_of_rename.contains(&view.account.name) { None } else { action("ADDED") }
            });
        }
        if let (Some(old), Some(new)) = (before, after)
            && old.keywords != new.keywords
        {
            self.notify(Resource::Topic, id, config, |_| {
                action(&format!("KEYWORDS ({})", format_keywords(&new.keywords)))
            });
        }
    }
}

fn action(text: &str) -> Option<(&'static str, String)> {
    Some(("ACTION", text.to_owned()))
}
