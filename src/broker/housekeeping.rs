//! Deletes what has expired or been removed, and creates the configured topics.

use std::collections::HashSet;
use std::sync::Weak;
use std::time::Duration;

use jiff::Timestamp;

use super::Broker;
use super::entry::{Entry, Id, ROOT, account_topic, delete, done_key};
use super::mailbox::link_account;
use super::state::{Held, State};
use super::store::Change;
use crate::config;

const PAUSE: Duration = Duration::from_millis(250);
const MOST_AT_ONCE: usize = 20_000;
/// The slower chores, which look at everything, are done once in this many rounds.
const ROUNDS_FOR_THOROUGH: usize = 8;
/// A message that has expired is still owed for this long to a session that was there to get it.
pub(crate) const GRACE_MS: i64 = 30_000;

pub(crate) async fn run(broker: Weak<Broker>) -> Option<()> {
    let mut outage = broker.upgrade()?.outage.subscribe();
    for round in (0..ROUNDS_FOR_THOROUGH).cycle() {
        outage.wait_for(Option::is_none).await.ok()?;
        let broker = broker.upgrade()?;
        let settings = broker.settings.load_full();
        if broker.state().created != settings.topics {
            let outcomes = futures_util::future::join_all(
                settings.topics.iter().map(|topic| broker.ensure_topic(topic)),
            )
            .await;
            outcomes
                .iter()
                .filter_map(|own| own.as_ref().err())
                .for_each(|error| tracing::warn!(%error, "cannot create a configured topic"));
            if outcomes.iter().all(|own| !matches!(own, Err(reply) if reply.code == 503)) {
                broker.state().created.clone_from(&settings.topics);
            }
        }
        broker.furnished.cancel();
        let changes = broker.state().chores(&settings, round == 0);
        let pause = if broker.commit(changes).await.is_ok() { PAUSE } else { 20 * PAUSE };
        drop(broker);
        tokio::time::sleep(pause).await;
    }
    None
}

impl State {
    /// The changes that delete a message and all that refers to it.
    pub(super) fn removal(&self, held: &Held, settings: &config::Broker) -> Vec<Change> {
        let now = Timestamp::now().as_millisecond();
        let seen = held.identity.and_then(|identity| Some((identity, self.seen.get(&identity)?.0)));
        let seen = seen.filter(|(_, own)| own.smuid == held.smuid && own.is_recent(now, settings));
        let marks = self
            .done
            .get(&held.key)
            .into_iter()
            .flatten()
            .map(|account| delete(done_key(held.key, account)));
        seen.map(|(identity, own)| Entry::Seen(own).put(identity))
            .into_iter()
            .chain([delete(held.key)])
            .chain(marks)
            .collect()
    }

    /// Whether some subscriber or link has yet to get it.
    pub(super) fn is_awaited(&self, held: &Held, settings: &config::Broker) -> bool {
        let mut links = settings.links.iter().map(|link| link_account(&link.name));
        self.subscriptions.keys().any(|account| self.is_pending(account, held))
            || links.any(|link| self.is_pending(&link, held))
    }

    fn chores(&mut self, settings: &config::Broker, thorough: bool) -> Vec<Change> {
        let now = Timestamp::now().as_millisecond();
        let mut changes: Vec<Change> = self.garbage.drain(..).map(delete).collect();
        let expired = self.expiries.iter().take_while(|(at, _)| *at <= now).take(MOST_AT_ONCE);
        changes.extend(
            expired
                .filter_map(|(_, key)| self.messages.get(key))
                .flat_map(|held| self.removal(held, settings)),
        );
        if thorough {
            self.seen.retain(|identity, (seen, is_entry)| {
                // Kept a little longer, for a publish that began inside the window.
                let is_old = !seen.is_recent(now - GRACE_MS, settings);
                changes.extend((is_old && *is_entry).then(|| delete(*identity)));
                !is_old
            });
            let is_owed = |held: &Held| {
                self.messages.contains_key(&held.key)
                    || held.expires.is_some_and(|at| (at..at + GRACE_MS).contains(&now))
            };
            self.mailboxes
                .values_mut()
                .for_each(|mailbox| mailbox.queue.retain(|_, held| is_owed(held)));
            changes.extend(self.removed_topics(settings));
        }
        changes
    }

    /// A removed topic goes once nobody awaits a message in it, and its subscriptions with it.
    fn removed_topics(&self, settings: &config::Broker) -> Vec<Change> {
        let held_in = |id: Id| {
            [false, true]
                .into_iter()
                .filter_map(move |trash| self.queues.get(&(id, trash)))
                .flat_map(|queue| queue.messages.values())
        };
        let dead: Vec<Id> = self
            .tree
            .iter()
            .map(|(id, _)| id)
            .filter(|id| !self.tree.is_live(*id) || !self.tree.is_live(self.tree.actual(*id)))
            .collect();
        let awaited = dead.iter().filter(|id| {
            held_in(self.tree.actual(**id)).any(|held| self.is_awaited(held, settings))
        });
        let kept: HashSet<Id> =
            awaited.flat_map(|id| self.tree.ancestors(*id).chain([*id])).collect();
        let gone: HashSet<Id> = dead.into_iter().filter(|id| !kept.contains(id)).collect();
        let is_gone = |id: Id, account: &str| {
            gone.contains(&id)
                || (id != ROOT && self.tree.get(id).is_none() && id != account_topic(account))
        };
        let subscriptions = self
            .subscriptions
            .values()
            .flat_map(|all| all.values())
            .filter(|own| is_gone(own.topic, &own.account));
        let messages =
            gone.iter().flat_map(|id| held_in(*id)).flat_map(|held| self.removal(held, settings));
        messages
            .chain(subscriptions.map(|own| delete(own.key())))
            .chain(gone.iter().copied().map(delete))
            .collect()
    }
}
