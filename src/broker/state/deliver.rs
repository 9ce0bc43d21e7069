//! Chooses the next notification from a mailbox.
//!
//! Rights and subscriptions are checked here, since they may have changed while a message waited.

use std::sync::Arc;

use jiff::Timestamp;

use super::garbage::EXPIRY_GRACE_MS;
use super::mailbox::{Mailbox, Transient, is_link};
use super::message::{Envelope, StoredMessage};
use super::mirror::State;
use super::view::AccountView;
use crate::config;
use crate::ir::Topic;
use crate::wire::smqp::Notification;

/// What a session is to send next.
pub(crate) enum Outgoing {
    /// It needs no acknowledgement.
    Notification(Notification),
    /// A guaranteed message, with its topic as the account knows it. Its body may have to be read.
    Message(Topic, Envelope),
}

/// Returns what to send next. Transient items go first. What can no longer be delivered is dropped
/// from the mailbox on the way, and a guaranteed message stays in it.
pub(crate) fn next_outgoing(
    mailbox: &mut Mailbox,
    state: &State,
    config: &config::Broker,
) -> Option<Outgoing> {
    let account = mailbox.account.clone();
    // A link has no account, so it has no view and no rights are checked for it.
    let view = config.account(&account).ok().map(|account| AccountView { state, config, account });
    let delivery_path = |envelope: &Envelope| {
        let id = state.delivery_topic(&account, envelope, config)?;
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
                return Some(Outgoing::Notification(notification));
            }
            Transient::Message(stored) => {
                if let Some(topic) = delivery_path(&stored.envelope)
                    && !mailbox.is_suspended(&topic)
                {
                    return Some(Outgoing::Notification(stored.notification(&topic)));
                }
            }
        }
    }

    if mailbox.is_fully_suspended() {
        return None;
    }
    let now = Timestamp::now().as_millisecond();
    let mut last_suspended = None;
    while let Some(head) = mailbox.next_head(last_suspended) {
        let envelope = state.messages.get(head.smuid, false);
        let Some(envelope) =
            envelope.filter(|envelope| !envelope.has_expired(now - EXPIRY_GRACE_MS))
        else {
            mailbox.remove_head(head);
            continue;
        };
        match delivery_path(&envelope) {
            Some(topic) if !mailbox.is_suspended(&topic) => {
                return Some(Outgoing::Message(topic, envelope));
            }
            Some(_) => last_suspended = Some(head),
            // A later message of the same queue can only differ in its time.
            None if !is_link(&account)
                && delivery_path(&Envelope { received: i64::MAX, ..envelope }).is_none() =>
            {
                mailbox.clear_queue(head);
            }
            None => mailbox.remove_head(head),
        }
    }
    None
}

impl StoredMessage {
    pub(crate) fn notification(&self, topic: &Topic) -> Notification {
        Notification::Message { topic: topic.to_string(), message: Arc::clone(&self.message) }
    }
}
