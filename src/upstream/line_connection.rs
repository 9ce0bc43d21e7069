//! A connection that carries a line protocol.
//!
//! Usually the caller does the socket's I/O in its own task. With `pipeline` above 1, a background task
//! does: it writes all queued requests at once, and hands out the replies in order.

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

use super::framed::{Framed, RequestQueue};
use super::{Body, CallResult, Connection, Request, UpstreamErrorKind};
use crate::config::PoolConfig;
use crate::net::Stream;
use crate::sync::{DeadlineTimer, lock};
use crate::wire::Framer;

/// A connection to a server whose replies are lines, with ends that a [`Framer`] recognises.
pub(crate) struct LineConnection(Mode);

/// Says which task does the connection's I/O.
enum Mode {
    /// One request or one batch is in flight at a time, and its caller does the I/O.
    Serial(Box<Mutex<TimedConn>>),
    /// Callers queue their requests for a [`Pipeline`] task.
    Pipelined(Arc<Mutex<SendQueue>>),
}

/// The requests that the [`Pipeline`] task has yet to take. The pool limits their number.
#[derive(Default)]
struct SendQueue {
    requests: RequestQueue,
    calls: Vec<PendingCall>,
    task_waker: Option<Waker>,
    is_closed: bool,
}

impl SendQueue {
    fn close(&mut self) {
        self.is_closed = true;
        self.calls.clear();
        self.wake_task();
    }

    fn wake_task(&mut self) {
        if let Some(waker) = self.task_waker.take() {
            waker.wake();
        }
    }
}

impl Drop for LineConnection {
    fn drop(&mut self) {
        if let Mode::Pipelined(queue) = &self.0 {
            lock(queue).close();
        }
    }
}

/// A pipelined request whose caller is waiting for the reply.
struct PendingCall {
    deadline: Instant,
    reply_sender: oneshot::Sender<CallResult>,
}

/// A framed connection with the timer that enforces its requests' deadlines.
struct TimedConn {
    framed: Framed,
    timer: DeadlineTimer,
}

impl TimedConn {
    fn new(stream: Stream, framer: impl Framer + 'static, config: &PoolConfig) -> Self {
        let framed = Framed::new(stream, Box::new(framer), config.max_answer);
        Self { framed, timer: DeadlineTimer::default() }
    }

    /// Polls for the next reply, and closes the connection if the deadline passes first.
    fn poll_reply(&mut self, cx: &mut Context<'_>, deadline: Instant) -> Poll<CallResult> {
        if let Poll::Ready(result) = self.framed.poll_reply(cx) {
            return Poll::Ready(result);
        }
        ready!(self.timer.poll(cx, deadline));
        Poll::Ready(Err(self.framed.close(UpstreamErrorKind::TimedOut)))
    }
}

impl LineConnection {
    pub(crate) fn new(stream: Stream, framer: impl Framer + 'static, config: &PoolConfig) -> Self {
        Self::start(TimedConn::new(stream, framer, config), config)
    }

    /// Makes a connection to a server that speaks first, and returns the server's greeting too.
    pub(crate) async fn with_greeting(
        stream: Stream,
        framer: impl Framer + 'static,
        config: &PoolConfig,
        deadline: Instant,
    ) -> Result<(Self, Bytes), UpstreamErrorKind> {
        let mut conn = TimedConn::new(stream, framer, config);
        // The greeting is read as the reply to an empty request.
        conn.framed.send(&Request::new(""));
        let result = poll_fn(|cx| conn.poll_reply(cx, deadline)).await;
        let greeting = result.map_err(|error| error.kind)?;
        Ok((Self::start(conn, config), greeting.tail))
    }

    fn start(conn: TimedConn, config: &PoolConfig) -> Self {
        if config.pipeline == 1 {
            return Self(Mode::Serial(Box::new(Mutex::new(conn))));
        }
        let queue = Arc::default();
        let pipeline = Pipeline { conn, queue: Arc::clone(&queue), in_flight: VecDeque::new() };
        tokio::spawn(pipeline.run());
        Self(Mode::Pipelined(queue))
    }
}

