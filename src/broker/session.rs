//! One session with the broker: its login, its commands, and two-phase delivery (§4.1.11.1).

use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use jiff::Timestamp;
use tokio::time::{Instant, Sleep, sleep_until};

use super::accounts::unauthorized;
use super::choose::next_in;
use super::mailbox::{Mailbox, is_link, link_account};
use super::state::Held;
use super::tree::topic_of_account;
use super::{Broker, Served};
use crate::wire::smqp::{Command, Conduit, Event, Notice, Reply, write_time, write_timeout};

pub(crate) struct Session {
    broker: Arc<Broker>,
    address: IpAddr,
    /// Empty until the login is complete.
    account: Arc<str>,
    guid: Arc<str>,
    mailbox: Option<u64>,
    expecting: Expecting,
    running: Option<Running>,
    delivery: Option<Delivery>,
    /// The last notification needed no acknowledgement, though a client may send one.
    may_be_acknowledged: bool,
}

#[derive(Clone, PartialEq, Eq)]
enum Expecting {
    Command,
    Password(String),
    OldPassword,
    NewPassword,
}

struct Running {
    work: BoxFuture<'static, Served>,
    has_reply: bool,
    /// What the command was a step of, which its success carries forward.
    step: Expecting,
}

struct Delivery {
    held: Arc<Held>,
    notice: Notice,
    retries: usize,
    timer: Pin<Box<Sleep>>,
}

impl Session {
    pub(crate) fn new(broker: &Arc<Broker>, address: IpAddr) -> Self {
        let (account, guid, broker) = (Arc::default(), Arc::default(), Arc::clone(broker));
        Self {
            broker,
            address,
            account,
            guid,
            mailbox: None,
            expecting: Expecting::Command,
            running: None,
            delivery: None,
            may_be_acknowledged: false,
        }
    }

    /// For the gateway itself: an account's rights with no password and no notifications.
    pub(crate) fn trusted(broker: &Arc<Broker>, account: &str) -> Self {
        let mut session = Self::new(broker, IpAddr::from([0; 4]));
        session.account = account.into();
        session
    }

    /// Is sent each message that is to be forwarded over this link, until it acknowledges it.
    pub(crate) fn for_link(broker: &Arc<Broker>, link: &str) -> Self {
        let mut session = Self::new(broker, IpAddr::from([0; 4]));
        session.open_mailbox(&link_account(link));
        session
    }

    fn open_mailbox(&mut self, account: &str) {
        let mut state = self.broker.state();
        state.next_mailbox += 1;
        let (id, mut mailbox) = (state.next_mailbox, Mailbox::default());
        account.clone_into(&mut mailbox.account);
        state.mailboxes.insert(id, mailbox);
        state.fill(id);
        (self.account, self.mailbox) = (account.into(), Some(id));
    }

    fn with_mailbox<T>(&self, act: impl FnOnce(&mut Mailbox) -> T) -> Option<T> {
        self.broker.state().mailboxes.get_mut(&self.mailbox?).map(act)
    }

