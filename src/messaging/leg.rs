//! A client's session with one upstream, which is made again when it is lost.

use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::time::{Instant, Sleep, sleep};

use crate::broker_client::{Channel, Hub, Setback};
use crate::config::Credentials;
use crate::ir::{Fault, Topic};
use crate::upstream::Cause;
use crate::wire::smqp::{Command, Event, Notice, Reply, Resource};

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
const MOST_STANDING: usize = 4096;

static CONNECTIONS: AtomicU64 = AtomicU64::new(1);

pub(crate) struct Leg {
    pub hub: Arc<Hub>,
    address: IpAddr,
    /// `None` before the login, and after one by a method that cannot be repeated.
    pub credentials: Option<Credentials>,
    pub account_topic: Option<Topic>,
    state: State,
    /// The commands that a new session needs, to be as this one was.
    standing: Vec<Command>,
    pause: Duration,
}

enum State {
    /// With a number that no other connection has.
    Up(Channel, u64),
    Connecting(BoxFuture<'static, Result<(Channel, Reply), Setback>>),
    Down(Fault, Pin<Box<Sleep>>),
    Refused(Reply),
}

async fn restore(
    hub: Arc<Hub>,
    credentials: Credentials,
    address: IpAddr,
    standing: Vec<Command>,
) -> Result<(Channel, Reply), Setback> {
    let (mut channel, welcome) = hub.log_in(&credentials, address).await?;
    for command in &standing {
        let reply = channel
            .call(command, hub.deadline())
            .await
            .map_err(|cause| Setback::Fault(hub.fault(cause)))?;
        match hub.accepted(reply) {
            Err(Setback::Refusal(reply)) => {
                tracing::warn!(
                    upstream = hub.settings.name,
                    %command,
                    %reply,
                    "cannot restore a subscription"
                )
            }
            other => _ = other?,
        }
    }
    Ok((channel, welcome))
}

impl Leg {
    pub(crate) fn new(hub: Arc<Hub>, address: IpAddr, credentials: Option<Credentials>) -> Self {
        let state = State::Down(hub.fault(Cause::Closed), Box::pin(sleep(Duration::ZERO)));
        Self {
            hub,
            address,
            credentials,
            account_topic: None,
            state,
            standing: Vec::new(),
            pause: FIRST_PAUSE,
        }
    }

    pub(crate) fn moved_to(self, hub: Arc<Hub>) -> Self {
        if hub.is_like(&self.hub) {
            Self { hub, ..self }
        } else {
            Self { standing: self.standing, ..Self::new(hub, self.address, self.credentials) }
        }
    }

    pub(crate) fn name(&self) -> &str {
        &self.hub.settings.name
    }

    pub(crate) fn connection(&self) -> Option<u64> {
        if let State::Up(_, number) = self.state { Some(number) } else { None }
    }

    pub(crate) fn is_refused(&self) -> bool {
        matches!(self.state, State::Refused(_))
    }

    /// The first step of a login, on a new connection.
    pub(crate) async fn open(&mut self, login: &Command) -> Result<Event, Setback> {
        let (channel, event) = self
            .hub
            .open(login, self.address)
            .await
            .map_err(|fault| self.set_back(Setback::Fault(fault)))?;
        self.state = State::Up(channel, CONNECTIONS.fetch_add(1, Ordering::Relaxed));
        self.judge(event)
    }

    /// A further step of a login.
    pub(crate) async fn advance(&mut self, command: &Command) -> Result<Event, Setback> {
        let event = self.exchange(command).await?;
        self.judge(event)
    }

    fn judge(&mut self, event: Event) -> Result<Event, Setback> {
        let Event::Reply(reply) = event else { return Ok(event) };
        let reply = self.hub.accepted(reply).map_err(|setback| self.set_back(setback))?;
        self.account_topic = reply.value("topic").and_then(|own| Topic::parse(own).ok());
        Ok(Event::Reply(reply))
    }

    fn set_back(&mut self, setback: Setback) -> Setback {
        self.state = match &setback {
            Setback::Refusal(reply) => State::Refused(reply.clone()),
            // The jitter keeps the clients of a lost server from all coming back at once.
            Setback::Fault(fault) => State::Down(
                fault.clone(),
                Box::pin(sleep(self.pause.mul_f64(0.5 + fastrand::f64()))),
            ),
        };
        self.pause = LONGEST_PAUSE.min(2 * self.pause);
        setback
    }

    /// On the connection as it is.
    pub(crate) async fn exchange(&mut self, command: &Command) -> Result<Event, Setback> {
        let (began, hub) = (Instant::now(), &self.hub);
        let outcome = match &mut self.state {
            State::Up(channel, _) => channel
                .exchange(command, began + hub.settings.timeout)
                .await
                .map_err(|cause| hub.fault(cause)),
            State::Refused(reply) => return Err(Setback::Refusal(reply.clone())),
            State::Down(fault, _) => return Err(Setback::Fault(fault.clone())),
            State::Connecting(_) => return Err(Setback::Fault(hub.fault(Cause::Closed))),
        };
        hub.metrics
            .answered(outcome.as_ref().err().map_or(&[], std::slice::from_ref), began.elapsed());
        outcome.map_err(|fault| self.set_back(Setback::Fault(fault)))
    }

