//! Records the end of a delivery, with the receipt or the copy in the trash that it causes.
//!
//! The keys of a receipt and of a copy are derived from the message's, so that there is only one of
//! each, however many subscribers and gateways write it.

use super::publish::{new_record, time_after};
use crate::broker::core::Broker;
use crate::broker::headers::IN_REPLY_TO_HEADER;
use crate::broker::reply::CommandResult;
use crate::broker::state::{State, StoredMessage, is_link};
use crate::broker::store::StoreError;
use crate::broker::store::record::{
    Change, MessageRecord, StoreRecord, account_topic_id, ack_key, hash_id,
};
use crate::config;
use crate::wire::smqp::{Message, Part};

/// A receipt's smuid is that of its message with this bit set, so every gateway gives it the same.
const RECEIPT_SMUID_BIT: u64 = 1 << 61;

/// How the delivery of a message to an account ended.
#[derive(Clone, Copy)]
pub(crate) enum DeliveryOutcome {
    /// The client acknowledged the message.
    Acknowledged,
    /// The broker has stopped sending it.
    Abandoned,
}

impl Broker {
    /// Records that a mailbox's account no longer needs a message. An acknowledgement sends any receipt that
    /// the publisher asked for. An abandoned message is copied to the trash if it was still needed,
    /// and otherwise nothing is recorded.
    pub(in crate::broker) async fn ack_or_trash(
        &self,
        mailbox_id: u64,
        stored: &StoredMessage,
        outcome: DeliveryOutcome,
    ) -> CommandResult<()> {
        self.check_store()?;
        let changes = {
            let mut state = self.state();
            // A reset closes the mailbox. The mirror may then lack a message that the store has.
            let mailbox = state.mailboxes.get_mut(mailbox_id).ok_or(StoreError::CatchingUp)?;
            let account = mailbox.account.clone();
            ack_changes(&state, &account, stored, outcome, &self.config.load())
        };
        Ok(self.commit(changes).await?)
    }
}

fn ack_changes(
    state: &State,
    account: &str,
    stored: &StoredMessage,
    outcome: DeliveryOutcome,
    config: &config::Broker,
) -> Vec<Change> {
    let derived_key = |kind: &str| hash_id(&[kind.as_bytes(), &stored.envelope.key.to_be_bytes()]);
    let mut changes = Vec::new();
    match outcome {
        DeliveryOutcome::Acknowledged => {
            if let Some(publisher) = &stored.receipt_to
                && !is_link(account)
            {
                let key = derived_key("receipt");
                if !state.messages.contains(key) {
                    changes.push(receipt(stored, publisher, account, config).put(key));
                }
            }
        }
        DeliveryOutcome::Abandoned => {
            // After an UNSUB, for instance, the account is not done with the message.
            if !state.needs_delivery(account, &stored.envelope, config) {
                return changes;
            }
            let key = derived_key("trash");
            if !state.messages.contains(key) {
                changes.push(trash_copy(stored, config).put(key));
            }
        }
    }
    if state.messages.contains(stored.envelope.key) {
        let ack = StoreRecord::Ack { message: stored.envelope.key, account: account.to_owned() };
        changes.push(ack.put(ack_key(stored.envelope.key, account)));
    }
    changes
}

/// Returns the message that tells `publisher` of the delivery to `recipient`.
fn receipt(
    stored: &StoredMessage,
    publisher: &str,
    recipient: &str,
    config: &config::Broker,
) -> StoreRecord {
    let mut message = Message {
        parts: vec![Part::new("text/plain", format!("Delivered to {recipient}"))],
        ..Message::default()
    };
    message.headers.set("Name", "Receipt");
    message.headers.set("Cmuid", format!("{recipient}/receipt/{}", stored.envelope.smuid));
    message.headers.set(IN_REPLY_TO_HEADER, stored.message.headers.get("cmuid").unwrap_or(""));
    StoreRecord::Message(MessageRecord {
        smuid: Some(stored.envelope.smuid | RECEIPT_SMUID_BIT),
        ..new_record(account_topic_id(publisher), message, config)
    })
}

/// Returns a copy of the message for its topic's trash, where it stays for the `trash_timeout`.
fn trash_copy(stored: &StoredMessage, config: &config::Broker) -> StoreRecord {
    let mut record =
        new_record(stored.envelope.class.topic, Message::clone(&stored.message), config);
    record.smuid = Some(stored.envelope.smuid);
    record.in_trash = true;
    record.expires = Some(time_after(record.received, config.trash_timeout));
    StoreRecord::Message(record)
}
