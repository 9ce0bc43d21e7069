//! The commands that reshape the topic tree.

use super::accounts::{Sight, not_found, unauthorized};
use super::entry::{Entry, Id, ROOT, Subscription, TopicEntry, delete, id_of};
use super::state::{Held, State};
use super::store::Change;
use super::tree::{TRASH, folded, owner};
use super::{Broker, Served};
use crate::config;
use crate::ir::{MOST_LEVELS, Topic};
use crate::wire::smqp::{Command, Reply, Resource};

const MOST_KEYWORD_BYTES: usize = 2048;

fn exists() -> Reply {
    Reply::new(409, "Conflict: that topic exists")
}

fn check_keywords(keywords: &[String]) -> Served<Vec<String>> {
    let fits = keywords.iter().map(|own| own.len() + 8).sum::<usize>() <= MOST_KEYWORD_BYTES;
    fits.then(|| keywords.to_vec())
        .ok_or_else(|| Reply::new(413, "Entity too large: too many keywords"))
}

impl State {
    /// The entries of the topics along a path that do not exist yet, and the id of its end.
    ///
    /// Ids follow from names, so two gateways that create the same topic write the same entry.
    pub(super) fn missing_topics(
        &self,
        topic: &Topic,
        settings: &config::Broker,
    ) -> Served<(Vec<(Id, TopicEntry)>, Id)> {
        if owner(topic).is_some() || topic.names.iter().any(|name| folded(name) == TRASH) {
            return Err(Reply::new(405, "Not allowed: Trash and /accounts are reserved"));
        }
        let (mut missing, mut parent) = (Vec::new(), ROOT);
        for name in &topic.names {
            if self.tree.actual(parent) != parent {
                return Err(Reply::new(405, "Not allowed: a virtual topic has no children"));
            }
            parent = self.tree.child(parent, name).unwrap_or_else(|| {
                let candidate = |attempt: u32| {
                    id_of(&[
                        b"topic",
                        &parent.to_be_bytes(),
                        folded(name).as_bytes(),
                        &attempt.to_be_bytes(),
                    ])
                };
                let id = (0..)
                    .map(candidate)
                    .find(|id| self.tree.get(*id).is_none())
                    .unwrap_or_default();
                missing.push((
                    id,
                    TopicEntry {
                        parent,
                        name: name.clone(),
                        keywords: Vec::new(),
                        link: None,
                        removed: false,
                    },
                ));
                id
            });
        }
        if !missing.is_empty() && self.tree.len() + missing.len() > settings.quotas.topics {
            return Err(Reply::new(414, "Resource too large: too many topics"));
        }
        Ok((missing, parent))
    }
}

pub(crate) fn put_topics(topics: Vec<(Id, TopicEntry)>) -> Vec<Change> {
    topics.into_iter().map(|(id, entry)| Entry::Topic(entry).put(id)).collect()
}

impl Broker {
    pub(super) async fn manage(&self, account: &str, command: &Command) -> Served {
        let _alone = self.reshaping.lock().await;
        let (changes, reply) = self.look(account, |sight| match command {
            Command::Create { topic, keywords, link } => {
                Ok((sight.create(topic, keywords, link.as_ref())?, Reply::ok()))
            }
            Command::Rename(old, new) => Ok((sight.rename(old, new)?, Reply::ok())),
            Command::Remove(topic) => sight.remove(topic),
            Command::SetKeywords(topic, keywords) => {
                let (id, entry) = sight.managed(topic, false)?;
                Ok((
                    put_topics(vec![(
                        id,
                        TopicEntry { keywords: check_keywords(keywords)?, ..entry },
                    )]),
                    Reply::ok(),
                ))
            }
            Command::RemoveMessages(topic, ids) => {
                let queue = sight.find_queue(&sight.account.manage, topic)?;
                let doomed: Vec<_> =
                    sight.held(queue).filter(|held| ids.contains(held.smuid)).collect();
                let changes = doomed
                    .iter()
                    .flat_map(|held| sight.state.removal(held, sight.settings))
                    .collect();
                Ok((changes, Reply::listing([format!("{} messages removed", doomed.len())])))
            }
            _ => Err(Reply::new(501, "Not implemented")),
        })?;
        self.commit(changes).await.map(|()| reply)
    }

    /// Creates a topic for the broker's own purposes, if it is not there.
    pub(super) async fn ensure_topic(&self, topic: &Topic) -> Served<()> {
        let _alone = self.reshaping.lock().await;
        let (missing, _) = self.state().missing_topics(topic, &self.settings.load())?;
        self.commit(put_topics(missing)).await
    }
}

