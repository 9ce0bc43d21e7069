//! One in-process session with the broker: its login and its commands.
//!
//! A session has no task. Its commands and its timers make progress only while it is polled. It
//! runs one command at a time.

use std::net::IpAddr;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use jiff::Timestamp;

use super::core::Broker;
use super::outbox::Outbox;
use super::reply::{CommandResult, unauthorized};
use super::state::{account_topic, link_account};
use crate::wire::smqp::{Command, Event, Reply, Transport, format_time, format_timeout};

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
    /// This is `None` before the login, and for a session that gets no notifications.
    outbox: Option<Outbox>,
    auth_state: AuthState,
    pending: Option<PendingCommand>,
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

impl LocalTransport {
    /// Creates a session that has yet to log in, for a client at `address`.
    pub(crate) fn new(broker: &Arc<Broker>, address: IpAddr) -> Self {
        Self {
            broker: Arc::clone(broker),
            address,
            account: Arc::default(),
            guid: Arc::default(),
            outbox: None,
            auth_state: AuthState::Idle,
            pending: None,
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
        self.account = account.into();
        self.outbox = Some(Outbox::open(&self.broker, &self.account));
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
                if self
                    .outbox
                    .as_ref()
                    .is_some_and(|outbox| !outbox.set_suspended(topic, suspended))
                {
                    return Err(Reply::new(414, "Resource too large: too many suspensions"));
                }
                Reply::ok()
            }
            Command::WatchTimeout(watches) => {
                self.outbox.as_ref().ok_or_else(unauthorized)?.watch_timeout(watches);
                Reply::ok()
            }
            Command::Ack => {
                let acknowledgement = self.outbox.as_mut().and_then(Outbox::acknowledge);
                return acknowledgement.ok_or_else(|| {
                    Reply::new(400, "Bad request: there is nothing to acknowledge")
                });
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
                if reply.code == 310
                    && let Some(outbox) = &mut self.outbox
                {
                    outbox.end_delivery();
                }
                reply
            }
        }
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
        // A command that has no reply may still be running, and it must finish first.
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
        ready!(self.poll_sent(cx));
        if let Some(pending) = &mut self.pending {
            let result = ready!(pending.future.poll_unpin(cx));
            let auth_step = pending.auth_step.clone();
            self.pending = None;
            return Poll::Ready(Some(Event::Reply(self.finish_command(auth_step, result))));
        }
        let Some(outbox) = &mut self.outbox else { return Poll::Pending };
        outbox.poll(cx).map(|notification| notification.map(Event::Notification))
    }
}
