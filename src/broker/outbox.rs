//! Sends one session its notifications, with two-phase delivery (§4.1.11.1 of the SMQP draft).
//!
//! An acknowledgement does not name its message. So once a guaranteed message has been sent, no other
//! follows until it is acknowledged. A session is ended if it never acknowledges the message, or if
//! it may yet acknowledge another copy of it.

use std::pin::Pin;
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::time::{Instant, Sleep, sleep};

use super::commands::DeliveryOutcome;
use super::core::Broker;
use super::reply::CommandResult;
use super::state::{Envelope, Mailbox, Outgoing, StoredMessage, is_link, next_outgoing};
use crate::ir::Topic;
use crate::telemetry::log::LogLimiter;
use crate::wire::smqp::{Notification, Reply};

/// The wait before a message that could not be read from the store is read again.
const READ_BACKOFF: Duration = Duration::from_millis(250);
/// The wait before the store is asked once more for a message that it does not find.
const NOT_FOUND_BACKOFF: Duration = Duration::from_secs(2);

static READ_LOG: LazyLock<LogLimiter> = LazyLock::new(LogLimiter::default);

/// The sending side of a session that has logged in. Dropping it closes the session's mailbox.
pub(super) struct Outbox {
    broker: Arc<Broker>,
    account: Arc<str>,
    mailbox_id: u64,
    phase: Phase,
}

/// What an outbox is waiting for.
enum Phase {
    /// Something to send.
    Idle,
    /// The body of the next message. The future gives `None` if the mailbox must be looked at again.
    Reading(BoxFuture<'static, Option<Arc<StoredMessage>>>),
    /// The acknowledgement of a message that has been sent.
    Delivering(Delivery),
    /// The record that a message was given up, if it was. The session is then told BYE.
    Ending(BoxFuture<'static, CommandResult<()>>),
    Ended,
}

/// A guaranteed message that has been sent, and is waiting for its acknowledgement.
struct Delivery {
    stored: Arc<StoredMessage>,
    notification: Notification,
    retries: usize,
    /// Whether a retry was left out because the topic was suspended or the account was not to get it.
    has_skipped_retry: bool,
    /// How many more times the message has been sent than acknowledged.
    unanswered_copies: usize,
    retry_timer: Pin<Box<Sleep>>,
}

impl Outbox {
    pub(super) fn open(broker: &Arc<Broker>, account: &Arc<str>) -> Self {
        Self {
            broker: Arc::clone(broker),
            account: Arc::clone(account),
            mailbox_id: broker.state().open_mailbox(account),
            phase: Phase::Idle,
        }
    }

    /// Suspends or resumes a topic. Returns false if the session has too many suspensions.
    pub(super) fn set_suspended(&self, topic: Topic, suspended: bool) -> bool {
        let state = &mut *self.broker.state();
        let Some(mailbox) = state.mailboxes.get_mut(self.mailbox_id) else { return true };
        if !suspended {
            // A suspended subscriber was not waiting for a message, so it gets no grace period.
            mailbox.forget_expired(&state.messages);
        }
        mailbox.set_suspended(topic, suspended)
    }

    pub(super) fn watch_timeout(&self, watches: bool) {
        if let Some(mailbox) = self.broker.state().mailboxes.get_mut(self.mailbox_id) {
            mailbox.watches_timeout = watches;
        }
    }

    /// Returns the future that records the client's acknowledgement, or `None` if there is nothing
    /// to acknowledge. If that future fails, the message is sent again.
    pub(super) fn acknowledge(&mut self) -> Option<BoxFuture<'static, CommandResult>> {
        let Phase::Delivering(delivery) = &mut self.phase else { return None };
        delivery.unanswered_copies = delivery.unanswered_copies.saturating_sub(1);
        let stored = Arc::clone(&delivery.stored);
        let recording = self.record(&stored, DeliveryOutcome::Acknowledged);
        Some(recording.map(|result| result.map(|()| Reply::new(310, "ACK"))).boxed())
    }

    /// Moves on to the next message, once an acknowledgement has been recorded.
    pub(super) fn end_delivery(&mut self) {
        let Phase::Delivering(delivery) = &self.phase else { return };
        if let Some(mailbox) = self.broker.state().mailboxes.get_mut(self.mailbox_id) {
            mailbox.remove_message(&delivery.stored.envelope);
        }
        self.phase = match delivery.unanswered_copies {
            0 => Phase::Idle,
            _ => Phase::Ending(std::future::ready(Ok(())).boxed()),
        };
    }

    fn record(
        &self,
        stored: &Arc<StoredMessage>,
        outcome: DeliveryOutcome,
    ) -> BoxFuture<'static, CommandResult<()>> {
        let broker = Arc::clone(&self.broker);
        let mailbox_id = self.mailbox_id;
        let stored = Arc::clone(stored);
        Box::pin(async move { broker.ack_or_trash(mailbox_id, &stored, outcome).await })
    }

    /// Polls for the next notification to send. `Ready(None)` means that the session is over.
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Option<Notification>> {
        if !self.register(cx) {
            return Poll::Ready(None);
        }
        loop {
            let notification = match &mut self.phase {
                Phase::Idle => self.start_next(None),
                Phase::Reading(reading) => {
                    let body = ready!(reading.poll_unpin(cx));
                    self.start_next(body)
                }
                Phase::Delivering(delivery) => {
                    ready!(delivery.retry_timer.poll_unpin(cx));
                    self.retry()
                }
                Phase::Ending(recording) => {
                    // If this fails, the account's next session gets the message again.
                    _ = ready!(recording.poll_unpin(cx));
                    self.phase = Phase::Ended;
                    Some(Notification::unacknowledged_bye())
                }
                Phase::Ended => return Poll::Ready(None),
            };
            match (notification, &self.phase) {
                (Some(notification), _) => return Poll::Ready(Some(notification)),
                (None, Phase::Idle) => return Poll::Pending,
                (None, _) => {}
            }
        }
    }

