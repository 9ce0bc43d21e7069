//! One in-process session with the broker: its login, its commands, and two-phase delivery
//! (§4.1.11.1 of the SMQP draft).
//!
//! A session has no task. Its commands and its timers make progress only while it is polled. It
//! runs one command at a time, and has at most one message waiting for an acknowledgement.

use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use jiff::Timestamp;
use tokio::time::{Instant, Sleep, sleep_until};

use super::commands::DeliveryOutcome;
use super::core::Broker;
use super::reply::{CommandResult, unauthorized};
use super::state::{
    Mailbox, StoredMessage, account_topic, is_link, link_account, next_notification,
};
use crate::wire::smqp::{
    Command, Event, Notification, Reply, Transport, format_time, format_timeout,
};

/// A session with a broker in this process. Clients use it as they would a connection to a remote
/// one.
pub(crate) struct LocalTransport {
    broker: Arc<Broker>,
    /// The client's address, by which failed logins are counted.
    address: IpAddr,
    /// This is empty until the login is complete.
    account: Arc<str>,
    /// The session's id, which becomes part of the `Cmuid` of each message that it publishes.
    guid: Arc<str>,
    mailbox_id: Option<u64>,
    auth_state: AuthState,
    pending: Option<PendingCommand>,
    delivery: Option<Delivery>,
    /// The last notification needed no acknowledgement, though a client may send one.
    accepts_optional_ack: bool,
}

/// What a password would mean as the next command. Any other command returns the state to `Idle`.
#[derive(Clone, PartialEq, Eq)]
enum AuthState {
    /// No password is expected.
    Idle,
    /// It completes the login to this account.
    LoginPassword(String),
    /// It is the current password, which must be given before it is changed.
    OldPassword,
    /// It replaces the current password.
    NewPassword,
}

/// The work of a command, which yields its reply.
type CommandFuture = BoxFuture<'static, CommandResult>;

/// A command that is being executed.
struct PendingCommand {
    future: CommandFuture,
    has_reply: bool,
    /// The step of a login or of a password change that the command completes if it succeeds.
    auth_step: AuthState,
}

/// A guaranteed message that has been sent, and is waiting for its acknowledgement.
struct Delivery {
    stored: Arc<StoredMessage>,
    notification: Notification,
    retries: usize,
    retry_timer: Pin<Box<Sleep>>,
}

impl LocalTransport {
    /// Creates a session that has yet to log in, for a client at `address`.
    pub(crate) fn new(broker: &Arc<Broker>, address: IpAddr) -> Self {
        Self {
            broker: Arc::clone(broker),
            address,
            account: Arc::default(),
            guid: Arc::default(),
            mailbox_id: None,
            auth_state: AuthState::Idle,
            pending: None,
            delivery: None,
            accepts_optional_ack: false,
        }
    }

    /// Creates a session for the gateway itself. It has an account's rights without its password,
    /// and gets no notifications.
    pub(crate) fn trusted(broker: &Arc<Broker>, account: &str) -> Self {
        let mut session = Self::new(broker, IpAddr::from([0; 4]));
        session.account = account.into();
        session
    }

    /// Creates a session that is sent each message to be forwarded over this link, again and again
    /// until it acknowledges the message.
    pub(crate) fn for_link(broker: &Arc<Broker>, link: &str) -> Self {
        let mut session = Self::new(broker, IpAddr::from([0; 4]));
        session.log_in_as(&link_account(link));
        session
    }

    fn log_in_as(&mut self, account: &str) {
        self.mailbox_id = Some(self.broker.state().open_mailbox(account));
        self.account = account.into();
    }

    /// Calls `update` on the session's mailbox, or returns `None` if it has none.
    fn with_mailbox<T>(&self, update: impl FnOnce(&mut Mailbox) -> T) -> Option<T> {
        self.broker.state().mailboxes.get_mut(&self.mailbox_id?).map(update)
    }

