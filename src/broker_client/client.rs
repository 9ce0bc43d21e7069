//! Commands and their replies over a conduit, with the notifications that come between set aside.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::task::{Context, Poll, ready};

use tokio::time::Instant;

use crate::sync::Alarm;
use crate::upstream::Cause;
use crate::wire::smqp::{Command, Conduit, Event, Notice, Reply};

/// Reading stops here, unless a reply is awaited.
const READ_AHEAD: usize = 32;
/// Past this, the oldest notifications that need no acknowledgement are dropped.
const MOST_INBOX_BYTES: usize = 4 << 20;

pub(crate) struct Channel {
    conduit: Box<dyn Conduit>,
    inbox: VecDeque<Notice>,
    inbox_bytes: usize,
    alarm: Alarm,
}

impl Channel {
    pub(crate) fn new(conduit: impl Conduit + 'static) -> Self {
        Self {
            conduit: Box::new(conduit),
            inbox: VecDeque::new(),
            inbox_bytes: 0,
            alarm: Alarm::default(),
        }
    }

    /// A reply, or a line of a login method. After an error the channel is of no further use.
    pub(crate) async fn exchange(
        &mut self,
        command: &Command,
        deadline: Instant,
    ) -> Result<Event, Cause> {
        self.conduit.send(command);
        poll_fn(|cx| match self.poll_answer(cx, command) {
            Poll::Pending => self.alarm.poll(cx, deadline).map(|()| Err(Cause::TimedOut)),
            answer => answer,
        })
        .await
    }

    fn poll_answer(
        &mut self,
        cx: &mut Context<'_>,
        command: &Command,
    ) -> Poll<Result<Event, Cause>> {
        if !command.has_reply() {
            return self.conduit.poll_sent(cx).map(|()| Ok(Event::Reply(Reply::ok())));
        }
        loop {
            match ready!(self.conduit.poll_event(cx)) {
                Some(Event::Notice(notice)) => self.keep(notice),
                Some(Event::Line(line)) if !command.is_opaque() => {
                    return Poll::Ready(Err(Cause::Garbled(line)));
                }
                event => return Poll::Ready(event.ok_or(Cause::Closed)),
            }
        }
    }

    pub(crate) async fn call(
        &mut self,
        command: &Command,
        deadline: Instant,
    ) -> Result<Reply, Cause> {
        match self.exchange(command, deadline).await? {
            Event::Reply(reply) => Ok(reply),
            _ => Err(Cause::Garbled("a login challenge".to_owned())),
        }
    }

    /// `None` when the session is lost. What had arrived before is lost with it, and sent again if guaranteed.
    pub(crate) fn poll_notice(&mut self, cx: &mut Context<'_>) -> Poll<Option<Notice>> {
        while self.inbox.len() < READ_AHEAD && self.inbox_bytes < MOST_INBOX_BYTES / 2 {
            match self.conduit.poll_event(cx) {
                Poll::Ready(Some(Event::Notice(notice))) => self.keep(notice),
                Poll::Ready(None) if self.inbox.front().is_some_and(|own| !own.needs_ack()) => {
                    break;
                }
                Poll::Ready(_) => return Poll::Ready(None),
                Poll::Pending => break,
            }
        }
        self.take(|_| true).map_or(Poll::Pending, |notice| Poll::Ready(Some(notice)))
    }

    pub(crate) fn is_owed_an_ack(&self) -> bool {
        self.inbox.iter().any(Notice::needs_ack)
    }

    /// Drops a second copy of a message that has just been acknowledged.
    pub(crate) fn forget(&mut self, acknowledged: &Notice) {
        self.take(|own| own == acknowledged);
    }

    fn take(&mut self, wanted: impl Fn(&Notice) -> bool) -> Option<Notice> {
        self.inbox
            .remove(self.inbox.iter().position(wanted)?)
            .inspect(|notice| self.inbox_bytes -= notice.size())
    }

    /// A server awaits one acknowledgement at a time, so an earlier message has been resent or given up.
    fn keep(&mut self, notice: Notice) {
        if notice.needs_ack() {
            self.take(Notice::needs_ack);
        }
        while self.inbox_bytes > MOST_INBOX_BYTES && self.take(|own| !own.needs_ack()).is_some() {}
        self.inbox_bytes += notice.size();
        self.inbox.push_back(notice);
    }
}