impl Sight<'_> {
    fn managed(&self, topic: &Topic, with_all_below: bool) -> Served<(Id, TopicEntry)> {
        let (tree, manage) = (&self.state.tree, &self.account.manage);
        if owner(topic).is_some() || !manage.allows(topic) {
            return Err(unauthorized());
        }
        let id = tree.find(topic, self.settings).ok_or_else(not_found)?;
        if with_all_below
            && !tree.descendants(id).into_iter().all(|own| manage.allows(&self.path(own)))
        {
            return Err(unauthorized());
        }
        Ok((id, tree.get(id).ok_or_else(|| Reply::new(405, "Not allowed on the root"))?.clone()))
    }

    /// The topics to make so that a new one can be at this path, with it last.
    fn room_for(&self, topic: &Topic) -> Served<Vec<(Id, TopicEntry)>> {
        if !self.account.manage.allows(topic) {
            return Err(unauthorized());
        }
        let (missing, _) = self.state.missing_topics(topic, self.settings)?;
        // §2.2. A peer's domain is exempt, since it may be an address.
        if missing.iter().any(|(_, entry)| entry.name.starts_with(char::is_numeric)) {
            return Err(Reply::new(400, "Bad request: a topic's name cannot start with a digit"));
        }
        if missing.is_empty() { Err(exists()) } else { Ok(missing) }
    }

    fn create(
        &self,
        topic: &Topic,
        keywords: &[String],
        link: Option<&Topic>,
    ) -> Served<Vec<Change>> {
        if link.is_some_and(|link| link.covers(topic)) {
            return Err(Reply::new(409, "Conflict: a topic cannot lead to itself"));
        }
        let mut missing = self.room_for(topic)?;
        let link = link.map(|link| self.find(link)).transpose()?;
        if link.is_some_and(|id| self.state.tree.get(id).is_none_or(|entry| entry.link.is_some())) {
            return Err(Reply::new(405, "Not allowed: a virtual topic must lead to an actual one"));
        }
        if let Some((_, entry)) = missing.last_mut() {
            (entry.keywords, entry.link) = (check_keywords(keywords)?, link);
        }
        Ok(put_topics(missing))
    }

    fn rename(&self, old: &Topic, new: &Topic) -> Served<Vec<Change>> {
        let (id, entry) = self.managed(old, true)?;
        if old.leads_to(new) {
            return Err(Reply::new(409, "Conflict: a topic cannot be moved to or below itself"));
        }
        let depth = |own: Id| self.path(own).names.len() - old.names.len() + new.names.len();
        if self.state.tree.descendants(id).into_iter().any(|own| depth(own) > MOST_LEVELS) {
            return Err(Reply::new(402, "Topic too long: its children would be too deep"));
        }
        let mut missing = self.room_for(new)?;
        if let Some(last) = missing.last_mut() {
            *last = (id, TopicEntry { parent: last.1.parent, name: last.1.name.clone(), ..entry });
        }
        Ok([self.keep_pending(id, new), put_topics(missing)].concat())
    }

    /// Subscriptions for the accounts that await messages in a topic which is moving out from
    /// under their wildcard (§4.1.6.1.1).
    fn keep_pending(&self, moved: Id, new: &Topic) -> Vec<Change> {
        let (state, tree) = (self.state, &self.state.tree);
        let left: Vec<Id> =
            tree.ancestors(moved).filter(|own| !self.path(*own).leads_to(new)).collect();
        // With removed ones, which may still hold messages.
        let is_moving = |id: &Id| *id == moved || tree.ancestors(*id).any(|own| own == moved);
        let (topics, mut changes): (Vec<Id>, _) =
            (tree.iter().map(|(id, _)| id).filter(is_moving).collect(), Vec::new());
        for (account, all) in &state.subscriptions {
            let on = |topic: Id, wildcard| all.get(&(Resource::Message, topic, wildcard));
            let Some(widest) =
                left.iter().filter_map(|own| on(*own, true)).min_by_key(|own| own.since)
            else {
                continue;
            };
            for topic in topics
                .iter()
                .filter(|own| on(**own, false).is_none_or(|exact| exact.since > widest.since))
            {
                if self
                    .held((tree.actual(*topic), false))
                    .any(|held| state.is_pending(account, held))
                {
                    let own = Subscription { topic: *topic, wildcard: false, ..widest.clone() };
                    changes.push(Entry::Subscription(own.clone()).put(own.key()));
                }
            }
        }
        changes
    }

    fn remove(&self, topic: &Topic) -> Served<(Vec<Change>, Reply)> {
        let (id, entry) = self.managed(topic, true)?;
        let all = [id].into_iter().chain(self.state.tree.descendants(id));
        let pending = all
            .flat_map(|own| self.held((own, false)))
            .filter(|held| self.state.is_awaited(held, self.settings))
            .count();
        let change = if let Some(actual) = entry.link {
            let is_awaited_here = |held: &Held, account: &String| {
                self.state.name_for(account, held) == Some(id)
                    && self.state.is_pending(account, held)
            };
            let accounts = || self.state.subscriptions.keys();
            if self
                .held((actual, false))
                .any(|held| accounts().any(|own| is_awaited_here(held, own)))
            {
                return Err(Reply::new(409, "Conflict: its subscribers have messages pending"));
            }
            delete(id)
        } else {
            Entry::Topic(TopicEntry { removed: true, ..entry }).put(id)
        };
        Ok((vec![change], Reply::listing([format!("{pending} messages pending")])))
    }
}
