//! The commands that need the `manage` right: they create, rename and remove topics, set their
//! keywords, and remove their messages.

use std::iter;

use crate::broker::core::Broker;
use crate::broker::reply::{CommandResult, topic_not_found, unauthorized};
use crate::broker::state::{AccountView, owner};
use crate::broker::store::record::{
    Change, Id, StoreRecord, Subscription, TopicRecord, put_topics,
};
use crate::ir::{MAX_LEVELS, Topic};
use crate::wire::smqp::{Command, IdRanges, Reply, Resource};

/// The limit on all of a topic's keywords, with [`KEYWORD_OVERHEAD_BYTES`] added for each.
const MAX_KEYWORD_BYTES: usize = 2048;
const KEYWORD_OVERHEAD_BYTES: usize = 8;
const REMOVALS_PER_COMMIT: usize = 4096;

fn check_keywords(keywords: &[String]) -> CommandResult<()> {
    let bytes: usize = keywords.iter().map(|keyword| keyword.len() + KEYWORD_OVERHEAD_BYTES).sum();
    if bytes > MAX_KEYWORD_BYTES {
        return Err(Reply::new(413, "Entity too large: too many keywords"));
    }
    Ok(())
}

impl Broker {
    /// Executes a command that changes the tree.
    pub(super) async fn manage_topics(&self, account: &str, command: &Command) -> CommandResult {
        let prepare = |view: &AccountView<'_>| match command {
            Command::Create { topic, keywords, link } => {
                Ok((view.create_topic(topic, keywords, link.as_ref())?, Reply::ok()))
            }
            Command::Rename(old, new) => Ok((view.rename_topic(old, new)?, Reply::ok())),
            Command::Remove(topic) => view.remove_topic(topic),
            Command::SetKeywords(topic, keywords) => {
                Ok((view.set_keywords(topic, keywords)?, Reply::ok()))
            }
            _ => Err(Reply::new(501, "Not implemented")),
        };
        self.update(|state, config| {
            let account = config.account(account).map_err(|_| unauthorized())?;
            prepare(&AccountView { state, config, account })
        })
        .await
    }

    /// Deletes the messages that have these ids now, in as many commits as it takes.
    pub(super) async fn remove_messages(
        &self,
        account: &str,
        topic: &Topic,
        ids: &IdRanges,
    ) -> CommandResult {
        let keys: Vec<Id> = self.with_view(account, |view| {
            let queue_key = view.find_queue(&view.account.manage, topic)?;
            Ok(view.messages(queue_key, ids).map(|envelope| envelope.key).collect())
        })?;
        for batch in keys.chunks(REMOVALS_PER_COMMIT) {
            self.delete_messages(batch.iter().copied()).await?;
        }
        Ok(Reply::listing([format!("{} messages removed", keys.len())]))
    }
}

