//! Relays one client's SMQP session to the brokers that its topics are routed to.
//!
//! The relay takes no responsibility for a guaranteed message: the reply to a publication comes
//! from the broker, and the `310 ACK` for a delivery comes from the client. An ACK does not name
//! its message, so the client has at most one unacknowledged message at a time.

mod account;
mod fanout;
mod routes;
mod upstream_session;

use std::collections::VecDeque;
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};
use std::time::Duration;

use account::AuthState;
use routes::Routes;
use tokio::time::{Sleep, sleep};
use upstream_session::UpstreamSession;

use crate::broker_client::BrokerError;
use crate::ir::{FaultKind, Topic};
use crate::router::{ClientInfo, Router};
use crate::wire::smqp::{Command, Event, Notification, Publication, Reply};

/// How many messages on the account's topic are remembered, so that a reply can find their broker.
const MAX_MESSAGE_SOURCES: usize = 1024;

/// How long a message that is neither acknowledged nor resent blocks the other brokers.
const ACK_TIMEOUT: Duration = Duration::from_secs(60);

/// One client's sessions with its upstreams, which the client sees as a single session.
pub(crate) struct SmqpRelay {
    client_ip: IpAddr,
    /// The router that `routes` was built from. The reference is weak and is only compared, so that
    /// an idle session does not keep an old router alive.
    router: Weak<Router>,
    routes: Routes,
    /// There is one session for each upstream in `routes`, which refers to them by index.
    sessions: Vec<UpstreamSession>,
    auth_state: AuthState,
    /// The account's topic (§2.2.2), under the name that the client was given at login. Every
    /// broker has such a topic, perhaps under another name.
    account_topic: Option<Topic>,
    last_delivery: Option<Delivery>,
    /// Recent messages on the account's topic, newest first.
    message_sources: VecDeque<MessageSource>,
    /// This runs while an unacknowledged message blocks another broker.
    ack_timer: Option<Pin<Box<Sleep>>>,
    /// This is set when a reload has moved a subscribed topic to another upstream. The client's
    /// session is then ended, which makes the client subscribe there.
    has_lost_subscriptions: bool,
    /// The index of the session that is polled first for a notification, in round-robin order.
    next_poll: usize,
}

/// A notification that was passed to the client, and where its acknowledgement must go.
struct Delivery {
    upstream_name: String,
    connection_id: u64,
    notification: Notification,
}

impl Delivery {
    /// Returns whether the session is still on the connection that the notification came from.
    fn is_from(&self, session: &UpstreamSession) -> bool {
        session.name() == self.upstream_name && session.connection_id() == Some(self.connection_id)
    }
}

/// Records which upstream delivered a message, so that a PUB REPLY to it goes there too.
struct MessageSource {
    cmuid: String,
    upstream_name: String,
}

/// Builds the reply for a command that its upstream did not serve.
fn error_reply(error: BrokerError) -> Reply {
    match error {
        BrokerError::Rejected(reply) => reply,
        BrokerError::Fault(fault)
            if matches!(fault.kind, FaultKind::Unavailable | FaultKind::Busy) =>
        {
            Reply::new(503, &format!("Service unavailable: {fault}"))
        }
        BrokerError::Fault(fault) => Reply::new(502, &format!("Bad gateway: {fault}")),
    }
}

impl SmqpRelay {
    /// Creates a relay that has no routes until [`Self::reconfigure`] is called.
    pub(crate) fn new(client_ip: IpAddr) -> Self {
        Self {
            client_ip,
            router: Weak::new(),
            routes: Routes::default(),
            sessions: Vec::new(),
            auth_state: AuthState::Anonymous,
            account_topic: None,
            last_delivery: None,
            message_sources: VecDeque::new(),
            ack_timer: None,
            has_lost_subscriptions: false,
            next_poll: 0,
        }
    }

    /// Switches to the routes of `router` if it is new. Sessions with upstreams that it still has
    /// are kept.
    pub(crate) fn reconfigure(&mut self, router: &Arc<Router>, client: ClientInfo<'_>) {
        if self.router.as_ptr() == Arc::as_ptr(router) {
            return;
        }
        let (routes, upstreams) = Routes::for_client(router, client);
        let mut previous = std::mem::take(&mut self.sessions);
        let has_moved = |topic: &Topic| {
            !self.is_in_account_topic(topic)
                && self.routes.owner_names(topic, |index| previous[index].name())
                    != routes.owner_names(topic, |index| upstreams[index].config.name.as_str())
        };
        if previous.iter().flat_map(UpstreamSession::subscribed_topics).any(has_moved) {
            self.has_lost_subscriptions = true;
        }
        let credentials = previous.iter().find_map(|session| session.credentials.clone());
        self.sessions.reserve(upstreams.len());
        for upstream in upstreams {
            let kept = previous.iter().position(|session| session.name() == upstream.config.name);
            self.sessions.push(match kept {
                Some(index) => previous.swap_remove(index).with_upstream(upstream),
                None => UpstreamSession::new(upstream, self.client_ip, credentials.clone()),
            });
        }
        self.routes = routes;
        self.router = Arc::downgrade(router);
    }

