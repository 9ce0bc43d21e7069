//! The mirror of the store, and the mailboxes of the sessions on this broker.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use super::entry::{Entry, Id, MessageEntry, Profile, Seen, Subscription, TopicEntry, content_id};
use super::mailbox::{Mailbox, is_link};
use super::store::Change;
use super::tree::Tree;
use crate::config;
use crate::ir::Topic;
use crate::wire::smqp::{Message, Notice, Resource, write_keywords};

/// A message as it is delivered, with its `Smuid`.
pub(crate) struct Held {
    pub key: Id,
    pub smuid: u64,
    pub topic: Id,
    pub in_trash: bool,
    pub received: i64,
    pub expires: Option<i64>,
    pub identity: Option<Id>,
    repeat_window: i64,
    pub receipt_to: Option<String>,
    pub message: Arc<Message>,
    pub size: usize,
}

#[derive(Default)]
pub(crate) struct Queue {
    pub messages: BTreeMap<u64, Arc<Held>>,
    pub bytes: usize,
}

pub(crate) type Subscriptions = HashMap<(Resource, Id, bool), Subscription>;

#[derive(Default)]
pub(crate) struct State {
    pub tree: Tree,
    pub messages: HashMap<Id, Arc<Held>>,
    /// By topic, and whether it is that topic's trash.
    pub queues: HashMap<(Id, bool), Queue>,
    pub expiries: BTreeSet<(i64, Id)>,
    pub bytes: usize,
    /// For each message, the accounts that are done with it.
    pub done: HashMap<Id, Vec<String>>,
    /// By identity. True if it is an entry of its own.
    pub seen: HashMap<Id, (Seen, bool)>,
    pub subscriptions: HashMap<String, Subscriptions>,
    subscription_keys: HashMap<Id, Subscription>,
    pub profiles: HashMap<String, Profile>,
    /// Entries that are of no use, to be deleted.
    pub garbage: Vec<Id>,
    pub mailboxes: HashMap<u64, Mailbox>,
    pub next_mailbox: u64,
    /// The configured topics, once they have been created.
    pub created: Vec<Topic>,
}

impl Held {
    fn new(key: Id, smuid: u64, entry: MessageEntry, domain: &str) -> Self {
        let MessageEntry {
            topic,
            in_trash,
            received,
            expires,
            identity,
            repeat_window,
            receipt_to,
            mut message,
            ..
        } = entry;
        if message.is_guaranteed() {
            message.headers.set("Smuid", format!("{domain}/{smuid}"));
        }
        Self {
            key,
            smuid,
            topic,
            in_trash,
            received,
            expires,
            identity,
            repeat_window,
            receipt_to,
            size: message.size() + 256,
            message: Arc::new(message),
        }
    }

    pub(crate) fn seen(&self) -> Seen {
        Seen { smuid: self.smuid, received: self.received, content: content_id(&self.message) }
    }
}

impl Seen {
    pub(crate) fn is_recent(&self, now: i64, settings: &config::Broker) -> bool {
        u128::try_from(now - self.received).unwrap_or(0) < settings.duplicate_window.as_millis()
    }
}

impl State {
    /// Ends every session, since each may have missed something.
    pub(crate) fn reset(&mut self) {
        self.mailboxes.values().for_each(Mailbox::wake);
        *self = Self { next_mailbox: self.next_mailbox, ..Self::default() };
    }

    pub(crate) fn apply(
        &mut self,
        sequence: u64,
        Change { key, value }: &Change,
        settings: &config::Broker,
    ) {
        match value.as_ref().map(|bytes| Entry::decode(bytes)) {
            None => self.delete(*key),
            Some(None) => tracing::error!(
                key = format!("{key:032x}"),
                "an entry of the broker's store cannot be read"
            ),
            Some(Some(Entry::Topic(entry))) => self.set_topic(*key, Some(entry)),
            Some(Some(Entry::Message(entry))) => self.add_message(Held::new(
                *key,
                entry.smuid.unwrap_or(sequence),
                entry,
                &settings.domain,
            )),
            Some(Some(Entry::Subscription(own))) => self.subscribe(*key, own),
            Some(Some(Entry::Done { message, account }))
                if self.messages.contains_key(&message) =>
            {
                let done = self.done.entry(message).or_default();
                done.extend((!done.contains(&account)).then_some(account));
            }
            Some(Some(Entry::Done { .. })) => self.garbage.push(*key),
            Some(Some(Entry::Seen(seen))) => {
                _ = self.seen.entry(*key).and_modify(|own| own.1 = true).or_insert((seen, true))
            }
            Some(Some(Entry::Profile(profile))) => {
                _ = self.profiles.insert(profile.account.clone(), profile)
            }
        }
    }

