//! A connection that carries a line protocol.
//!
//! With one request in flight, its caller works the socket. With several, one task does: it writes
//! all waiting requests at once, and hands out the replies in order.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::oneshot;
use tokio::task::unconstrained;
use tokio::time::Instant;

use super::exchange::{Batch, Exchange};
use super::{Cause, Link, Outcome, Request};
use crate::config::Pooling;
use crate::net::Stream;
use crate::sync::{Alarm, lock};
use crate::wire::Framer;

pub(crate) struct LineLink(Mode);

enum Mode {
    Alone(Box<Mutex<Timed>>),
    Shared(Arc<Mutex<Outbox>>),
}

/// Requests that the task has yet to take. The pool limits their number.
#[derive(Default)]
struct Outbox {
    requests: Batch,
    callers: Vec<Caller>,
    task: Option<Waker>,
    is_closed: bool,
}

impl Outbox {
    fn close(&mut self) {
        self.is_closed = true;
        self.callers.clear();
        self.wake();
    }

    fn wake(&mut self) {
        self.task.take().into_iter().for_each(Waker::wake);
    }
}

impl Drop for LineLink {
    fn drop(&mut self) {
        if let Mode::Shared(outbox) = &self.0 {
            lock(outbox).close();
        }
    }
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
        let outbox = Arc::default();
        tokio::spawn(
            Pipeline { timed, outbox: Arc::clone(&outbox), callers: VecDeque::new() }.run(),
        );
        Self(Mode::Shared(outbox))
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
            Mode::Shared(outbox) => {
                let ((reply, outcome), mut outbox) = (oneshot::channel(), lock(outbox));
                if !outbox.is_closed {
                    outbox.requests.add(request);
                    outbox.callers.push(Caller { deadline, reply });
                    outbox.wake();
                }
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
            Mode::Shared(outbox) => !lock(outbox).is_closed,
        }
    }
}

struct Pipeline {
    timed: Timed,
    outbox: Arc<Mutex<Outbox>>,
    callers: VecDeque<Caller>,
}

impl Drop for Pipeline {
    fn drop(&mut self) {
        lock(&self.outbox).close();
    }
}

impl Pipeline {
    async fn run(mut self) {
        poll_fn(|cx| self.poll(cx)).await;
        // Those whose time is up must not take this for a stale connection, and ask again.
        let now = Instant::now();
        for late in self.callers.drain(..).filter(|caller| caller.deadline <= now) {
            _ = late.reply.send(Err(Cause::TimedOut.into()));
        }
    }

    /// Ready when the connection is over, or nobody holds it any more.
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let Timed { exchange, alarm } = &mut self.timed;
        {
            let mut outbox = lock(&self.outbox);
            if outbox.is_closed {
                return Poll::Ready(());
            }
            exchange.send_all(&mut outbox.requests);
            self.callers.extend(outbox.callers.drain(..));
            outbox.task.get_or_insert_with(|| cx.waker().clone());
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
                lock(&self.outbox).close();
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