    /// Leaves the waker in the mailbox. Returns false if the state was reset, or the account removed.
    fn register(&self, cx: &Context<'_>) -> bool {
        if !is_link(&self.account) && self.broker.config.load().account(&self.account).is_err() {
            return false;
        }
        let mut state = self.broker.state();
        let Some(mailbox) = state.mailboxes.get_mut(self.mailbox_id) else { return false };
        mailbox.waker = Some(cx.waker().clone());
        true
    }

    /// Returns the mailbox's next notification, or starts to read its message. `just_read` is used
    /// if it is still the next one.
    fn start_next(&mut self, just_read: Option<Arc<StoredMessage>>) -> Option<Notification> {
        self.phase = Phase::Idle;
        let mut state = self.broker.state();
        // This is read under the lock, so that old rights cannot drop what a reload has just queued.
        let config = self.broker.config.load();
        // The mailbox is taken out for a moment, so that it can change while the state is read.
        let mut mailbox: Mailbox = std::mem::take(state.mailboxes.get_mut(self.mailbox_id)?);
        let next = next_outgoing(&mut mailbox, &state, &config);
        *state.mailboxes.get_mut(self.mailbox_id)? = mailbox;
        let (topic, envelope) = match next? {
            Outgoing::Notification(notification) => return Some(notification),
            Outgoing::Message(topic, envelope) => (topic, envelope),
        };
        let body = just_read.filter(|stored| stored.envelope.key == envelope.key);
        let Some(stored) = body.or_else(|| state.bodies.0.get(&envelope.key).cloned()) else {
            self.phase = Phase::Reading(
                read_body(Arc::clone(&self.broker), self.mailbox_id, envelope).boxed(),
            );
            return None;
        };
        let notification = stored.notification(&topic);
        self.phase = Phase::Delivering(Delivery {
            stored,
            notification: notification.clone(),
            retries: 0,
            has_skipped_retry: false,
            unanswered_copies: 1,
            retry_timer: Box::pin(sleep(config.retry)),
        });
        Some(notification)
    }

    /// Handles the expiry of the retry timer, and returns the notification if it is to be sent
    /// again. A link's retries have no limit.
    fn retry(&mut self) -> Option<Notification> {
        let Phase::Delivering(delivery) = &mut self.phase else { return None };
        let config = self.broker.config.load();
        let mut state = self.broker.state();
        let envelope = &delivery.stored.envelope;
        let topic = state.delivery_topic(&self.account, envelope, &config);
        let path = topic.map(|topic| state.tree.path(topic, &self.account));
        let is_needed = state.needs_delivery(&self.account, envelope, &config);
        let mailbox = state.mailboxes.get_mut(self.mailbox_id);
        let is_suspended =
            path.zip(mailbox).is_some_and(|(path, mailbox)| mailbox.is_suspended(&path));
        drop(state);
        delivery.has_skipped_retry |= is_suspended || !is_needed;
        if delivery.retries < config.max_retries || is_link(&self.account) {
            delivery.retries += 1;
            delivery.retry_timer.as_mut().reset(Instant::now() + config.retry);
            if !is_needed || is_suspended {
                return None;
            }
            delivery.unanswered_copies += 1;
            return Some(delivery.notification.clone());
        }
        let stored = Arc::clone(&delivery.stored);
        let has_skipped_retry = delivery.has_skipped_retry;
        tracing::warn!(
            upstream = self.broker.name,
            account = &*self.account,
            id = stored.envelope.smuid,
            goes_to_trash = !has_skipped_retry,
            "a subscriber did not acknowledge a message, and its session ends"
        );
        self.phase = Phase::Ending(if has_skipped_retry {
            // It was not sent as often as it should be before it goes to the trash.
            std::future::ready(Ok(())).boxed()
        } else {
            self.record(&stored, DeliveryOutcome::Abandoned)
        });
        None
    }
}

/// Reads a message. One that has been deleted is dropped from the mailbox.
async fn read_body(
    broker: Arc<Broker>,
    mailbox_id: u64,
    envelope: Envelope,
) -> Option<Arc<StoredMessage>> {
    let mut result = broker.read_message(envelope).await;
    if matches!(result, Ok(None)) && broker.state().messages.contains(envelope.key) {
        // Either the mirror or the NATS node that answered is behind.
        sleep(NOT_FOUND_BACKOFF).await;
        result = broker.read_message(envelope).await;
    }
    match result {
        Ok(Some(stored)) => {
            // A message with no guarantee may go first, and this one should not be read again then.
            broker.state().bodies.0.insert(envelope.key, Arc::clone(&stored));
            return Some(stored);
        }
        Ok(None) => {
            let mut state = broker.state();
            if state.messages.contains(envelope.key) {
                let id = envelope.smuid;
                tracing::error!(upstream = broker.name, id, "a message is missing from the store");
            }
            state.mailboxes.get_mut(mailbox_id)?.remove_message(&envelope);
        }
        Err(error) => {
            if READ_LOG.allows() {
                let id = envelope.smuid;
                tracing::warn!(upstream = broker.name, id, %error, "cannot read a message");
            }
            sleep(READ_BACKOFF).await;
        }
    }
    None
}

impl Drop for Outbox {
    fn drop(&mut self) {
        self.broker.state().mailboxes.close(self.mailbox_id);
    }
}