    /// Hands a message that is not guaranteed to the sessions that are here now.
    pub(crate) fn flash(&mut self, entry: &[u8]) {
        if let Some(Entry::Message(entry)) = Entry::decode(entry) {
            self.offer(&Arc::new(Held::new(0, entry.smuid.unwrap_or(0), entry, "")));
        }
    }

    fn delete(&mut self, key: Id) {
        if let Some(held) = self.messages.remove(&key) {
            if let Some(queue) = self.queues.get_mut(&(held.topic, held.in_trash)) {
                queue.messages.remove(&held.smuid);
                queue.bytes -= held.size;
                queue.messages.is_empty().then(|| self.queues.remove(&(held.topic, held.in_trash)));
            }
            self.bytes -= held.size;
            self.done.remove(&key);
            held.expires.map(|at| self.expiries.remove(&(at, key)));
        } else if let Some(own) = self.subscription_keys.remove(&key) {
            self.subscriptions
                .get_mut(&own.account)
                .map(|all| all.remove(&(own.resource, own.topic, own.wildcard)));
            self.tell_counts(&own);
        } else if self.tree.get(key).is_some() {
            self.set_topic(key, None);
        } else if let Some((_, is_entry)) = self.seen.get_mut(&key) {
            *is_entry = false;
        }
    }

    /// Repeats are told apart here, in the store's order, so that every broker on it agrees.
    fn add_message(&mut self, held: Held) {
        if self.messages.contains_key(&held.key) {
            return;
        }
        if let Some(identity) = held.identity {
            let known = self.seen.get(&identity);
            if known.is_some_and(|(first, _)| {
                first.smuid != held.smuid
                    && held.received - first.received < held.repeat_window
                    && first.received <= held.received + 60_000
            }) {
                return self.garbage.push(held.key);
            }
            self.seen.insert(identity, (held.seen(), known.is_some_and(|(_, is_entry)| *is_entry)));
        }
        let held = Arc::new(held);
        let queue = self.queues.entry((held.topic, held.in_trash)).or_default();
        queue.messages.insert(held.smuid, Arc::clone(&held));
        queue.bytes += held.size;
        self.bytes += held.size;
        self.expiries.extend(held.expires.map(|at| (at, held.key)));
        self.offer(&held);
        self.messages.insert(held.key, held);
    }

    fn offer(&mut self, held: &Arc<Held>) {
        let mut mailboxes = std::mem::take(&mut self.mailboxes);
        mailboxes
            .values_mut()
            .filter(|own| self.name_for(&own.account, held).is_some())
            .for_each(|own| own.add(held));
        self.mailboxes = mailboxes;
    }

    /// Puts in a session's mailbox all that its account has yet to get.
    pub(crate) fn fill(&mut self, mailbox: u64) {
        let Some(mut own) = self.mailboxes.remove(&mailbox) else { return };
        let queues = self.queues.iter().filter(|((topic, _), _)| {
            is_link(&own.account)
                || self.subscribed_name(&own.account, Resource::Message, *topic, i64::MAX).is_some()
        });
        let waiting: Vec<_> = queues
            .flat_map(|(_, queue)| queue.messages.values())
            .filter(|held| self.is_pending(&own.account, held))
            .collect();
        waiting.into_iter().for_each(|held| own.add(held));
        self.mailboxes.insert(mailbox, own);
    }

    pub(crate) fn is_pending(&self, account: &str, held: &Held) -> bool {
        self.name_for(account, held).is_some()
            && !self.done.get(&held.key).is_some_and(|done| done.iter().any(|own| own == account))
    }

    /// False once it has been removed, or another session of the account has acknowledged it.
    pub(crate) fn is_owed(&self, account: &str, held: &Held) -> bool {
        let has_expired =
            held.expires.is_some_and(|at| at <= jiff::Timestamp::now().as_millisecond());
        (has_expired || self.messages.contains_key(&held.key)) && self.is_pending(account, held)
    }