    /// Does the part of a command that changes the session, and returns a future for the rest.
    fn start_command(
        &mut self,
        command: Command,
        auth_step: &AuthState,
    ) -> CommandResult<CommandFuture> {
        if command.is_opaque() {
            return Err(Reply::new(405, "Not allowed: use CLEAR"));
        }
        let is_logged_in = !self.account.is_empty();
        let reply = match command {
            Command::Noop | Command::Quit => Reply::ok(),
            Command::Login { account, .. } if !is_logged_in => {
                let config = self.broker.config.load();
                let account = config.account(&account.to_lowercase())?;
                self.auth_state = AuthState::LoginPassword(account.name.clone());
                Reply::ok()
            }
            Command::Password { account, password } if *auth_step != AuthState::Idle => {
                return Ok(self.handle_password(account, password, auth_step));
            }
            _ if !is_logged_in => return Err(Reply::new(401, "Unauthorized: log in first")),
            Command::SetPassword { .. } => {
                self.auth_state = AuthState::OldPassword;
                Reply::ok()
            }
            Command::Suspend(suspended, topic) => {
                let was_set = self.with_mailbox(|mailbox| mailbox.set_suspended(topic, suspended));
                if was_set == Some(false) {
                    return Err(Reply::new(414, "Resource too large: too many suspensions"));
                }
                Reply::ok()
            }
            Command::WatchTimeout(watches) => {
                match self.with_mailbox(|mailbox| mailbox.watches_timeout = watches) {
                    Some(()) => Reply::ok(),
                    None => unauthorized(),
                }
            }
            Command::Ack => {
                if let Some(delivery) = &self.delivery {
                    let stored = Arc::clone(&delivery.stored);
                    return Ok(self.end_delivery(stored, DeliveryOutcome::Acknowledged));
                }
                if !self.accepts_optional_ack {
                    return Err(Reply::new(400, "Bad request: there is nothing to acknowledge"));
                }
                self.accepts_optional_ack = false;
                Reply::new(310, "ACK")
            }
            command => {
                let broker = Arc::clone(&self.broker);
                let account = Arc::clone(&self.account);
                let guid = Arc::clone(&self.guid);
                return Ok(Box::pin(
                    async move { broker.execute(&account, &guid, &command).await },
                ));
            }
        };
        Ok(std::future::ready(Ok(reply)).boxed())
    }

    /// Returns the future that checks a password, or sets it in the last step of a password change.
    /// The command must name the account that is logging in or is logged in.
    fn handle_password(
        &self,
        named_account: String,
        password: String,
        auth_step: &AuthState,
    ) -> CommandFuture {
        let account = match auth_step {
            AuthState::LoginPassword(account) => account.clone(),
            _ => self.account.to_string(),
        };
        let is_new_password = *auth_step == AuthState::NewPassword;
        let broker = Arc::clone(&self.broker);
        let address = self.address;
        Box::pin(async move {
            if named_account.to_lowercase() != account {
                return Err(unauthorized());
            }
            if is_new_password {
                return broker.set_password(&account, password).await;
            }
            broker.check_password(&account, &password, address).await?;
            Ok(Reply::ok())
        })
    }

    /// Returns the future that records the end of a delivery. If that fails, the message stays in
    /// the mailbox and is sent again.
    fn end_delivery(&self, stored: Arc<StoredMessage>, outcome: DeliveryOutcome) -> CommandFuture {
        let broker = Arc::clone(&self.broker);
        let account = Arc::clone(&self.account);
        let mailbox_id = self.mailbox_id;
        Box::pin(async move {
            broker.ack_or_trash(&account, &stored, outcome).await?;
            if let Some(mailbox_id) = mailbox_id
                && let Some(mailbox) = broker.state().mailboxes.get_mut(&mailbox_id)
            {
                mailbox.queue.remove(&stored.sort_key());
            }
            Ok(Reply::new(310, "ACK"))
        })
    }

    /// Updates the session with the result of a command, and returns the reply to send.
    fn finish_command(&mut self, auth_step: AuthState, result: CommandResult) -> Reply {
        match (auth_step, result) {
            (AuthState::LoginPassword(account), Ok(_)) => {
                self.log_in_as(&account);
                self.guid = format!("{account}{:08x}", uuid::Uuid::new_v4().as_fields().0).into();
                let message_timeout = self.broker.config.load().message_timeout;
                Reply::listing([
                    format!("Topic: {}", account_topic(&account)),
                    format!("Timeout: {}", format_timeout(message_timeout)),
                    format!("Time: {}", format_time(Timestamp::now())),
                    format!("Guid: {}", self.guid),
                ])
            }
            (AuthState::OldPassword, Ok(reply)) => {
                self.auth_state = AuthState::NewPassword;
                reply
            }
            (_, Ok(reply) | Err(reply)) => {
                // Only a recorded acknowledgement ends the delivery. After one that could not be
                // recorded, the resend waits for its timer.
                if reply.code == 310 {
                    self.delivery = None;
                }
                reply
            }
        }
    }

