//! Chooses the messages to drop when a quota is reached. Only those that nobody is owed are dropped.

use jiff::Timestamp;
use roaring::RoaringTreemap;

use super::garbage::EXPIRY_GRACE_MS;
use super::message::Envelope;
use super::mirror::State;
use crate::broker::store::record::Id;
use crate::config;

/// One round drops at most this many messages, so that no publisher waits long for it.
const MAX_PER_ROUND: usize = 512;
/// A round frees the quota divided by this beyond what is needed, so that not every publish needs one.
const SLACK_DIVISOR: usize = 100;
/// Every account may write to its topic under `/accounts`, so each such topic gets only the
/// broker's bytes divided by this.
const ACCOUNT_QUOTA_DIVISOR: usize = 16;

/// This says how much must go before a message fits.
#[derive(Clone, Copy)]
pub(crate) struct Shortage {
    /// The topic whose quota is reached, or `None` for the broker's own.
    pub topic: Option<Id>,
    bytes: usize,
    messages: usize,
}

impl Shortage {
    /// The store itself has no room, and nobody knows how much it lacks.
    pub(crate) const STORE: Self = Self { topic: None, bytes: 0, messages: MAX_PER_ROUND };
}

/// Returns how much to free if `wanted` is over the limit, and otherwise 0.
fn excess(wanted: usize, limit: usize) -> usize {
    if wanted > limit { wanted - limit + limit / SLACK_DIVISOR } else { 0 }
}

impl State {
    /// Says what keeps a message of this size out of a topic, or out of the broker as a whole.
    pub(crate) fn shortage(
        &self,
        topic: Option<Id>,
        size: usize,
        config: &config::Broker,
    ) -> Option<Shortage> {
        let quotas = &config.quotas;
        if let Some(id) = topic {
            let is_account_topic = self.tree.get(id).is_none();
            let max_bytes = if is_account_topic {
                quotas.topic_bytes.min(quotas.bytes / ACCOUNT_QUOTA_DIVISOR)
            } else {
                quotas.topic_bytes
            };
            if size > max_bytes {
                // Dropping messages cannot help.
                return Some(Shortage { topic, bytes: 0, messages: 0 });
            }
            let queue = self.messages.queue((id, false));
            let bytes = excess(queue.map_or(0, |queue| queue.bytes) + size, max_bytes);
            let messages = excess(queue.map_or(0, |queue| queue.len) + 1, quotas.topic_messages);
            if bytes > 0 || messages > 0 {
                return Some(Shortage { topic, bytes, messages });
            }
        }
        match excess(self.messages.bytes() + size, quotas.bytes) {
            0 => None,
            _ if size > quotas.bytes => Some(Shortage { topic: None, bytes: 0, messages: 0 }),
            bytes => Some(Shortage { topic: None, bytes, messages: 0 }),
        }
    }

    /// Returns messages to drop: first those that have expired, then the oldest that nobody is owed,
    /// and then the oldest in the trash. Last come those that somebody may still want: a subscriber
    /// that is not configured here, or an open session. The mirror must be complete.
    pub(crate) fn evictable(&self, shortage: Shortage, config: &config::Broker) -> Vec<Envelope> {
        let mut expired = RoaringTreemap::new();
        let mut unowed = RoaringTreemap::new();
        let mut trash = RoaringTreemap::new();
        let mut dormant = RoaringTreemap::new();
        let queue_keys: Vec<_> = match shortage.topic {
            Some(topic) => vec![(topic, false)],
            None => self.messages.queue_keys().collect(),
        };
        for (topic, in_trash) in queue_keys {
            let Some(queue) = self.messages.queue((topic, in_trash)) else { continue };
            for class_queue in self.messages.class_queues((topic, in_trash)) {
                if in_trash {
                    trash |= &class_queue.ids;
                } else {
                    expired |= &class_queue.ids - &queue.unexpired;
                }
            }
            if !in_trash {
                let not_owed = &queue.unexpired - self.backlog(topic, config);
                dormant |= self.dormant_backlog(topic, config) & &not_owed;
                unowed |= not_owed;
            }
        }
        unowed -= &dormant;
        let grace_start = Timestamp::now().as_millisecond() - EXPIRY_GRACE_MS;
        let is_past_grace = |smuid: &u64| {
            self.messages
                .get(*smuid, false)
                .is_some_and(|envelope| envelope.has_expired(grace_start))
        };
        let past_grace: RoaringTreemap =
            expired.iter().take(MAX_PER_ROUND).take_while(is_past_grace).collect();
        let in_grace = expired - &past_grace;
        let mut chosen = Vec::new();
        let mut bytes = 0;
        for (ids, in_trash) in [
            (past_grace, false),
            (unowed, false),
            (trash, true),
            (in_grace, false),
            (dormant, false),
        ] {
            for envelope in ids.iter().filter_map(|smuid| self.messages.get(smuid, in_trash)) {
                let is_enough = bytes >= shortage.bytes && chosen.len() >= shortage.messages;
                if is_enough || chosen.len() == MAX_PER_ROUND {
                    return chosen;
                }
                bytes += envelope.size;
                chosen.push(envelope);
            }
        }
        chosen
    }
}