    /// The topic under which an account gets a message, if it does.
    pub(crate) fn name_for(&self, account: &str, held: &Held) -> Option<Id> {
        match is_link(account) {
            _ if held.in_trash => None,
            true => {
                self.tree.get(held.topic).filter(|_| held.message.travels()).map(|_| held.topic)
            }
            false => self.subscribed_name(account, Resource::Message, held.topic, held.received),
        }
    }

    /// The topic, or a virtual one that leads to it, that the account subscribes to as of `time`.
    pub(crate) fn subscribed_name(
        &self,
        account: &str,
        resource: Resource,
        topic: Id,
        time: i64,
    ) -> Option<Id> {
        let all = self.subscriptions.get(account)?;
        let has = |topic, wildcard| {
            all.get(&(resource, topic, wildcard))
                .is_some_and(|own| own.since.is_none_or(|since| since <= time))
        };
        let is_covered = |name: &Id| {
            has(*name, false)
                || (resource == Resource::Topic && has(*name, true))
                || self.tree.ancestors(*name).any(|above| has(above, true))
        };
        self.tree.names_of(topic).find(is_covered)
    }

    pub(crate) fn subscribers(&self, topic: Id) -> usize {
        self.subscriptions
            .keys()
            .filter(|account| {
                self.subscribed_name(account, Resource::Message, topic, i64::MAX).is_some()
            })
            .count()
    }

    fn subscribe(&mut self, key: Id, own: Subscription) {
        self.subscriptions
            .entry(own.account.clone())
            .or_default()
            .insert((own.resource, own.topic, own.wildcard), own.clone());
        let sessions: Vec<u64> = self
            .mailboxes
            .iter()
            .filter(|(_, mailbox)| mailbox.account == own.account)
            .map(|(id, _)| *id)
            .collect();
        sessions.into_iter().for_each(|id| self.fill(id));
        if self.subscription_keys.insert(key, own.clone()).is_none() {
            self.tell_counts(&own);
        }
    }

    /// Tells the sessions that subscribe to this resource of a topic.
    fn tell(
        &mut self,
        resource: Resource,
        topic: Id,
        header: impl Fn(&Self) -> (&'static str, String),
    ) {
        let mut mailboxes = std::mem::take(&mut self.mailboxes);
        for mailbox in mailboxes.values_mut() {
            if let Some(name) = self.subscribed_name(&mailbox.account, resource, topic, i64::MAX) {
                let path = self.tree.path(name, &mailbox.account);
                mailbox.tell_about(
                    Notice::other(format!("{} {path}", resource.name()), Some(header(self))),
                    path,
                );
            }
        }
        self.mailboxes = mailboxes;
    }

    fn tell_counts(&mut self, changed: &Subscription) {
        if changed.resource == Resource::Message && !self.mailboxes.is_empty() {
            for topic in if changed.wildcard {
                self.tree.descendants(changed.topic)
            } else {
                vec![changed.topic]
            } {
                let topic = self.tree.actual(topic);
                self.tell(Resource::Subscriber, topic, |state| {
                    ("COUNT", state.subscribers(topic).to_string())
                });
            }
        }
    }

    /// Renames and removals are announced under the old name, and the rest under the new.
    fn set_topic(&mut self, id: Id, entry: Option<TopicEntry>) {
        let live = |entry: Option<&TopicEntry>| entry.filter(|own| !own.removed).cloned();
        let (before, after) = (live(self.tree.get(id)), live(entry.as_ref()));
        let action = match (&before, &after) {
            (Some(_), None) => Some("DELETED".to_owned()),
            (Some(old), Some(new)) if (old.parent, &old.name) != (new.parent, &new.name) => {
                Some(format!("RENAME {}", self.tree.path(new.parent, "").child(&new.name)))
            }
            _ => None,
        };
        action
            .iter()
            .for_each(|action| self.tell(Resource::Topic, id, |_| ("ACTION", action.clone())));
        self.tree.set(id, entry);
        match (before, after) {
            (None, Some(_)) => self.tell(Resource::Topic, id, |_| ("ACTION", "ADDED".to_owned())),
            (Some(old), Some(new)) if old.keywords != new.keywords => {
                self.tell(Resource::Topic, id, |_| {
                    ("ACTION", format!("KEYWORDS ({})", write_keywords(&new.keywords)))
                });
            }
            _ => {}
        }
    }
}
