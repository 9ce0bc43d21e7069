//! A client's session with one upstream, which reconnects when its connection is lost.
//!
//! After reconnecting, it logs in again and replays the client's subscriptions and suspensions.
//! A command is retried only if it is idempotent, and then only once.

use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::time::{Instant, Sleep, sleep};

use crate::broker_client::{BrokerClient, BrokerError, BrokerUpstream};
use crate::config::Credentials;
use crate::ir::{Fault, Topic};
use crate::upstream::UpstreamErrorKind;
use crate::wire::smqp::{Command, Event, Notification, Reply};

const INITIAL_BACKOFF: Duration = Duration::from_millis(50);
const MAX_BACKOFF: Duration = Duration::from_secs(5);
const MAX_REPLAY_COMMANDS: usize = 4096;

static NEXT_CONNECTION_ID: AtomicU64 = AtomicU64::new(1);

/// One client's session with one upstream, across any number of connections.
pub(crate) struct UpstreamSession {
    pub upstream: Arc<BrokerUpstream>,
    client_ip: IpAddr,
    /// This is `None` before the login, and after a login by a method that cannot be replayed.
    pub credentials: Option<Credentials>,
    /// The account's topic, as this upstream names it.
    pub account_topic: Option<Topic>,
    state: State,
    /// The commands that bring a new connection to the state of the previous one.
    replay_log: Vec<Command>,
    backoff: Duration,
    /// The gateway gave up the last connection, because its server was silent or was taken out.
    is_moving: bool,
    /// No other server took the session then.
    is_stranded: bool,
}

/// The state of the connection to the upstream.
enum State {
    /// It is connected. The id is unique in the process, so an ACK cannot go to a later connection.
    Up(BrokerClient, u64),
    /// It is logging in again and replaying the log.
    Connecting(BoxFuture<'static, Result<(BrokerClient, Reply), BrokerError>>),
    /// It failed with this fault. It reconnects when the timer fires or a command needs it.
    Down(Fault, Pin<Box<Sleep>>),
    /// The upstream rejected the login with this reply, so it does not reconnect.
    Rejected(Reply),
}

impl State {
    fn up(client: BrokerClient) -> Self {
        Self::Up(client, NEXT_CONNECTION_ID.fetch_add(1, Ordering::Relaxed))
    }
}

/// Logs in and replays the log. Returns the new connection and the reply to its login.
async fn restore(
    upstream: Arc<BrokerUpstream>,
    credentials: Credentials,
    client_ip: IpAddr,
    replay_log: Vec<Command>,
) -> Result<(BrokerClient, Reply), BrokerError> {
    let (mut client, login_reply) = upstream.log_in(&credentials, client_ip).await?;
    for command in &replay_log {
        let reply = client
            .call(command, upstream.deadline())
            .await
            .map_err(|kind| BrokerError::Fault(upstream.fault(kind)))?;
        match upstream.check_reply(reply) {
            Ok(_) => {}
            Err(BrokerError::Rejected(reply)) => {
                tracing::warn!(
                    upstream = upstream.config.name,
                    %command,
                    %reply,
                    "cannot restore a subscription"
                )
            }
            Err(error) => return Err(error),
        }
    }
    Ok((client, login_reply))
}

/// Returns whether `command` replaces or cancels a command in the replay log.
fn supersedes(command: &Command, logged: &Command) -> bool {
    match (command, logged) {
        (
            Command::Subscribe(resource, topic, _),
            Command::Subscribe(logged_resource, logged_topic, _),
        ) => resource == logged_resource && topic == logged_topic,
        (
            Command::Unsubscribe(resource, topic),
            Command::Subscribe(logged_resource, logged_topic, _),
        ) => {
            resource.is_none_or(|resource| resource == *logged_resource)
                && topic.covers(logged_topic)
        }
        (Command::Suspend(_, topic), Command::Suspend(_, logged_topic)) => {
            topic.covers(logged_topic)
        }
        (Command::WatchTimeout(_), Command::WatchTimeout(_)) => true,
        _ => false,
    }
}

impl UpstreamSession {
    /// Creates a session that is not connected yet.
    pub(crate) fn new(
        upstream: Arc<BrokerUpstream>,
        client_ip: IpAddr,
        credentials: Option<Credentials>,
    ) -> Self {
        let state =
            State::Down(upstream.fault(UpstreamErrorKind::Closed), Box::pin(sleep(Duration::ZERO)));
        Self {
            upstream,
            client_ip,
            credentials,
            account_topic: None,
            state,
            replay_log: Vec::new(),
            backoff: INITIAL_BACKOFF,
            is_moving: false,
            is_stranded: false,
        }
    }

