//! What is waiting to be sent to one session.
//!
//! A guaranteed message stays in the mailbox until it is acknowledged or given up. Everything else
//! is transient: it is sent at most once, and is dropped if the session falls too far behind.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::ops::Bound;
use std::sync::Arc;
use std::task::Waker;

use roaring::RoaringTreemap;

use super::index::MessageIndex;
use super::message::{Envelope, StoredMessage};
use crate::broker::store::record::Id;
use crate::ir::Topic;
use crate::wire::smqp::Notification;

/// Past either of these two limits, the oldest transient items are dropped.
const MAX_TRANSIENTS: usize = 4096;
const MAX_TRANSIENT_BYTES: usize = 4 << 20;
const MAX_SUSPENSIONS: usize = 1024;

/// This starts the name under which a link to another broker gets messages. No account can have
/// such a name.
const LINK_PREFIX: char = '>';

/// Returns the name that stands in for an account in a link's mailbox and acknowledgements.
pub(crate) fn link_account(link: &str) -> String {
    format!("{LINK_PREFIX}{link}")
}

pub(crate) fn is_link(account: &str) -> bool {
    account.starts_with(LINK_PREFIX)
}

/// Something that is sent at most once, and needs no acknowledgement.
pub(super) enum Transient {
    /// A notification. If it has a topic, it is sent only if the account may see that topic.
    Notification(Notification, Option<Topic>),
    /// A message that was published without a guarantee.
    Message(Arc<StoredMessage>),
}

impl Transient {
    fn size(&self) -> usize {
        match self {
            Self::Notification(notification, _) => notification.size(),
            Self::Message(stored) => stored.envelope.size,
        }
    }
}

/// The first message of one priority in one topic. Heads sort in the order of delivery.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Head {
    pub priority: u64,
    pub smuid: u64,
    pub topic: Id,
}

/// The outgoing queues of one session, and the session's choices about what it is sent.
#[derive(Default)]
pub(crate) struct Mailbox {
    pub account: String,
    /// The ids of the guaranteed messages by topic and priority, with any that is being delivered.
    queues: HashMap<(Id, u64), RoaringTreemap>,
    /// The first message of each of `queues`.
    heads: BTreeSet<Head>,
    transients: VecDeque<Transient>,
    transient_bytes: usize,
    /// The topics that were suspended (true) or resumed (false). The last that covers a topic wins.
    suspensions: Vec<(Topic, bool)>,
    /// Whether the session is notified when the broker's message timeout changes.
    pub watches_timeout: bool,
    pub waker: Option<Waker>,
}

impl Mailbox {
    pub(super) fn new(account: &str) -> Self {
        Self { account: account.to_owned(), ..Self::default() }
    }

    pub(crate) fn wake(&self) {
        if let Some(waker) = &self.waker {
            waker.wake_by_ref();
        }
    }

    pub(super) fn add_message(&mut self, stored: &Arc<StoredMessage>) {
        if stored.message.is_guaranteed() {
            let Envelope { class, smuid, .. } = stored.envelope;
            self.update_queue(class.topic, class.priority, |ids| _ = ids.insert(smuid));
            self.wake();
        } else {
            self.push_transient(Transient::Message(Arc::clone(stored)));
        }
    }

    pub(super) fn add_ids(&mut self, topic: Id, priority: u64, added: &RoaringTreemap) {
        self.update_queue(topic, priority, |ids| *ids |= added);
        self.wake();
    }

    pub(crate) fn remove_message(&mut self, Envelope { class, smuid, .. }: &Envelope) {
        self.remove_head(Head { priority: class.priority, smuid: *smuid, topic: class.topic });
    }

    pub(super) fn remove_head(&mut self, head: Head) {
        self.update_queue(head.topic, head.priority, |ids| _ = ids.remove(head.smuid));
    }