    async fn reply(&mut self, command: &Command) -> Result<Reply, Setback> {
        match self.exchange(command).await? {
            Event::Reply(reply) => Ok(reply),
            _ => Err(self.set_back(Setback::Fault(self.hub.fault(Cause::Garbled(String::new()))))),
        }
    }

    /// Connects if it has to. Only a command that can do no harm is ever sent twice.
    pub(crate) async fn call(&mut self, command: &Command) -> Result<Reply, Setback> {
        let mut may_repeat = command.is_repeatable();
        loop {
            if let State::Down(..) = self.state {
                self.reconnect();
            }
            std::future::poll_fn(|cx| self.poll_connecting(cx)).await;
            let was_up = self.connection().is_some();
            match self.reply(command).await {
                Err(_) if was_up && std::mem::take(&mut may_repeat) => {}
                Err(Setback::Fault(fault)) if was_up && !command.is_repeatable() => {
                    return Err(Setback::Fault(Fault {
                        error: format!("The outcome is unknown. {}", fault.error),
                        ..fault
                    }));
                }
                outcome => return outcome.inspect(|_| self.pause = FIRST_PAUSE),
            }
        }
    }

    pub(crate) async fn acknowledge(&mut self, notice: &Notice) -> Result<Reply, Setback> {
        let reply = self.reply(&Command::Ack).await?;
        if let (State::Up(channel, _), 310) = (&mut self.state, reply.code) {
            channel.forget(notice);
            self.pause = FIRST_PAUSE;
        }
        Ok(reply)
    }

    pub(crate) fn subscribed(&self) -> impl Iterator<Item = &Topic> {
        self.standing.iter().filter_map(|own| {
            if let Command::Subscribe(_, topic, _) = own { Some(topic) } else { None }
        })
    }

    pub(crate) fn has_room_for(&self, command: &Command) -> bool {
        self.standing.len() < MOST_STANDING
            || !matches!(command, Command::Subscribe(..) | Command::Suspend(..))
    }

    /// Notes a command that has taken effect, or is to when the upstream is back.
    pub(crate) fn remember(&mut self, command: &Command) {
        let ends = |resource: Option<Resource>, topic: &Topic, own: &Command| {
            let Command::Subscribe(kind, name, _) = own else { return false };
            resource.is_none_or(|wanted| wanted == *kind) && topic.covers(name)
        };
        self.standing.retain(|own| match (command, own) {
            (Command::Subscribe(resource, topic, _), Command::Subscribe(kind, name, _)) => {
                (resource, topic) != (kind, name)
            }
            (Command::Unsubscribe(resource, topic), _) => !ends(*resource, topic, own),
            (Command::Suspend(_, topic), Command::Suspend(_, name)) => !topic.covers(name),
            (Command::WatchTimeout(_), Command::WatchTimeout(_)) => false,
            _ => true,
        });
        match command {
            Command::Subscribe(..) | Command::WatchTimeout(true) => {
                self.standing.push(command.clone())
            }
            // Suspensions go first, so that nothing slips out before them.
            Command::Suspend(..) => self.standing.insert(
                self.standing.partition_point(|own| matches!(own, Command::Suspend(..))),
                command.clone(),
            ),
            _ => {}
        }
    }

    fn reconnect(&mut self) {
        if let Some(credentials) = self.credentials.clone() {
            self.state = State::Connecting(
                restore(Arc::clone(&self.hub), credentials, self.address, self.standing.clone())
                    .boxed(),
            );
        }
    }

    fn poll_connecting(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if let State::Connecting(connecting) = &mut self.state {
            match ready!(connecting.poll_unpin(cx)) {
                Ok((channel, welcome)) => {
                    self.state = State::Up(channel, CONNECTIONS.fetch_add(1, Ordering::Relaxed));
                    _ = self.judge(Event::Reply(welcome));
                }
                Err(setback) => _ = self.set_back(setback),
            }
        }
        Poll::Ready(())
    }

    /// Also keeps the session up. `None`: it is lost for good, which a subscriber must not overlook.
    pub(crate) fn poll_notice(
        &mut self,
        cx: &mut Context<'_>,
        may_deliver: bool,
    ) -> Poll<Option<Notice>> {
        loop {
            ready!(self.poll_connecting(cx));
            match &mut self.state {
                State::Up(channel, _) if may_deliver => match ready!(channel.poll_notice(cx)) {
                    Some(notice) if notice.is_goodbye() && self.credentials.is_some() => {}
                    Some(notice) => return Poll::Ready(Some(notice)),
                    None => _ = self.set_back(Setback::Fault(self.hub.fault(Cause::Closed))),
                },
                State::Down(..) if self.credentials.is_none() => return Poll::Ready(None),
                State::Down(_, pause) => {
                    ready!(pause.as_mut().poll(cx));
                    self.reconnect();
                }
                State::Refused(_) if self.account_topic.is_some() => return Poll::Ready(None),
                _ => return Poll::Pending,
            }
        }
    }
}