impl Connection for LineConnection {
    fn call<'a>(&'a self, request: &'a Request, deadline: Instant) -> BoxFuture<'a, CallResult> {
        match &self.0 {
            Mode::Serial(conn) => {
                let mut unsent = Some(request);
                Box::pin(poll_fn(move |cx| {
                    let mut conn = lock(conn);
                    if let Some(request) = unsent.take() {
                        // If a previous caller gave up, the next reply would be to its request.
                        if !conn.framed.is_idle() {
                            conn.framed.close(UpstreamErrorKind::Closed);
                        }
                        conn.framed.send(request);
                    }
                    conn.poll_reply(cx, deadline)
                }))
            }
            Mode::Pipelined(queue) => {
                let (reply_sender, reply_receiver) = oneshot::channel();
                let mut queue = lock(queue);
                if !queue.is_closed {
                    queue.requests.add(request);
                    queue.calls.push(PendingCall { deadline, reply_sender });
                    queue.wake_task();
                }
                Box::pin(
                    reply_receiver.map(|result| {
                        result.unwrap_or_else(|_| Err(UpstreamErrorKind::Closed.into()))
                    }),
                )
            }
        }
    }

    fn call_all<'a>(
        &'a self,
        requests: &'a [Request],
        deadline: Instant,
    ) -> BoxFuture<'a, Option<Vec<Body>>> {
        Box::pin(async move {
            let Mode::Serial(conn) = &self.0 else { return None };
            {
                let framed = &mut lock(conn).framed;
                if !framed.is_idle() {
                    return None;
                }
                for request in requests {
                    framed.send(request);
                }
            }
            let mut replies = Vec::with_capacity(requests.len());
            for _ in requests {
                replies.push(poll_fn(|cx| lock(conn).poll_reply(cx, deadline)).await.ok()?);
            }
            // The connection closes if more arrives than was asked for.
            if lock(conn).framed.is_closed() { None } else { Some(replies) }
        })
    }

    fn is_open(&self) -> bool {
        match &self.0 {
            Mode::Serial(conn) => {
                let framed = &mut lock(conn).framed;
                if framed.is_idle() {
                    // No task reads an idle socket, so a goodbye or a close is first seen here.
                    unconstrained(poll_fn(|cx| framed.poll_reply(cx))).now_or_never();
                }
                !framed.is_closed()
            }
            Mode::Pipelined(queue) => !lock(queue).is_closed,
        }
    }
}

/// The background task that does the I/O of a pipelined connection.
struct Pipeline {
    conn: TimedConn,
    queue: Arc<Mutex<SendQueue>>,
    /// The calls taken from the queue, in the order in which their replies will arrive.
    in_flight: VecDeque<PendingCall>,
}

impl Drop for Pipeline {
    fn drop(&mut self) {
        lock(&self.queue).close();
    }
}

impl Pipeline {
    async fn run(mut self) {
        poll_fn(|cx| self.poll(cx)).await;
        // A caller that sees `Closed` takes the connection for stale and sends its request again,
        // which one whose deadline has passed must not do.
        let now = Instant::now();
        for call in self.in_flight.drain(..) {
            if call.deadline <= now {
                _ = call.reply_sender.send(Err(UpstreamErrorKind::TimedOut.into()));
            }
        }
    }

    /// Sends queued requests and hands out replies. It is ready once the connection has closed or
    /// its last handle has been dropped.
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let TimedConn { framed, timer } = &mut self.conn;
        {
            let mut queue = lock(&self.queue);
            if queue.is_closed {
                return Poll::Ready(());
            }
            framed.send_all(&mut queue.requests);
            self.in_flight.extend(queue.calls.drain(..));
            if queue.task_waker.is_none() {
                queue.task_waker = Some(cx.waker().clone());
            }
        }
        loop {
            let result = match framed.poll_reply(cx) {
                Poll::Ready(result) => result,
                Poll::Pending => {
                    let deadlines = self.in_flight.iter().map(|call| call.deadline);
                    let Some(earliest) = deadlines.min() else { return Poll::Pending };
                    ready!(timer.poll(cx, earliest));
                    let first_timed_out = self.in_flight[0].deadline == earliest;
                    let kind = if first_timed_out {
                        UpstreamErrorKind::TimedOut
                    } else {
                        UpstreamErrorKind::Closed
                    };
                    Err(framed.close(kind))
                }
            };
            // The queue closes first, so that a caller who retries does not get this connection.
            if framed.is_closed() {
                lock(&self.queue).close();
            }
            if let Some(call) = self.in_flight.pop_front() {
                _ = call.reply_sender.send(result);
            }
            if framed.is_closed() {
                return Poll::Ready(());
            }
        }
    }
}
