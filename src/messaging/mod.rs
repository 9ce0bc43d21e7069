//! One client's SMQP session, spread over the brokers that its topics are routed to.
//!
//! Nothing is acknowledged here: each reply and each `310 ACK` comes from the far end.

mod account;
mod leg;
mod routes;
mod spread;

use std::collections::VecDeque;
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use account::Stage;
use leg::Leg;
use routes::Routes;
use tokio::time::{Sleep, sleep};

use crate::broker_client::Setback;
use crate::ir::{FaultKind, Topic};
use crate::router::{Client, Directory};
use crate::wire::smqp::{Command, Event, Notice, Publication, Reply};

/// How many messages on the account's topic are remembered, so that a reply finds their broker.
const MOST_REMEMBERED: usize = 1024;

/// How long a message that is neither acknowledged nor resent holds up the other brokers.
const ACK_PATIENCE: Duration = Duration::from_secs(60);

pub(crate) struct Relay {
    address: IpAddr,
    /// Compared, not held, so that an idle session keeps no old directory alive.
    directory: std::sync::Weak<Directory>,
    routes: Routes,
    legs: Vec<Leg>,
    stage: Stage,
    /// As the client was told it.
    account_topic: Option<Topic>,
    /// The last notification: the upstream and the connection that it came from, and itself.
    delivered: Option<(String, u64, Notice)>,
    /// The `Cmuid` and the upstream of messages on the account's topic.
    senders: VecDeque<(String, String)>,
    patience: Option<Pin<Box<Sleep>>>,
    /// A reload has moved a subscribed topic to another upstream. Ending the session makes the client subscribe there.
    has_lost_subscriptions: bool,
    /// The leg that is looked at first for a notification.
    turn: usize,
}

/// What a client is told when the one upstream that a command needs has not served it.
fn refusal(setback: Setback) -> Reply {
    match setback {
        Setback::Refusal(reply) => reply,
        Setback::Fault(fault) if matches!(fault.kind, FaultKind::Unavailable | FaultKind::Busy) => {
            Reply::new(503, &format!("Service unavailable: {fault}"))
        }
        Setback::Fault(fault) => Reply::new(502, &format!("Bad gateway: {fault}")),
    }
}

impl Relay {
    pub(crate) fn new(address: IpAddr) -> Self {
        let (directory, routes, legs, senders) = Default::default();
        Self {
            address,
            directory,
            routes,
            legs,
            stage: Stage::Anonymous,
            account_topic: None,
            delivered: None,
            patience: None,
            has_lost_subscriptions: false,
            senders,
            turn: 0,
        }
    }

    /// Takes up a new configuration. Sessions with upstreams that it still has go on.
    pub(crate) fn follow(&mut self, directory: &Arc<Directory>, client: Client<'_>) {
        if self.directory.as_ptr() == Arc::as_ptr(directory) {
            return;
        }
        let (routes, hubs) = Routes::open_to(directory, client);
        let mut earlier = std::mem::take(&mut self.legs);
        let has_moved = |topic: &Topic| {
            !self.is_accounts_own(topic)
                && self.routes.holders(topic, |leg| earlier[leg].name())
                    != routes.holders(topic, |leg| hubs[leg].settings.name.as_str())
        };
        self.has_lost_subscriptions |= earlier.iter().flat_map(Leg::subscribed).any(has_moved);
        let credentials = earlier.iter().find_map(|leg| leg.credentials.clone());
        self.legs.extend(hubs.into_iter().map(|hub| {
            match earlier.iter().position(|own| own.name() == hub.settings.name) {
                Some(at) => earlier.swap_remove(at).moved_to(hub),
                None => Leg::new(hub, self.address, credentials.clone()),
            }
        }));
        (self.routes, self.directory) = (routes, Arc::downgrade(directory));
    }

    pub(crate) fn account_topic(&self) -> Option<&Topic> {
        self.account_topic.as_ref()
    }

    fn is_accounts_own(&self, topic: &Topic) -> bool {
        self.account_topic.as_ref().is_some_and(|own| own.leads_to(topic))
    }