    /// Moves the session to the upstream that a reload has built. It keeps its connection if that
    /// is still valid, and otherwise reconnects.
    pub(crate) fn with_upstream(self, upstream: Arc<BrokerUpstream>) -> Self {
        let can_stay = match &self.state {
            State::Up(client, _) => upstream.keeps_server_of(client),
            // It may be connecting to a server that is no longer listed.
            State::Connecting(_) => false,
            State::Down(..) | State::Rejected(_) => true,
        };
        if can_stay && upstream.is_same_broker(&self.upstream) {
            Self { upstream, ..self }
        } else {
            Self {
                is_moving: self.is_moving || (self.is_up() && upstream.broker().is_none()),
                account_topic: self.account_topic,
                replay_log: self.replay_log,
                ..Self::new(upstream, self.client_ip, self.credentials)
            }
        }
    }

    /// Returns the name of the upstream.
    pub(crate) fn name(&self) -> &str {
        &self.upstream.config.name
    }

    /// Returns the id of the current connection, or `None` if the session is not up.
    pub(crate) fn connection_id(&self) -> Option<u64> {
        match self.state {
            State::Up(_, id) => Some(id),
            _ => None,
        }
    }

    pub(crate) fn is_up(&self) -> bool {
        matches!(self.state, State::Up(..))
    }

    pub(crate) fn is_rejected(&self) -> bool {
        matches!(self.state, State::Rejected(_))
    }

    /// Sends the LOGIN command on a new connection.
    pub(crate) async fn start_login(&mut self, login: &Command) -> Result<Event, BrokerError> {
        let (client, event) = self
            .upstream
            .open(login, self.client_ip)
            .await
            .map_err(|fault| self.fail(BrokerError::Fault(fault)))?;
        self.state = State::up(client);
        self.check_login(event)
    }

    /// Sends the password, or the response to a challenge.
    pub(crate) async fn continue_login(&mut self, command: &Command) -> Result<Event, BrokerError> {
        let event = self.exchange(command).await?;
        self.check_login(event)
    }

    /// Fails the session if a login step was not accepted, and otherwise records the account's
    /// topic.
    fn check_login(&mut self, event: Event) -> Result<Event, BrokerError> {
        let Event::Reply(reply) = event else { return Ok(event) };
        let reply = self.upstream.check_reply(reply).map_err(|error| self.fail(error))?;
        self.account_topic = reply.value("topic").and_then(|text| Topic::parse(text).ok());
        Ok(Event::Reply(reply))
    }

    /// Drops the connection and doubles the backoff. Returns the error for the caller to pass on.
    fn fail(&mut self, error: BrokerError) -> BrokerError {
        self.state = match &error {
            BrokerError::Rejected(reply) => State::Rejected(reply.clone()),
            BrokerError::Fault(fault) => {
                // The jitter keeps the clients of a lost server from all coming back at once.
                let delay = self.backoff.mul_f64(0.5 + fastrand::f64());
                State::Down(fault.clone(), Box::pin(sleep(delay)))
            }
        };
        self.backoff = MAX_BACKOFF.min(2 * self.backoff);
        error
    }

    /// Sends a command on the current connection, without reconnecting or retrying.
    pub(crate) async fn exchange(&mut self, command: &Command) -> Result<Event, BrokerError> {
        let started_at = Instant::now();
        let upstream = &self.upstream;
        let result = match &mut self.state {
            State::Up(client, _) => client
                .exchange(command, started_at + upstream.config.timeout)
                .await
                .map_err(|kind| upstream.fault(kind)),
            State::Rejected(reply) => return Err(BrokerError::Rejected(reply.clone())),
            State::Down(fault, _) => return Err(BrokerError::Fault(fault.clone())),
            State::Connecting(_) => {
                return Err(BrokerError::Fault(upstream.fault(UpstreamErrorKind::Closed)));
            }
        };
        let faults = match &result {
            Ok(_) => &[],
            Err(fault) => std::slice::from_ref(fault),
        };
        upstream.metrics.record_query(faults, started_at.elapsed());
        result.map_err(|fault| self.fail(BrokerError::Fault(fault)))
    }

    /// Works like [`Self::exchange`], but treats anything other than a reply as a protocol error.
    async fn call_once(&mut self, command: &Command) -> Result<Reply, BrokerError> {
        match self.exchange(command).await? {
            Event::Reply(reply) => Ok(reply),
            _ => {
                let fault = self.upstream.fault(UpstreamErrorKind::Protocol(String::new()));
                Err(self.fail(BrokerError::Fault(fault)))
            }
        }
    }

