//! Chooses the next notification from a mailbox.
//!
//! Rights and subscriptions are checked here, since they may have changed while a message waited.

use std::sync::Arc;

use jiff::Timestamp;

use super::garbage::EXPIRY_GRACE_MS;
use super::mailbox::{Mailbox, Transient};
use super::message::StoredMessage;
use super::mirror::State;
use super::view::AccountView;
use crate::config;
use crate::ir::Topic;
use crate::wire::smqp::Notification;

/// Returns the next notification to send, and its message if that must be acknowledged. Transient
/// items go first. What can no longer be delivered is dropped from the mailbox on the way.
pub(crate) fn next_notification(
    mailbox: &mut Mailbox,
    state: &State,
    config: &config::Broker,
) -> Option<(Notification, Option<Arc<StoredMessage>>)> {
    let account = mailbox.account.clone();
    // A link has no account, so it has no view and no rights are checked for it.
    let view = config.account(&account).ok().map(|account| AccountView { state, config, account });
    let delivery_path = |stored: &StoredMessage| {
        let id = state.delivery_topic(&account, stored)?;
        if let Some(view) = &view
            && !view.is_permitted(&view.account.subscribe, id)
        {
            return None;
        }
        Some(state.tree.path(id, &account))
    };

    while let Some(transient) = mailbox.pop_transient() {
        match transient {
            Transient::Notification(notification, topic) => {
                if let Some(topic) = &topic
                    && let Some(view) = &view
                    && !view.can_see(topic)
                {
                    continue;
                }
                return Some((notification, None));
            }
            Transient::Message(stored) => {
                if let Some(topic) = delivery_path(&stored)
                    && !mailbox.is_suspended(&topic)
                {
                    return Some((message_notification(&topic, &stored), None));
                }
            }
        }
    }

    if mailbox.is_fully_suspended() {
        return None;
    }
    let now = Timestamp::now().as_millisecond();
    let mut next = None;
    let mut undeliverable = Vec::new();
    for (sort_key, stored) in &mailbox.queue {
        if let Some(topic) = delivery_path(stored)
            && is_deliverable(state, stored, now)
        {
            if !mailbox.is_suspended(&topic) {
                next = Some((message_notification(&topic, stored), Some(Arc::clone(stored))));
                break;
            }
            // A suspended subscriber is not waiting for the message, so it gets no grace period.
            if state.messages.contains_key(&stored.key) {
                continue;
            }
        }
        undeliverable.push(*sort_key);
    }
    for sort_key in &undeliverable {
        mailbox.queue.remove(sort_key);
    }
    next
}

/// Returns whether a message is still stored, or has expired and is within its grace period.
fn is_deliverable(state: &State, stored: &StoredMessage, now: i64) -> bool {
    match stored.expires {
        Some(expires) if expires <= now => now < expires + EXPIRY_GRACE_MS,
        _ => state.messages.contains_key(&stored.key),
    }
}

fn message_notification(topic: &Topic, stored: &StoredMessage) -> Notification {
    Notification::Message { topic: topic.to_string(), message: Arc::clone(&stored.message) }
}
