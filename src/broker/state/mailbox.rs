//! What is waiting to be sent to one session.
//!
//! A guaranteed message stays in the mailbox until it is acknowledged or given up. Everything else
//! is transient: it is sent at most once, and is dropped if the session falls too far behind.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::task::Waker;

use super::message::StoredMessage;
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
            Self::Message(stored) => stored.size,
        }
    }
}

/// The outgoing queues of one session, and the session's choices about what it is sent.
#[derive(Default)]
pub(crate) struct Mailbox {
    pub account: String,
    /// The guaranteed messages by [`StoredMessage::sort_key`], with any that is being delivered.
    pub queue: BTreeMap<(u64, u64), Arc<StoredMessage>>,
    transients: VecDeque<Transient>,
    transient_bytes: usize,
    /// The topics that were suspended (true) or resumed (false). The last that covers a topic wins.
    suspensions: Vec<(Topic, bool)>,
    /// Whether the session is notified when the broker's message timeout changes.
    pub watches_timeout: bool,
    pub waker: Option<Waker>,
}

impl Mailbox {
    pub(crate) fn new(account: &str) -> Self {
        Self { account: account.to_owned(), ..Self::default() }
    }

    pub(crate) fn wake(&self) {
        if let Some(waker) = &self.waker {
            waker.wake_by_ref();
        }
    }

    pub(super) fn add_message(&mut self, stored: &Arc<StoredMessage>) {
        if stored.message.is_guaranteed() {
            self.queue.insert(stored.sort_key(), Arc::clone(stored));
            self.wake();
        } else {
            self.push_transient(Transient::Message(Arc::clone(stored)));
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