    /// Sends a command, and reconnects first if necessary. If the connection fails, an idempotent
    /// command is retried once on a new one.
    pub(crate) async fn call(&mut self, command: &Command) -> Result<Reply, BrokerError> {
        let mut may_retry = command.is_idempotent();
        loop {
            if let State::Down(..) = self.state {
                self.reconnect();
            }
            std::future::poll_fn(|cx| self.poll_connecting(cx)).await;
            let was_up = self.is_up();
            match self.call_once(command).await {
                Ok(reply) => {
                    self.backoff = INITIAL_BACKOFF;
                    return Ok(reply);
                }
                Err(_) if was_up && may_retry => may_retry = false,
                Err(BrokerError::Fault(fault)) if was_up && !command.is_idempotent() => {
                    return Err(BrokerError::Fault(Fault {
                        message: format!("The outcome is unknown. {}", fault.message),
                        ..fault
                    }));
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Acknowledges a message on the current connection, and drops any copy that was resent
    /// meanwhile.
    pub(crate) async fn acknowledge(
        &mut self,
        notification: &Notification,
    ) -> Result<Reply, BrokerError> {
        let reply = self.call_once(&Command::Ack).await?;
        if reply.code == 310
            && let State::Up(client, _) = &mut self.state
        {
            client.drop_duplicate(notification);
            self.backoff = INITIAL_BACKOFF;
        }
        Ok(reply)
    }

    pub(crate) fn subscribed_topics(&self) -> impl Iterator<Item = &Topic> {
        self.replay_log.iter().filter_map(|command| match command {
            Command::Subscribe(_, topic, _) => Some(topic),
            _ => None,
        })
    }

    /// Returns false if the replay log is full and the command could make it longer.
    pub(crate) fn has_room_for(&self, command: &Command) -> bool {
        self.replay_log.len() < MAX_REPLAY_COMMANDS
            || !matches!(command, Command::Subscribe(..) | Command::Suspend(..))
    }

    /// Updates the replay log with a command that has taken effect, or that is to take effect when
    /// the upstream is back.
    pub(crate) fn record(&mut self, command: &Command) {
        self.replay_log.retain(|logged| !supersedes(command, logged));
        match command {
            Command::Subscribe(..) | Command::WatchTimeout(true) => {
                self.replay_log.push(command.clone())
            }
            // Suspensions are replayed first, so that no notification is sent before they apply.
            Command::Suspend(..) => {
                let index = self
                    .replay_log
                    .partition_point(|logged| matches!(logged, Command::Suspend(..)));
                self.replay_log.insert(index, command.clone());
            }
            _ => {}
        }
    }

    /// Starts to reconnect, unless there are no credentials to log in with.
    fn reconnect(&mut self) {
        let Some(credentials) = self.credentials.clone() else { return };
        let upstream = Arc::clone(&self.upstream);
        let connecting = restore(upstream, credentials, self.client_ip, self.replay_log.clone());
        self.state = State::Connecting(connecting.boxed());
    }

    /// Drives a reconnection. It is ready once none is in progress, whatever the result was.
    fn poll_connecting(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if let State::Connecting(connecting) = &mut self.state {
            match ready!(connecting.poll_unpin(cx)) {
                Ok((client, login_reply)) => {
                    self.state = State::up(client);
                    self.is_stranded = false;
                    _ = self.check_login(Event::Reply(login_reply));
                }
                Err(error) => {
                    self.is_stranded |= self.is_moving;
                    _ = self.fail(error);
                }
            }
            self.is_moving = false;
        }
        Poll::Ready(())
    }

    /// Polls for a notification if `may_deliver` is set, and drives reconnection in any case.
    ///
    /// Returns `None` if the session is lost for good, which a subscriber must be told about.
    pub(crate) fn poll_notification(
        &mut self,
        cx: &mut Context<'_>,
        may_deliver: bool,
    ) -> Poll<Option<Notification>> {
        loop {
            ready!(self.poll_connecting(cx));
            if self.is_stranded && self.subscribed_topics().next().is_some() {
                return Poll::Ready(None);
            }
            if let State::Up(client, _) = &mut self.state
                && client.poll_revoked(cx).is_ready()
            {
                self.is_moving = true;
                self.backoff = INITIAL_BACKOFF;
                _ = self.fail(BrokerError::Fault(self.upstream.fault(UpstreamErrorKind::Closed)));
            }
            match &mut self.state {
                State::Up(client, _) if may_deliver => match ready!(client.poll_notification(cx)) {
                    // The client need not know that a server is leaving if we can reconnect.
                    Some(notification)
                        if notification.is_server_bye()
                            && !notification.is_unacknowledged_bye()
                            && self.credentials.is_some() => {}
                    Some(notification) => return Poll::Ready(Some(notification)),
                    None => {
                        _ = self.fail(BrokerError::Fault(
                            self.upstream.fault(UpstreamErrorKind::Closed),
                        ))
                    }
                },
                State::Down(..) if self.credentials.is_none() => return Poll::Ready(None),
                State::Down(_, timer) => {
                    ready!(timer.as_mut().poll(cx));
                    self.reconnect();
                }
                // The upstream accepted this account before, and no longer does.
                State::Rejected(_) if self.account_topic.is_some() => return Poll::Ready(None),
                _ => return Poll::Pending,
            }
        }
    }
}