    fn begin(&mut self, command: Command, step: &Expecting) -> Served<BoxFuture<'static, Served>> {
        let (broker, account, guid, address) = (
            Arc::clone(&self.broker),
            Arc::clone(&self.account),
            Arc::clone(&self.guid),
            self.address,
        );
        let reply = match (command, step.clone()) {
            (command, _) if command.is_opaque() => {
                return Err(Reply::new(405, "Not allowed: use CLEAR"));
            }
            (Command::Noop | Command::Quit, _) => Reply::ok(),
            (Command::Login { account: name, .. }, _) if account.is_empty() => {
                self.expecting = Expecting::Password(
                    broker.settings.load().account(&name.to_lowercase())?.name.clone(),
                );
                Reply::ok()
            }
            (Command::Password { account: name, password }, step) if step != Expecting::Command => {
                let expected = if let Expecting::Password(name) = &step {
                    name.clone()
                } else {
                    account.to_string()
                };
                return Ok(Box::pin(async move {
                    match step {
                        _ if name.to_lowercase() != expected => Err(unauthorized()),
                        Expecting::NewPassword => broker.set_password(&expected, password).await,
                        _ => broker
                            .check_password(&expected, &password, address)
                            .await
                            .map(|()| Reply::ok()),
                    }
                }));
            }
            _ if account.is_empty() => return Err(Reply::new(401, "Unauthorized: log in first")),
            (Command::SetPassword { .. }, _) => {
                self.expecting = Expecting::OldPassword;
                Reply::ok()
            }
            (Command::Suspend(suspended, topic), _) => {
                match self.with_mailbox(|own| own.suspend(topic, suspended)) {
                    Some(false) => {
                        return Err(Reply::new(414, "Resource too large: too many suspensions"));
                    }
                    _ => Reply::ok(),
                }
            }
            (Command::WatchTimeout(on), _) => self
                .with_mailbox(|own| own.watches_timeout = on)
                .map_or_else(unauthorized, |()| Reply::ok()),
            (Command::Ack, _) => match &self.delivery {
                Some(delivery) => return Ok(self.settle(Arc::clone(&delivery.held), true)),
                None if std::mem::take(&mut self.may_be_acknowledged) => Reply::new(310, "ACK"),
                None => {
                    return Err(Reply::new(400, "Bad request: there is nothing to acknowledge"));
                }
            },
            (command, _) => {
                return Ok(Box::pin(async move { broker.serve(&account, &guid, &command).await }));
            }
        };
        Ok(std::future::ready(Ok(reply)).boxed())
    }

    /// The message stays in the mailbox unless this is recorded, so it is then sent again.
    fn settle(&self, held: Arc<Held>, delivered: bool) -> BoxFuture<'static, Served> {
        let (broker, account, mailbox) =
            (Arc::clone(&self.broker), Arc::clone(&self.account), self.mailbox);
        Box::pin(async move {
            broker.settle(&account, &held, delivered).await?;
            mailbox
                .and_then(|id| broker.state().mailboxes.get_mut(&id)?.queue.remove(&held.place()));
            Ok(Reply::new(310, "ACK"))
        })
    }

    fn finish(&mut self, step: Expecting, outcome: Served) -> Reply {
        match (step, outcome) {
            (Expecting::Password(account), Ok(_)) => {
                self.open_mailbox(&account);
                self.guid = format!("{account}{:08x}", uuid::Uuid::new_v4().as_fields().0).into();
                Reply::listing([
                    format!("Topic: {}", topic_of_account(&account)),
                    format!(
                        "Timeout: {}",
                        write_timeout(self.broker.settings.load().message_timeout)
                    ),
                    format!("Time: {}", write_time(Timestamp::now())),
                    format!("Guid: {}", self.guid),
                ])
            }
            (Expecting::OldPassword, Ok(reply)) => {
                self.expecting = Expecting::NewPassword;
                reply
            }
            // After an acknowledgement that could not be recorded, the resend waits for its timer.
            (_, Ok(reply) | Err(reply)) => {
                self.delivery.take_if(|_| reply.code == 310);
                reply
            }
        }
    }

    /// The outer `None` means that the session is over.
    fn next_notice(&mut self, cx: &Context<'_>) -> Option<Option<Notice>> {
        let Some(id) = self.mailbox else { return Some(None) };
        let (settings, mut state) = (self.broker.settings.load(), self.broker.state());
        let mut mailbox = state
            .mailboxes
            .remove(&id)
            .filter(|own| is_link(&own.account) || settings.account(&own.account).is_ok())?;
        mailbox.waker = Some(cx.waker().clone());
        let found =
            if self.delivery.is_some() { None } else { next_in(&mut mailbox, &state, &settings) };
        state.mailboxes.insert(id, mailbox);
        Some(found.map(|(notice, held)| {
            self.may_be_acknowledged = held.is_none();
            let timer = || Box::pin(sleep_until(Instant::now() + settings.retry));
            self.delivery = held.map(|held| Delivery {
                held,
                notice: notice.clone(),
                retries: 0,
                timer: timer(),
            });
            notice
        }))
    }
}

impl Conduit for Session {
    fn send(&mut self, command: &Command) {
        let expected = std::mem::replace(&mut self.expecting, Expecting::Command);
        let step =
            if matches!(command, Command::Password { .. }) { expected } else { Expecting::Command };
        let work = self
            .begin(command.clone(), &step)
            .unwrap_or_else(|refusal| std::future::ready(Err(refusal)).boxed());
        // Giving up on a message may still be under way.
        let work = match self.running.take() {
            Some(earlier) => earlier.work.then(|_| work).boxed(),
            None => work,
        };
        self.running = Some(Running { work, has_reply: command.has_reply(), step });
    }

    fn poll_sent(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if let Some(running) = self.running.as_mut().filter(|running| !running.has_reply) {
            _ = ready!(running.work.poll_unpin(cx));
            self.running = None;
        }
        Poll::Ready(())
    }

    fn poll_event(&mut self, cx: &mut Context<'_>) -> Poll<Option<Event>> {
        loop {
            ready!(self.poll_sent(cx));
            if let Some(running) = &mut self.running {
                let (outcome, step) = (ready!(running.work.poll_unpin(cx)), running.step.clone());
                self.running = None;
                return Poll::Ready(Some(Event::Reply(self.finish(step, outcome))));
            }
            match self.next_notice(cx) {
                None => return Poll::Ready(None),
                Some(Some(notice)) => return Poll::Ready(Some(Event::Notice(notice))),
                Some(None) => {}
            }
            let Some(delivery) = &mut self.delivery else { return Poll::Pending };
            ready!(delivery.timer.as_mut().poll(cx));
            let settings = self.broker.settings.load();
            let state = self.broker.state();
            let topic = state
                .name_for(&self.account, &delivery.held)
                .map(|id| state.tree.path(id, &self.account));
            let mailbox = self.mailbox.and_then(|id| state.mailboxes.get(&id));
            if mailbox.zip(topic).is_some_and(|(mailbox, topic)| mailbox.is_suspended(&topic)) {
                // Nothing is sent. It stays in the mailbox, and holds up other topics no longer than usual.
                delivery.retries += 1;
                delivery.timer.as_mut().reset(Instant::now() + settings.retry);
                self.delivery.take_if(|own| own.retries > settings.max_retries);
                continue;
            }
            drop(state);
            let may_resend = delivery.retries < settings.max_retries || is_link(&self.account);
            if may_resend && self.broker.state().is_owed(&self.account, &delivery.held) {
                delivery.retries += 1;
                delivery.timer.as_mut().reset(Instant::now() + settings.retry);
                return Poll::Ready(Some(Event::Notice(delivery.notice.clone())));
            }
            let abandoned = self.delivery.take().map(|delivery| self.settle(delivery.held, false));
            self.running =
                abandoned.map(|work| Running { work, has_reply: false, step: Expecting::Command });
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.mailbox.and_then(|id| self.broker.state().mailboxes.remove(&id));
    }
}
