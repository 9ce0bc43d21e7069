//! Sends commands over a transport and waits for their replies.
//!
//! Notifications can arrive at any time. Those that arrive before a reply are kept in a bounded
//! inbox until the caller polls for them.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::net::SocketAddr;
use std::task::{Context, Poll, ready};

use tokio::time::Instant;

use crate::sync::DeadlineTimer;
use crate::upstream::UpstreamErrorKind;
use crate::wire::smqp::{Command, Event, Notification, Reply, Transport};

/// Reading pauses when the inbox holds this many notifications, unless a reply is awaited.
const MAX_READ_AHEAD: usize = 32;
/// Above this size, the oldest notifications that need no acknowledgement are dropped.
const MAX_INBOX_BYTES: usize = 4 << 20;

/// One session with a broker, which runs one command at a time.
pub(crate) struct BrokerClient {
    transport: Box<dyn Transport>,
    inbox: VecDeque<Notification>,
    inbox_bytes: usize,
    timer: DeadlineTimer,
}

impl BrokerClient {
    pub(crate) fn new(transport: impl Transport + 'static) -> Self {
        Self {
            transport: Box::new(transport),
            inbox: VecDeque::new(),
            inbox_bytes: 0,
            timer: DeadlineTimer::default(),
        }
    }

    /// Sends a command, and returns its reply or the next line of a login method.
    ///
    /// The client must not be used again after an error.
    pub(crate) async fn exchange(
        &mut self,
        command: &Command,
        deadline: Instant,
    ) -> Result<Event, UpstreamErrorKind> {
        self.transport.send(command);
        poll_fn(|cx| match self.poll_response(cx, command) {
            Poll::Pending => {
                self.timer.poll(cx, deadline).map(|()| Err(UpstreamErrorKind::TimedOut))
            }
            response => response,
        })
        .await
    }

    /// Polls for the response to `command`. One that gets no reply succeeds once it has been sent.
    fn poll_response(
        &mut self,
        cx: &mut Context<'_>,
        command: &Command,
    ) -> Poll<Result<Event, UpstreamErrorKind>> {
        if !command.has_reply() {
            ready!(self.transport.poll_sent(cx));
            return Poll::Ready(Ok(Event::Reply(Reply::ok())));
        }
        loop {
            match ready!(self.transport.poll_event(cx)) {
                Some(Event::Notification(notification)) => self.enqueue(notification),
                Some(Event::Line(line)) if !command.is_opaque() => {
                    return Poll::Ready(Err(UpstreamErrorKind::Protocol(line)));
                }
                Some(event) => return Poll::Ready(Ok(event)),
                None => return Poll::Ready(Err(UpstreamErrorKind::Closed)),
            }
        }
    }

    /// Sends a command and returns its reply. A login challenge counts as a protocol error.
    pub(crate) async fn call(
        &mut self,
        command: &Command,
        deadline: Instant,
    ) -> Result<Reply, UpstreamErrorKind> {
        match self.exchange(command, deadline).await? {
            Event::Reply(reply) => Ok(reply),
            _ => Err(UpstreamErrorKind::Protocol("a login challenge".to_owned())),
        }
    }

    /// Polls for the next notification, and returns `None` when the session is lost.
    ///
    /// Notifications that are still in the inbox are then lost too. The broker sends the guaranteed
    /// ones again.
    pub(crate) fn poll_notification(&mut self, cx: &mut Context<'_>) -> Poll<Option<Notification>> {
        while self.inbox.len() < MAX_READ_AHEAD && self.inbox_bytes < MAX_INBOX_BYTES / 2 {
            match self.transport.poll_event(cx) {
                Poll::Ready(Some(Event::Notification(notification))) => self.enqueue(notification),
                // What needs no acknowledgement can still be delivered after the session has ended.
                Poll::Ready(None) if self.inbox.front().is_some_and(|next| !next.needs_ack()) => {
                    break;
                }
                Poll::Ready(_) => return Poll::Ready(None),
                Poll::Pending => break,
            }
        }
        match self.remove_first(|_| true) {
            Some(notification) => Poll::Ready(Some(notification)),
            None => Poll::Pending,
        }
    }

    /// Is ready when the session should move to another server, and nothing would be lost by that.
    pub(crate) fn poll_revoked(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self.inbox.iter().any(|notification| !notification.needs_ack()) {
            return Poll::Pending;
        }
        self.transport.poll_revoked(cx)
    }

    pub(crate) fn server(&self) -> Option<SocketAddr> {
        self.transport.server()
    }

    /// Returns whether the inbox holds a message that the broker expects to be acknowledged.
    pub(crate) fn has_unacked(&self) -> bool {
        self.inbox.iter().any(Notification::needs_ack)
    }

    /// Drops a second copy of a message that has just been acknowledged.
    pub(crate) fn drop_duplicate(&mut self, acknowledged: &Notification) {
        self.remove_first(|notification| notification == acknowledged);
    }

    fn remove_first(&mut self, predicate: impl Fn(&Notification) -> bool) -> Option<Notification> {
        let index = self.inbox.iter().position(predicate)?;
        let notification = self.inbox.remove(index)?;
        self.inbox_bytes -= notification.size();
        Some(notification)
    }

    fn enqueue(&mut self, notification: Notification) {
        // A server awaits one acknowledgement at a time, so it has either resent the previous
        // guaranteed message or given up on it.
        if notification.needs_ack() {
            self.remove_first(Notification::needs_ack);
        }
        while self.inbox_bytes > MAX_INBOX_BYTES {
            if self.remove_first(|queued| !queued.needs_ack()).is_none() {
                break;
            }
        }
        self.inbox_bytes += notification.size();
        self.inbox.push_back(notification);
    }
}