    pub(crate) fn account_topic(&self) -> Option<&Topic> {
        self.account_topic.as_ref()
    }

    /// Returns whether a topic is the account's topic or lies below it.
    fn is_in_account_topic(&self, topic: &Topic) -> bool {
        self.account_topic.as_ref().is_some_and(|account_topic| account_topic.is_prefix_of(topic))
    }

    /// Serves a command, and returns its reply or the next line of a login method.
    pub(crate) async fn serve(&mut self, mut command: Command) -> Event {
        if let Some(event) = self.serve_auth(&command).await {
            return event;
        }
        // This is the fast path for the most common command, which goes to one upstream unchanged.
        if let Command::Publish(Publication { topic, .. }) = &command
            && !self.is_in_account_topic(topic)
            && let Some(index) = self.routes.owner(topic)
        {
            let result = self.sessions[index].call(&command).await;
            return Event::Reply(result.unwrap_or_else(error_reply));
        }
        if command == Command::Ack {
            return Event::Reply(self.acknowledge().await);
        }
        Event::Reply(match command.topic_mut().cloned() {
            Some(topic) => Box::pin(self.route(command, &topic)).await,
            None => Box::pin(self.call_all(command)).await,
        })
    }

    /// Passes the client's ACK to the connection that delivered the last notification.
    async fn acknowledge(&mut self) -> Reply {
        let Some(delivery) = self.last_delivery.take() else {
            return Reply::new(400, "Bad request: there is nothing to acknowledge");
        };
        // A needless ACK is answered here. The broker would take it for the acknowledgement of a
        // message that is still on its way.
        if !delivery.notification.needs_ack() {
            return Reply::new(310, "ACK");
        }
        let Some(session) = self.sessions.iter_mut().find(|session| delivery.is_from(session))
        else {
            return Reply::new(
                503,
                "Service unavailable: the broker was lost, and will send the message again",
            );
        };
        session.acknowledge(&delivery.notification).await.unwrap_or_else(error_reply)
    }

    /// Polls the upstreams in turn for a notification. Returns `None` if the client's session
    /// cannot continue.
    ///
    /// While a message is unacknowledged, only the connection that it came from may deliver.
    pub(crate) fn poll_notification(&mut self, cx: &mut Context<'_>) -> Poll<Option<Notification>> {
        if self.auth_state != AuthState::LoggedIn {
            return Poll::Pending;
        }
        if self.has_lost_subscriptions {
            return Poll::Ready(None);
        }
        if let Some(timer) = &mut self.ack_timer
            && timer.as_mut().poll(cx).is_ready()
        {
            self.last_delivery = None;
            self.ack_timer = None;
        }
        let count = self.sessions.len();
        for offset in 0..count {
            let index = (self.next_poll + offset) % count;
            let session = &mut self.sessions[index];
            let unacked =
                self.last_delivery.as_ref().filter(|delivery| delivery.notification.needs_ack());
            let may_deliver = unacked.is_none_or(|delivery| delivery.is_from(session));
            if !may_deliver {
                let timer = self.ack_timer.get_or_insert_with(|| Box::pin(sleep(ACK_TIMEOUT)));
                // Polling registers the waker.
                _ = timer.as_mut().poll(cx);
            }
            let mut notification = match session.poll_notification(cx, may_deliver) {
                Poll::Pending => continue,
                Poll::Ready(None) => return Poll::Ready(None),
                Poll::Ready(Some(notification)) => notification,
            };
            let upstream_name = session.name().to_owned();
            if unacked.is_none() || notification.needs_ack() {
                self.ack_timer = None;
                self.last_delivery = Some(Delivery {
                    upstream_name: upstream_name.clone(),
                    connection_id: session.connection_id().unwrap_or(0),
                    notification: notification.clone(),
                });
            }
            self.record_account_message(index, upstream_name, &mut notification);
            self.next_poll = index + 1;
            return Poll::Ready(Some(notification));
        }
        Poll::Pending
    }

    /// Records the source of a message on the account's topic, and renames that topic to the name
    /// that the client knows. Neither is needed with a single upstream.
    fn record_account_message(
        &mut self,
        index: usize,
        upstream_name: String,
        notification: &mut Notification,
    ) {
        if self.sessions.len() < 2 {
            return;
        }
        let Notification::Message { topic, message } = notification else { return };
        let Some(client_topic) = &self.account_topic else { return };
        let Some(upstream_topic) = &self.sessions[index].account_topic else { return };
        if Topic::parse(topic).is_ok_and(|topic| upstream_topic.covers(&topic)) {
            *topic = client_topic.to_string();
            let cmuid =
                message.headers.get("cmuid").unwrap_or_default().chars().take(256).collect();
            self.message_sources.truncate(MAX_MESSAGE_SOURCES - 1);
            self.message_sources.push_front(MessageSource { cmuid, upstream_name });
        }
    }
}
