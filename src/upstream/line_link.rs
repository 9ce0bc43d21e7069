//! A connection that carries a line protocol.
//!
//! With one request in flight, its caller works the socket. With several, one task does: it writes
//! all waiting requests at once, and hands out the replies in order.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::Mutex;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::{mpsc, oneshot};
use tokio::task::unconstrained;
use tokio::time::Instant;

use super::exchange::Exchange;
use super::{Cause, Link, Outcome, Request};
use crate::config::Pooling;
use crate::net::Stream;
use crate::sync::{Alarm, lock};
use crate::wire::Framer;

pub(crate) struct LineLink(Mode);

enum Mode {
    Alone(Box<Mutex<Timed>>),
    /// The channel is bounded by the pool, which limits the callers of each link.
    Shared(mpsc::UnboundedSender<(Request, Caller)>),
}

struct Caller {
    deadline: Instant,
    reply: oneshot::Sender<Outcome>,
}

struct Timed {
    exchange: Exchange,
    alarm: Alarm,
}

impl Timed {
    fn new(stream: Stream, framer: impl Framer + 'static, limits: &Pooling) -> Self {
        let exchange = Exchange::new(stream, Box::new(framer), limits.max_answer);
        Self { exchange, alarm: Alarm::default() }
    }

    fn poll_reply(&mut self, cx: &mut Context<'_>, deadline: Instant) -> Poll<Outcome> {
        match self.exchange.poll_reply(cx) {
            Poll::Pending => {
                self.alarm.poll(cx, deadline).map(|()| Err(self.exchange.end(Cause::TimedOut)))
            }
            ready => ready,
        }
    }
}

impl LineLink {
    pub(crate) fn new(stream: Stream, framer: impl Framer + 'static, limits: &Pooling) -> Self {
        Self::start(Timed::new(stream, framer, limits), limits)
    }

    /// For a server that speaks first. Returns its greeting too.
    pub(crate) async fn greeted(
        stream: Stream,
        framer: impl Framer + 'static,
        limits: &Pooling,
        deadline: Instant,
    ) -> Result<(Self, Bytes), Cause> {
        let mut timed = Timed::new(stream, framer, limits);
        timed.exchange.send(&Request::new(""));
        let greeting = poll_fn(|cx| timed.poll_reply(cx, deadline)).await;
        Ok((Self::start(timed, limits), greeting.map_err(|failure| failure.cause)?.rest))
    }

    fn start(timed: Timed, limits: &Pooling) -> Self {
        if limits.pipeline == 1 {
            return Self(Mode::Alone(Box::new(timed.into())));
        }
        let (sender, orders) = mpsc::unbounded_channel();
        tokio::spawn(Pipeline { timed, orders, callers: VecDeque::new() }.run());
        Self(Mode::Shared(sender))
    }
}

impl Link for LineLink {
    fn call<'a>(&'a self, request: &'a Request, deadline: Instant) -> BoxFuture<'a, Outcome> {
        match &self.0 {
            Mode::Alone(timed) => {
                let mut unsent = Some(request);
                Box::pin(poll_fn(move |cx| {
                    let mut timed = lock(timed);
                    if let Some(request) = unsent.take() {
                        // An earlier caller has left, and the next reply would be to its request.
                        if !timed.exchange.is_idle() {
                            timed.exchange.end(Cause::Closed);
                        }
                        timed.exchange.send(request);
                    }
                    timed.poll_reply(cx, deadline)
                }))
            }
            Mode::Shared(orders) => {
                let (reply, outcome) = oneshot::channel();
                _ = orders.send((request.clone(), Caller { deadline, reply }));
                Box::pin(outcome.map(|own| own.unwrap_or_else(|_| Err(Cause::Closed.into()))))
            }
        }
    }

    fn is_open(&self) -> bool {
        match &self.0 {
            Mode::Alone(timed) => {
                let exchange = &mut lock(timed).exchange;
                if exchange.is_idle() {
                    // Nobody watches an idle socket, so this is where a goodbye or a close is seen.
                    unconstrained(poll_fn(|cx| exchange.poll_reply(cx))).now_or_never();
                }
                !exchange.is_over()
            }
            Mode::Shared(orders) => !orders.is_closed(),
        }
    }
}

struct Pipeline {
    timed: Timed,
    orders: mpsc::UnboundedReceiver<(Request, Caller)>,
    callers: VecDeque<Caller>,
}

impl Pipeline {
    async fn run(mut self) {
        poll_fn(|cx| self.poll(cx)).await;
        // Those whose time is up must not take this for a stale connection, and ask again.
        let now = Instant::now();
        for late in self.callers.into_iter().filter(|caller| caller.deadline <= now) {
            _ = late.reply.send(Err(Cause::TimedOut.into()));
        }
    }

    /// Ready when the connection is over, or nobody holds it any more.
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let Timed { exchange, alarm } = &mut self.timed;
        while let Poll::Ready(order) = self.orders.poll_recv(cx) {
            let Some((request, caller)) = order else { return Poll::Ready(()) };
            exchange.send(&request);
            self.callers.push_back(caller);
        }
        loop {
            let outcome = match exchange.poll_reply(cx) {
                Poll::Ready(outcome) => outcome,
                Poll::Pending => {
                    let deadlines = self.callers.iter().map(|caller| caller.deadline);
                    let Some(earliest) = deadlines.min() else { return Poll::Pending };
                    ready!(alarm.poll(cx, earliest));
                    let is_late = self.callers[0].deadline == earliest;
                    Err(exchange.end(if is_late { Cause::TimedOut } else { Cause::Closed }))
                }
            };
            if exchange.is_over() {
                self.orders.close();
            }
            if let Some(first) = self.callers.pop_front() {
                _ = first.reply.send(outcome);
            }
            if exchange.is_over() {
                return Poll::Ready(());
            }
        }
    }
}
