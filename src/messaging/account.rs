//! Logins and changes of password, which every upstream of a session takes part in.

use futures_util::future::join_all;

use super::{Relay, refusal};
use crate::broker_client::Setback;
use crate::config::{Credentials, Secret};
use crate::ir::Topic;
use crate::wire::smqp::{Command, Event, Reply};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stage {
    Anonymous,
    LoggingIn,
    LoggedIn,
    /// With the number of passwords still to come.
    Changing(u8),
}

/// Any upstream's welcome will do, and the last is that of the most general route. Failing that, a
/// refusal says more than a fault.
fn best(outcomes: Vec<Result<Event, Setback>>) -> Result<Event, Reply> {
    let rank = |outcome: &Result<Event, Setback>| match outcome {
        Ok(_) => 3,
        Err(Setback::Refusal(reply)) if reply.code != 404 => 2,
        Err(Setback::Fault(_)) => 1,
        Err(_) => 0,
    };
    let nowhere = || Reply::new(503, "Service unavailable: no topic is routed for this client");
    outcomes.into_iter().max_by_key(rank).ok_or_else(nowhere)?.map_err(refusal)
}

fn credentials(command: &Command) -> Option<Credentials> {
    let Command::Password { account, password } = command else { return None };
    Some(Credentials { account: account.clone(), password: Secret::new(password) })
}

impl Relay {
    pub(crate) fn is_logged_in(&self) -> bool {
        matches!(self.stage, Stage::LoggedIn | Stage::Changing(_))
    }

    /// `None` for a command that is about topics, from a client that has logged in.
    pub(super) async fn serve_account(&mut self, command: &Command) -> Option<Event> {
        let outcome = match (command, self.stage) {
            (Command::Login { .. } | Command::SetPassword { .. }, _)
                if command.is_opaque() && self.legs.len() != 1 =>
            {
                Err(Reply::new(
                    405,
                    "Not allowed: use CLEAR, since this session spans several brokers",
                ))
            }
            (Command::Login { .. }, Stage::Anonymous | Stage::LoggingIn)
            | (Command::Password { .. } | Command::Opaque(_), Stage::LoggingIn) => {
                Box::pin(self.log_in(command)).await
            }
            (_, Stage::Anonymous | Stage::LoggingIn) => {
                Err(Reply::new(401, "Unauthorized: log in first"))
            }
            (Command::SetPassword { .. }, _) => Box::pin(self.change_password(command, 2)).await,
            (Command::Password { .. } | Command::Opaque(_), Stage::Changing(left)) => {
                Box::pin(self.change_password(command, left - 1)).await
            }
            (Command::Login { .. } | Command::Password { .. } | Command::Opaque(_), _) => {
                Err(Reply::new(400, "Bad request: you are logged in"))
            }
            _ => {
                self.stage = Stage::LoggedIn;
                return None;
            }
        };
        Some(outcome.unwrap_or_else(Event::Reply))
    }

    /// An upstream that is down now is logged in to when it is back.
    async fn log_in(&mut self, command: &Command) -> Result<Event, Reply> {
        self.stage = Stage::Anonymous;
        let is_first = matches!(command, Command::Login { .. });
        let steps = self.legs.iter_mut().map(|leg| async move {
            if is_first { leg.open(command).await } else { leg.advance(command).await }
        });
        let event = best(join_all(steps).await)?;
        match &event {
            Event::Reply(reply) if !is_first || command.is_opaque() => {
                self.account_topic = reply.value("topic").and_then(|own| Topic::parse(own).ok());
                self.legs.iter_mut().for_each(|leg| leg.credentials = credentials(command));
                self.stage = Stage::LoggedIn;
            }
            _ => self.stage = Stage::LoggingIn,
        }
        Ok(event)
    }

    /// Needs every upstream that knows the account, or they would end with different passwords.
    async fn change_password(&mut self, command: &Command, left: u8) -> Result<Event, Reply> {
        self.stage = Stage::LoggedIn;
        let is_all_up = self.legs.iter().all(|leg| leg.is_refused() || leg.connection().is_some());
        let legs = self
            .legs
            .iter_mut()
            .filter(|leg| !leg.is_refused() && (is_all_up || leg.connection().is_none()));
        let steps = legs.map(|leg| async move {
            let event = leg.exchange(command).await.map_err(refusal)?;
            match event {
                Event::Reply(reply) if !reply.is_ok() => {
                    return Err(Reply::new(
                        reply.code,
                        &format!("{} ({})", reply.lines.join(" "), leg.name()),
                    ));
                }
                Event::Reply(_) if left == 0 || command.is_opaque() => {
                    leg.credentials = credentials(command)
                }
                _ => {}
            }
            Ok(event)
        });
        let event = join_all(steps)
            .await
            .into_iter()
            .collect::<Result<Vec<_>, _>>()?
            .pop()
            .ok_or(Reply::new(401, "Unauthorized"))?;
        match event {
            Event::Line(_) => self.stage = Stage::Changing(2),
            _ if left > 0 && !command.is_opaque() => self.stage = Stage::Changing(left),
            _ => {}
        }
        Ok(event)
    }
}