// These methods check a command and return its changes. They change nothing themselves.
impl AccountView<'_> {
    /// Looks up a topic that the account must be allowed to manage, with all its descendants if
    /// `recursive` is set.
    fn find_managed(&self, topic: &Topic, recursive: bool) -> CommandResult<(Id, TopicRecord)> {
        let tree = &self.state.tree;
        let acl = &self.account.manage;
        if owner(topic).is_some() || !acl.allows(topic) {
            return Err(unauthorized());
        }
        let id = tree.find(topic, self.config).ok_or_else(topic_not_found)?;
        if recursive
            && !tree
                .descendants(id)
                .into_iter()
                .all(|descendant| acl.allows(&self.path(descendant)))
        {
            return Err(unauthorized());
        }
        let record = tree.get(id).ok_or_else(|| Reply::new(405, "Not allowed on the root"))?;
        Ok((id, record.clone()))
    }

    /// Checks that the account may put a new topic at this path. Returns the records of its missing
    /// ancestors, and last that of the topic itself.
    fn new_topic_records(&self, topic: &Topic) -> CommandResult<Vec<(Id, TopicRecord)>> {
        if !self.account.manage.allows(topic) {
            return Err(unauthorized());
        }
        let missing = self.state.tree.missing_topics(topic, self.config)?;
        // §2.2 forbids this. The topics that a peer causes are exempt, since its domain may be an
        // address.
        if missing.iter().any(|(_, record)| record.name.starts_with(char::is_numeric)) {
            return Err(Reply::new(400, "Bad request: a topic's name cannot start with a digit"));
        }
        if missing.is_empty() {
            return Err(Reply::new(409, "Conflict: that topic exists"));
        }
        Ok(missing)
    }

    /// Creates a topic, which is a virtual one if `link` names the actual topic that it leads to.
    fn create_topic(
        &self,
        topic: &Topic,
        keywords: &[String],
        link: Option<&Topic>,
    ) -> CommandResult<Vec<Change>> {
        if link.is_some_and(|link| link.covers(topic)) {
            return Err(Reply::new(409, "Conflict: a topic cannot lead to itself"));
        }
        let mut records = self.new_topic_records(topic)?;
        let link = link.map(|link| self.find(link)).transpose()?;
        if let Some(target) = link
            && self.state.tree.get(target).is_none_or(|record| record.link.is_some())
        {
            return Err(Reply::new(405, "Not allowed: a virtual topic must lead to an actual one"));
        }
        check_keywords(keywords)?;
        if let Some((_, record)) = records.last_mut() {
            record.keywords = keywords.to_vec();
            record.link = link;
        }
        Ok(put_topics(records))
    }

    fn set_keywords(&self, topic: &Topic, keywords: &[String]) -> CommandResult<Vec<Change>> {
        let (id, mut record) = self.find_managed(topic, false)?;
        check_keywords(keywords)?;
        record.keywords = keywords.to_vec();
        Ok(vec![StoreRecord::Topic(record).put(id)])
    }

    fn rename_topic(&self, old: &Topic, new: &Topic) -> CommandResult<Vec<Change>> {
        let (id, record) = self.find_managed(old, true)?;
        if old.is_prefix_of(new) {
            return Err(Reply::new(409, "Conflict: a topic cannot be moved to or below itself"));
        }
        for descendant in self.state.tree.descendants(id) {
            let new_depth = self.path(descendant).names.len() - old.names.len() + new.names.len();
            if new_depth > MAX_LEVELS {
                return Err(Reply::new(402, "Topic too long: its children would be too deep"));
            }
        }
        // The topic takes the place of the last new one, and keeps its id.
        let mut records = self.new_topic_records(new)?;
        if let Some((_, TopicRecord { parent, name, .. })) = records.pop() {
            records.push((id, TopicRecord { parent, name, ..record }));
        }
        let mut changes = self.preserve_pending(id, new);
        changes.extend(put_topics(records));
        Ok(changes)
    }

    /// Returns new subscriptions for the accounts that have messages pending in a topic which is
    /// moving out from under their wildcard (§4.1.6.1.1).
    fn preserve_pending(&self, moved: Id, new: &Topic) -> Vec<Change> {
        let tree = &self.state.tree;
        let former_ancestors: Vec<Id> = tree
            .ancestors(moved)
            .filter(|ancestor| !self.path(*ancestor).is_prefix_of(new))
            .collect();
        // Removed topics may still hold messages.
        let mut moving_topics = tree.subtree_with_removed(moved);
        moving_topics.push(moved);
        let mut changes = Vec::new();
        let subscriptions = &self.state.subscriptions;
        for account in subscriptions.accounts() {
            let subscription_to = |topic: Id, wildcard| {
                subscriptions.get(account, (Resource::Message, topic, wildcard))
            };
            let earliest_wildcard = former_ancestors
                .iter()
                .filter_map(|ancestor| subscription_to(*ancestor, true))
                .min_by_key(|subscription| subscription.since);
            let Some(wildcard) = earliest_wildcard else { continue };
            for &topic in &moving_topics {
                if subscription_to(topic, false).is_some_and(|exact| exact.since <= wildcard.since)
                {
                    continue;
                }
                if !self.state.owed(account, tree.resolve(topic)).is_empty() {
                    let subscription = Subscription { topic, wildcard: false, ..wildcard.clone() };
                    let key = subscription.key();
                    changes.push(StoreRecord::Subscription(subscription).put(key));
                }
            }
        }
        changes
    }

    /// Marks an actual topic as removed, so that its pending messages are still delivered. A
    /// virtual topic is deleted at once, which is refused while messages are pending through it.
    fn remove_topic(&self, topic: &Topic) -> CommandResult<(Vec<Change>, Reply)> {
        let state = self.state;
        let (id, record) = self.find_managed(topic, true)?;
        let mut pending = 0;
        for topic in iter::once(id).chain(state.tree.descendants(id)) {
            pending += state.backlog(topic, self.config).len();
        }
        let reply = Reply::listing([format!("{pending} messages pending")]);
        let Some(actual) = record.link else {
            let removed = StoreRecord::Topic(TopicRecord { removed: true, ..record });
            return Ok((vec![removed.put(id)], reply));
        };
        for account in state.subscribers(actual, self.config) {
            if !state.subscribes_through(account, id) {
                continue;
            }
            let owed = state.owed(account, actual);
            let mut envelopes = owed.iter().filter_map(|smuid| state.messages.get(smuid, false));
            if envelopes
                .any(|envelope| state.delivery_topic(account, &envelope, self.config) == Some(id))
            {
                return Err(Reply::new(409, "Conflict: its subscribers have messages pending"));
            }
        }
        let mut changes = vec![Change::delete(id)];
        for subscription in state.subscriptions.naming(id) {
            changes.push(Change::delete(subscription.key()));
        }
        Ok((changes, reply))
    }
}