    pub(super) fn clear_queue(&mut self, head: Head) {
        self.update_queue(head.topic, head.priority, RoaringTreemap::clear);
    }

    /// Returns the first head, or the first that comes after `previous`.
    pub(super) fn next_head(&self, previous: Option<Head>) -> Option<Head> {
        let start = previous.map_or(Bound::Unbounded, Bound::Excluded);
        self.heads.range((start, Bound::Unbounded)).next().copied()
    }

    /// Drops the ids of deleted messages, wherever there are more of them than of stored ones. A
    /// session that takes nothing would otherwise collect them for ever.
    pub(super) fn forget_deleted(&mut self, messages: &MessageIndex) {
        for Head { topic, priority, .. } in self.heads.clone() {
            let stored_count = messages.queue((topic, false)).map_or(0, |queue| queue.len);
            self.update_queue(topic, priority, |ids| {
                if ids.len() > 2 * stored_count as u64 {
                    ids.retain(|smuid| messages.get(smuid, false).is_some());
                }
            });
        }
    }

    /// Drops the ids of expired messages, although they may be in their grace period.
    pub(crate) fn forget_expired(&mut self, messages: &MessageIndex) {
        for Head { topic, priority, .. } in self.heads.clone() {
            self.update_queue(topic, priority, |ids| match messages.queue((topic, false)) {
                Some(queue) => *ids &= &queue.unexpired,
                None => ids.clear(),
            });
        }
    }

    /// Changes one queue, and keeps its head in step.
    fn update_queue(&mut self, topic: Id, priority: u64, change: impl FnOnce(&mut RoaringTreemap)) {
        let ids = self.queues.entry((topic, priority)).or_default();
        let before = ids.min();
        change(ids);
        let after = ids.min();
        if before != after {
            if let Some(smuid) = before {
                self.heads.remove(&Head { priority, smuid, topic });
            }
            if let Some(smuid) = after {
                self.heads.insert(Head { priority, smuid, topic });
            }
        }
        if after.is_none() {
            self.queues.remove(&(topic, priority));
        }
    }

    pub(crate) fn notify(&mut self, notification: Notification) {
        self.push_transient(Transient::Notification(notification, None));
    }

    /// Queues a notification that is sent only if the account may see `topic`.
    pub(super) fn notify_about(&mut self, notification: Notification, topic: Topic) {
        self.push_transient(Transient::Notification(notification, Some(topic)));
    }

    /// Queues an item, and drops the oldest ones if a limit is exceeded. The newest item is always
    /// kept, even if it is over the limit on bytes by itself.
    fn push_transient(&mut self, transient: Transient) {
        self.transient_bytes += transient.size();
        self.transients.push_back(transient);
        while self.transients.len() > MAX_TRANSIENTS
            || (self.transients.len() > 1 && self.transient_bytes > MAX_TRANSIENT_BYTES)
        {
            self.pop_transient();
        }
        self.wake();
    }

    pub(super) fn pop_transient(&mut self) -> Option<Transient> {
        let transient = self.transients.pop_front()?;
        self.transient_bytes -= transient.size();
        Some(transient)
    }

    /// Suspends or resumes the delivery of a topic's messages. Returns false if the session has too
    /// many suspensions.
    pub(crate) fn set_suspended(&mut self, topic: Topic, suspended: bool) -> bool {
        self.suspensions.retain(|(previous, _)| !topic.covers(previous));
        if self.suspensions.len() >= MAX_SUSPENSIONS {
            return false;
        }
        self.suspensions.push((topic, suspended));
        true
    }

    pub(crate) fn is_suspended(&self, topic: &Topic) -> bool {
        self.suspensions
            .iter()
            .rfind(|(pattern, _)| pattern.covers(topic))
            .is_some_and(|(_, suspended)| *suspended)
    }

    pub(super) fn is_fully_suspended(&self) -> bool {
        self.suspensions.last() == Some(&(Topic::ALL, true))
    }
}
