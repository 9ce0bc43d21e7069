//! What is waiting for one session.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::task::Waker;

use super::state::Held;
use crate::ir::Topic;
use crate::wire::smqp::Notice;

/// For notifications that are not stored. Past these, the oldest are dropped.
const MOST_NOTICES: usize = 4096;
const MOST_NOTICE_BYTES: usize = 4 << 20;
const MOST_RULES: usize = 1024;

pub(crate) enum Fleeting {
    /// With the topic that the account must be allowed to see, if it has one.
    Notice(Notice, Option<Topic>),
    Message(Arc<Held>),
}

#[derive(Default)]
pub(crate) struct Mailbox {
    pub account: String,
    /// By priority, then by age. One that is being delivered stays here until it is done with.
    pub queue: BTreeMap<(u64, u64), Arc<Held>>,
    fleeting: VecDeque<Fleeting>,
    fleeting_bytes: usize,
    /// Suspended (true) and resumed topics. The last that covers a topic decides.
    rules: Vec<(Topic, bool)>,
    pub watches_timeout: bool,
    pub waker: Option<Waker>,
}

impl Held {
    pub(crate) fn place(&self) -> (u64, u64) {
        (
            self.message
                .headers
                .get("priority")
                .and_then(|own| own.parse().ok())
                .unwrap_or(u64::MAX),
            self.smuid,
        )
    }
}

impl Fleeting {
    fn size(&self) -> usize {
        match self {
            Self::Notice(notice, _) => notice.size(),
            Self::Message(held) => held.size,
        }
    }
}

/// Starts the name under which a link to another broker gets messages. No account can have it.
const LINK_MARK: char = '>';

pub(super) fn link_account(link: &str) -> String {
    format!("{LINK_MARK}{link}")
}

pub(super) fn is_link(account: &str) -> bool {
    account.starts_with(LINK_MARK)
}

impl Mailbox {
    pub(crate) fn wake(&self) {
        self.waker.iter().for_each(Waker::wake_by_ref);
    }

    pub(crate) fn add(&mut self, held: &Arc<Held>) {
        if held.message.is_guaranteed() {
            self.queue.insert(held.place(), Arc::clone(held));
            self.wake();
        } else {
            self.push(Fleeting::Message(Arc::clone(held)));
        }
    }

    pub(crate) fn tell(&mut self, notice: Notice) {
        self.push(Fleeting::Notice(notice, None));
    }

    pub(crate) fn tell_about(&mut self, notice: Notice, topic: Topic) {
        self.push(Fleeting::Notice(notice, Some(topic)));
    }

    fn push(&mut self, item: Fleeting) {
        self.fleeting_bytes += item.size();
        self.fleeting.push_back(item);
        while self.fleeting.len() > MOST_NOTICES
            || (self.fleeting.len() > 1 && self.fleeting_bytes > MOST_NOTICE_BYTES)
        {
            self.pop();
        }
        self.wake();
    }

    pub(crate) fn pop(&mut self) -> Option<Fleeting> {
        self.fleeting.pop_front().inspect(|item| self.fleeting_bytes -= item.size())
    }

    /// False if there are too many rules.
    pub(crate) fn suspend(&mut self, topic: Topic, suspended: bool) -> bool {
        self.rules.retain(|(own, _)| !topic.covers(own));
        let has_room = self.rules.len() < MOST_RULES;
        self.rules.extend(has_room.then_some((topic, suspended)));
        has_room
    }

    pub(crate) fn is_suspended(&self, topic: &Topic) -> bool {
        self.rules
            .iter()
            .rfind(|(own, _)| own.covers(topic))
            .is_some_and(|(_, suspended)| *suspended)
    }

    pub(crate) fn is_wholly_suspended(&self) -> bool {
        self.rules.last() == Some(&(Topic::EVERYTHING, true))
    }
}