    /// The reply, or a line of a login method.
    pub(crate) async fn serve(&mut self, mut command: Command) -> Event {
        if let Some(event) = self.serve_account(&command).await {
            return event;
        }
        // The commonest command goes to one upstream as it is.
        if let Command::Publish(Publication { topic, .. }) = &command
            && !self.is_accounts_own(topic)
            && let Some(leg) = self.routes.leg_of(topic)
        {
            return Event::Reply(self.legs[leg].call(&command).await.unwrap_or_else(refusal));
        }
        Event::Reply(match command.topic_mut().cloned() {
            _ if command == Command::Ack => self.acknowledge().await,
            Some(topic) => Box::pin(self.route(command, &topic)).await,
            None => Box::pin(self.ask_all(command)).await,
        })
    }

    async fn acknowledge(&mut self) -> Reply {
        let Some((name, connection, notice)) = self.delivered.take() else {
            return Reply::new(400, "Bad request: there is nothing to acknowledge");
        };
        // The broker would take it for the acknowledgement of a message that is still on its way.
        if !notice.needs_ack() {
            return Reply::new(310, "ACK");
        }
        match self
            .legs
            .iter_mut()
            .find(|leg| leg.name() == name && leg.connection() == Some(connection))
        {
            Some(leg) => leg.acknowledge(&notice).await.unwrap_or_else(refusal),
            None => Reply::new(
                503,
                "Service unavailable: the broker was lost, and will send the message again",
            ),
        }
    }

    /// While one is unacknowledged, only its own broker is heard. `None`: the session cannot go on.
    pub(crate) fn poll_notice(&mut self, cx: &mut Context<'_>) -> Poll<Option<Notice>> {
        if self.stage != Stage::LoggedIn {
            return Poll::Pending;
        }
        if self.has_lost_subscriptions {
            return Poll::Ready(None);
        }
        if self.patience.as_mut().is_some_and(|timer| timer.as_mut().poll(cx).is_ready()) {
            (self.delivered, self.patience) = (None, None);
        }
        let count = self.legs.len();
        for at in (self.turn..self.turn + count).map(|step| step % count) {
            let leg = &mut self.legs[at];
            let awaited = self.delivered.as_ref().filter(|(.., notice)| notice.needs_ack());
            let is_awaited = awaited.map(|(name, connection, _)| {
                leg.name() == name && leg.connection() == Some(*connection)
            });
            if is_awaited == Some(false) {
                _ = self
                    .patience
                    .get_or_insert_with(|| Box::pin(sleep(ACK_PATIENCE)))
                    .as_mut()
                    .poll(cx);
            }
            match leg.poll_notice(cx, is_awaited != Some(false)) {
                Poll::Pending => {}
                Poll::Ready(None) => return Poll::Ready(None),
                Poll::Ready(Some(mut notice)) => {
                    let name = leg.name().to_owned();
                    if is_awaited.is_none() || notice.needs_ack() {
                        self.patience = None;
                        self.delivered =
                            Some((name.clone(), leg.connection().unwrap_or(0), notice.clone()));
                    }
                    self.note_sender(at, name, &mut notice);
                    self.turn = at + 1;
                    return Poll::Ready(Some(notice));
                }
            }
        }
        Poll::Pending
    }

    /// Also gives the account's topic the name that the client knows it by.
    fn note_sender(&mut self, leg: usize, name: String, notice: &mut Notice) {
        let (Notice::Message { topic, message }, Some(own), 2..) =
            (notice, &self.account_topic, self.legs.len())
        else {
            return;
        };
        if Topic::parse(topic).is_ok_and(|topic| {
            self.legs[leg].account_topic.as_ref().is_some_and(|own| own.covers(&topic))
        }) {
            *topic = own.to_string();
            self.senders.truncate(MOST_REMEMBERED - 1);
            self.senders.push_front((
                message.headers.get("cmuid").unwrap_or_default().chars().take(256).collect(),
                name,
            ));
        }
    }
}
