//! Chooses the next notification from a mailbox.

use std::sync::Arc;

use jiff::Timestamp;

use super::accounts::Sight;
use super::mailbox::{Fleeting, Mailbox};
use super::state::{Held, State};
use crate::config;
use crate::ir::Topic;
use crate::wire::smqp::Notice;

/// Rights and subscriptions are looked at now, since they may have changed while a message waited.
pub(super) fn next_in(
    mailbox: &mut Mailbox,
    state: &State,
    settings: &config::Broker,
) -> Option<(Notice, Option<Arc<Held>>)> {
    let account = mailbox.account.clone();
    let sight = settings.account(&account).ok().map(|account| Sight { state, settings, account });
    let name = |held: &Held| -> Option<Topic> {
        let id = state.name_for(&account, held)?;
        sight
            .as_ref()
            .is_none_or(|own| own.may(&own.account.subscribe, id))
            .then(|| state.tree.path(id, &account))
    };
    let notice = |topic: Topic, held: &Held| Notice::Message {
        topic: topic.to_string(),
        message: Arc::clone(&held.message),
    };
    while let Some(fleeting) = mailbox.pop() {
        match fleeting {
            Fleeting::Notice(notice, topic)
                if topic
                    .as_ref()
                    .zip(sight.as_ref())
                    .is_none_or(|(topic, own)| own.sees(topic)) =>
            {
                return Some((notice, None));
            }
            Fleeting::Message(held)
                if let Some(topic) = name(&held).filter(|own| !mailbox.is_suspended(own)) =>
            {
                return Some((notice(topic, &held), None));
            }
            _ => {}
        }
    }
    let (now, mut void) = (Timestamp::now().as_millisecond(), Vec::new());
    let is_there = |held: &Held| {
        held.expires.filter(|at| *at <= now).map_or(state.messages.contains_key(&held.key), |at| {
            now < at + super::housekeeping::GRACE_MS
        })
    };
    let found = mailbox.queue.iter().take_while(|_| !mailbox.is_wholly_suspended()).find_map(
        |(place, held)| match name(held).filter(|_| is_there(held)) {
            Some(topic) if !mailbox.is_suspended(&topic) => {
                Some((notice(topic, held), Some(Arc::clone(held))))
            }
            // A suspended subscriber is not waiting for it, so for that one it expires on time.
            Some(_) if state.messages.contains_key(&held.key) => None,
            _ => {
                void.push(*place);
                None
            }
        },
    );
    void.iter().for_each(|place| _ = mailbox.queue.remove(place));
    found
}
