//! Logins and password changes, which go to every upstream of a client's session.
//!
//! A login succeeds if any upstream accepts it. A password change needs every upstream that knows
//! the account.

use futures_util::future::join_all;

use super::{SmqpRelay, error_reply};
use crate::broker_client::BrokerError;
use crate::config::{Credentials, Secret};
use crate::ir::Topic;
use crate::wire::smqp::{Command, Event, Reply};

/// SET LOGIN PASSWORD is followed by the old password and then the new one.
const PASSWORDS_PER_CHANGE: u8 = 2;

/// How far a client has got with authentication.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum AuthState {
    Anonymous,
    /// LOGIN was accepted, and a password or the response to a challenge comes next.
    LoggingIn,
    LoggedIn,
    /// The client is logged in, and has this many passwords still to send.
    ChangingPassword(u8),
}

/// Picks the response that the client gets to a login step.
///
/// Any success will do, and the last is preferred because it is from the most general route.
/// Failing that, a rejection says more than a fault does, unless it is only a 404.
fn best_response(results: Vec<Result<Event, BrokerError>>) -> Result<Event, Reply> {
    let rank = |result: &Result<Event, BrokerError>| match result {
        Ok(_) => 3,
        Err(BrokerError::Rejected(reply)) if reply.code != 404 => 2,
        Err(BrokerError::Fault(_)) => 1,
        Err(_) => 0,
    };
    match results.into_iter().max_by_key(rank) {
        Some(result) => result.map_err(error_reply),
        None => Err(Reply::new(503, "Service unavailable: no topic is routed for this client")),
    }
}

/// Returns the credentials in a PASS command, which can be used to log in again.
fn credentials(command: &Command) -> Option<Credentials> {
    let Command::Password { account, password } = command else { return None };
    Some(Credentials { account: account.clone(), password: Secret::new(password) })
}

impl SmqpRelay {
    pub(crate) fn is_logged_in(&self) -> bool {
        matches!(self.auth_state, AuthState::LoggedIn | AuthState::ChangingPassword(_))
    }

    /// Serves authentication commands, and rejects all others until the client has logged in.
    /// Returns `None` for a command that the caller should route.
    pub(super) async fn serve_auth(&mut self, command: &Command) -> Option<Event> {
        let result = match (command, self.auth_state) {
            (Command::Login { .. } | Command::SetPassword { .. }, _)
                if command.is_opaque() && self.sessions.len() != 1 =>
            {
                Err(Reply::new(
                    405,
                    "Not allowed: use CLEAR, since this session spans several brokers",
                ))
            }
            (Command::Login { .. }, AuthState::Anonymous | AuthState::LoggingIn)
            | (Command::Password { .. } | Command::Opaque(_), AuthState::LoggingIn) => {
                Box::pin(self.log_in(command)).await
            }
            (_, AuthState::Anonymous | AuthState::LoggingIn) => {
                Err(Reply::new(401, "Unauthorized: log in first"))
            }
            (Command::SetPassword { .. }, _) => {
                Box::pin(self.change_password(command, PASSWORDS_PER_CHANGE)).await
            }
            (
                Command::Password { .. } | Command::Opaque(_),
                AuthState::ChangingPassword(remaining),
            ) => Box::pin(self.change_password(command, remaining - 1)).await,
            (Command::Login { .. } | Command::Password { .. } | Command::Opaque(_), _) => {
                Err(Reply::new(400, "Bad request: you are logged in"))
            }
            _ => {
                // Any other command abandons a password change.
                self.auth_state = AuthState::LoggedIn;
                return None;
            }
        };
        Some(result.unwrap_or_else(Event::Reply))
    }

    /// Sends one step of a login to every upstream. An upstream that is down gets the credentials
    /// too, so that its session can log in when it is back.
    async fn log_in(&mut self, command: &Command) -> Result<Event, Reply> {
        self.auth_state = AuthState::Anonymous;
        let is_first_step = matches!(command, Command::Login { .. });
        let steps = self.sessions.iter_mut().map(|session| async move {
            if is_first_step {
                session.start_login(command).await
            } else {
                session.continue_login(command).await
            }
        });
        let event = best_response(join_all(steps).await)?;
        match &event {
            Event::Reply(reply) if !is_first_step || command.is_opaque() => {
                self.account_topic = reply.value("topic").and_then(|text| Topic::parse(text).ok());
                for session in &mut self.sessions {
                    session.credentials = credentials(command);
                }
                self.auth_state = AuthState::LoggedIn;
            }
            _ => self.auth_state = AuthState::LoggingIn,
        }
        Ok(event)
    }

    /// Sends one step of a password change, after which `remaining` passwords are still to come.
    ///
    /// Every upstream that knows the account must be up, or they would end up with different
    /// passwords. If any is down, only those that are down are tried, which yields their errors.
    async fn change_password(&mut self, command: &Command, remaining: u8) -> Result<Event, Reply> {
        self.auth_state = AuthState::LoggedIn;
        let are_all_up =
            self.sessions.iter().all(|session| session.is_rejected() || session.is_up());
        let sessions = self
            .sessions
            .iter_mut()
            .filter(|session| !session.is_rejected() && (are_all_up || !session.is_up()));
        let steps = sessions.map(|session| async move {
            let event = session.exchange(command).await.map_err(error_reply)?;
            if let Event::Reply(reply) = &event {
                if !reply.is_ok() {
                    let text = format!("{} ({})", reply.lines.join(" "), session.name());
                    return Err(Reply::new(reply.code, &text));
                }
                if remaining == 0 || command.is_opaque() {
                    session.credentials = credentials(command);
                }
            }
            Ok(event)
        });
        let mut events = join_all(steps).await.into_iter().collect::<Result<Vec<_>, _>>()?;
        let Some(event) = events.pop() else { return Err(Reply::new(401, "Unauthorized")) };
        if matches!(event, Event::Line(_)) {
            self.auth_state = AuthState::ChangingPassword(PASSWORDS_PER_CHANGE);
        } else if remaining > 0 && !command.is_opaque() {
            self.auth_state = AuthState::ChangingPassword(remaining);
        }
        Ok(event)
    }
}