    /// Takes the next notification from the mailbox, unless a delivery is under way. `Ready(None)`
    /// means that the session is over, because the state was reset or its account was removed.
    fn poll_mailbox(&mut self, cx: &Context<'_>) -> Poll<Option<Notification>> {
        let Some(mailbox_id) = self.mailbox_id else { return Poll::Pending };
        let config = self.broker.config.load();
        let mut state = self.broker.state();
        // The mailbox is taken out for a moment, so that it can change while the state is read.
        let Some(mut mailbox) = state.mailboxes.remove(&mailbox_id) else {
            return Poll::Ready(None);
        };
        if !is_link(&mailbox.account) && config.account(&mailbox.account).is_err() {
            return Poll::Ready(None);
        }
        mailbox.waker = Some(cx.waker().clone());
        let next = match self.delivery {
            Some(_) => None,
            None => next_notification(&mut mailbox, &state, &config),
        };
        state.mailboxes.insert(mailbox_id, mailbox);
        let Some((notification, stored)) = next else { return Poll::Pending };
        self.accepts_optional_ack = stored.is_none();
        self.delivery = stored.map(|stored| Delivery {
            stored,
            notification: notification.clone(),
            retries: 0,
            retry_timer: Box::pin(sleep_until(Instant::now() + config.retry)),
        });
        Poll::Ready(Some(notification))
    }

    /// Handles the expiry of the retry timer, and returns the notification if it is to be sent
    /// again. A link's retries have no limit.
    fn retry_delivery(&mut self) -> Option<Notification> {
        let delivery = self.delivery.as_mut()?;
        let config = self.broker.config.load();
        let state = self.broker.state();
        if let Some(topic) = state.delivery_topic(&self.account, &delivery.stored)
            && let Some(mailbox_id) = self.mailbox_id
            && let Some(mailbox) = state.mailboxes.get(&mailbox_id)
            && mailbox.is_suspended(&state.tree.path(topic, &self.account))
        {
            // Nothing is sent. The message stays in the mailbox, and holds up other topics for no
            // longer than usual.
            delivery.retries += 1;
            delivery.retry_timer.as_mut().reset(Instant::now() + config.retry);
            if delivery.retries > config.max_retries {
                self.delivery = None;
            }
            return None;
        }
        drop(state);
        let may_resend = delivery.retries < config.max_retries || is_link(&self.account);
        if may_resend && self.broker.state().needs_delivery(&self.account, &delivery.stored) {
            delivery.retries += 1;
            delivery.retry_timer.as_mut().reset(Instant::now() + config.retry);
            return Some(delivery.notification.clone());
        }
        let abandoned = self.delivery.take()?;
        self.pending = Some(PendingCommand {
            future: self.end_delivery(abandoned.stored, DeliveryOutcome::Abandoned),
            has_reply: false,
            auth_step: AuthState::Idle,
        });
        None
    }
}

impl Transport for LocalTransport {
    fn send(&mut self, command: &Command) {
        let auth_state = std::mem::replace(&mut self.auth_state, AuthState::Idle);
        let auth_step =
            if matches!(command, Command::Password { .. }) { auth_state } else { AuthState::Idle };
        let mut future = match self.start_command(command.clone(), &auth_step) {
            Ok(future) => future,
            Err(reply) => std::future::ready(Err(reply)).boxed(),
        };
        // An abandoned delivery may still be being recorded, and that must finish first.
        if let Some(previous) = self.pending.take() {
            future = previous.future.then(|_| future).boxed();
        }
        self.pending = Some(PendingCommand { future, has_reply: command.has_reply(), auth_step });
    }

    fn poll_sent(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if let Some(pending) = &mut self.pending
            && !pending.has_reply
        {
            _ = ready!(pending.future.poll_unpin(cx));
            self.pending = None;
        }
        Poll::Ready(())
    }

    fn poll_event(&mut self, cx: &mut Context<'_>) -> Poll<Option<Event>> {
        loop {
            ready!(self.poll_sent(cx));
            if let Some(pending) = &mut self.pending {
                let result = ready!(pending.future.poll_unpin(cx));
                let auth_step = pending.auth_step.clone();
                self.pending = None;
                return Poll::Ready(Some(Event::Reply(self.finish_command(auth_step, result))));
            }
            if let Poll::Ready(notification) = self.poll_mailbox(cx) {
                return Poll::Ready(notification.map(Event::Notification));
            }
            let Some(delivery) = &mut self.delivery else { return Poll::Pending };
            ready!(delivery.retry_timer.as_mut().poll(cx));
            if let Some(notification) = self.retry_delivery() {
                return Poll::Ready(Some(Event::Notification(notification)));
            }
        }
    }
}

impl Drop for LocalTransport {
    fn drop(&mut self) {
        if let Some(mailbox_id) = self.mailbox_id {
            self.broker.state().mailboxes.remove(&mailbox_id);
        }
    }
}
