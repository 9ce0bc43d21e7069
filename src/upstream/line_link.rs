//! A connection that carries a line protocol, with any number of requests in flight.
//!
//! One task owns the socket. It writes all waiting requests at once, and hands out replies in
//! order. After anything unexpected it closes, since it can no longer tell whose reply is next.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes, BytesMut};
use futures_util::future::BoxFuture;
use tokio::io::AsyncWrite;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout_at};
use tokio_util::io::poll_read_buf;

use super::{Cause, Failure, Link, Request};
use crate::ir::text::one_line;
use crate::net::Stream;
use crate::wire::{Frame, Framer};

type Outcome = Result<Bytes, Failure>;

enum Order {
    Call(Request, oneshot::Sender<Outcome>),
    /// A caller's time is up: give it what has arrived, and close.
    GiveUp,
}

/// The channel is bounded by the pool, which limits the callers of each link.
pub(crate) struct LineLink(mpsc::UnboundedSender<Order>);

impl LineLink {
    pub(crate) fn new(stream: Stream, framer: impl Framer + 'static, max_answer: usize) -> Self {
        Self::start(stream, Box::new(framer), max_answer, None)
    }

    /// For a server that speaks first. Returns its greeting too.
    pub(crate) async fn greeted(
        stream: Stream,
        framer: impl Framer + 'static,
        max_answer: usize,
        deadline: Instant,
    ) -> Result<(Self, Bytes), Failure> {
        let (sender, receiver) = oneshot::channel();
        let link = Self::start(stream, Box::new(framer), max_answer, Some(sender));
        let greeting = link.wait(receiver, deadline).await.map_err(|failure| failure.cause)?;
        Ok((link, greeting))
    }

    fn start(
        stream: Stream,
        framer: Box<dyn Framer>,
        max_answer: usize,
        greeting: Option<oneshot::Sender<Outcome>>,
    ) -> Self {
        let (sender, orders) = mpsc::unbounded_channel();
        let waiting = greeting.map(|caller| Waiting { replies: 1, caller }).into_iter().collect();
        let (input, output) = (BytesMut::new(), BytesMut::new());
        let task = Task {
            stream,
            framer,
            max_answer,
            orders,
            waiting,
            input,
            output,
            framed: 0,
            scanned: 0,
        };
        tokio::spawn(task.run());
        Self(sender)
    }

    async fn wait(&self, mut reply: oneshot::Receiver<Outcome>, deadline: Instant) -> Outcome {
        if let Ok(outcome) = timeout_at(deadline, &mut reply).await {
            return outcome.unwrap_or_else(|_| Err(Cause::Closed.into()));
        }
        _ = self.0.send(Order::GiveUp);
        let outcome = reply.await.unwrap_or_else(|_| Err(Cause::Closed.into()));
        outcome.map_err(|failure| Failure { cause: Cause::TimedOut, ..failure })
    }
}

impl Link for LineLink {
    fn call<'a>(&'a self, request: &'a Request, deadline: Instant) -> BoxFuture<'a, Outcome> {
        let (sender, receiver) = oneshot::channel();
        _ = self.0.send(Order::Call(request.clone(), sender));
        Box::pin(self.wait(receiver, deadline))
    }

    fn is_open(&self) -> bool {
        !self.0.is_closed()
    }
}

struct Waiting {
    replies: usize,
    caller: oneshot::Sender<Outcome>,
}

struct Task {
    stream: Stream,
    framer: Box<dyn Framer>,
    max_answer: usize,
    orders: mpsc::UnboundedReceiver<Order>,
    waiting: VecDeque<Waiting>,
    output: BytesMut,
    /// Starts with the reply to the first waiting caller.
    input: BytesMut,
    /// How much of `input` is whole lines that the framer has seen.
    framed: usize,
    /// How much of `input` has been searched for a line end.
    scanned: usize,
}

impl Task {
    async fn run(mut self) {
        let cause = poll_fn(|cx| self.poll(cx)).await;
        self.orders.close();
        if let Some(first) = self.waiting.pop_front() {
            _ = first.caller.send(Err(Failure { cause, received: self.input.freeze() }));
        }
    }

    /// Ready when the connection is over.
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Cause> {
        while let Poll::Ready(order) = self.orders.poll_recv(cx) {
            let Some(Order::Call(request, caller)) = order else {
                return Poll::Ready(Cause::Closed);
            };
            self.output.extend_from_slice(&request.bytes);
            self.waiting.push_back(Waiting { replies: request.replies, caller });
        }
        if let Poll::Ready(Err(_)) = self.poll_send(cx) {
            // What the server wrote before it closed is still worth reading.
            self.output.clear();
        }
        loop {
            self.input.reserve(if self.input.is_empty() { 1024 } else { 16 << 10 });
            match ready!(poll_read_buf(Pin::new(&mut self.stream), cx, &mut self.input)) {
                // TLS 1.3 rejects a client's certificate only after the handshake.
                Err(error) if error.kind() == std::io::ErrorKind::InvalidData => {
                    return Poll::Ready(Cause::Connect(format!("TLS failed ({error})")));
                }
                Ok(0) | Err(_) => return Poll::Ready(Cause::Closed),
                Ok(_) => {}
            }
            if let Err(cause) = self.deliver() {
                return Poll::Ready(cause);
            }
        }
    }

    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<std::io::Result<()>> {
        while !self.output.is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(cx, &self.output))? {
                0 => return Poll::Ready(Err(std::io::ErrorKind::WriteZero.into())),
                written => self.output.advance(written),
            }
        }
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn deliver(&mut self) -> Result<(), Cause> {
        while let Some(found) = memchr::memchr(b'\n', &self.input[self.scanned..]) {
            let end = self.scanned + found + 1;
            let line = &self.input[self.framed..end];
            (self.framed, self.scanned) = (end, end);
            let Some(first) = self.waiting.front_mut() else { break };
            if end > self.max_answer {
                self.input.truncate(self.max_answer);
                return Err(Cause::TooLarge(self.max_answer));
            }
            match self.framer.frame(line.trim_ascii_end()) {
                Frame::More => {}
                Frame::End if first.replies > 1 => first.replies -= 1,
                Frame::End => self.hand_over(),
                Frame::EndAndClose => {
                    self.orders.close();
                    self.hand_over();
                    self.input.clear();
                    return Err(Cause::Closed);
                }
                Frame::Garbled => {
                    return Err(Cause::Garbled(one_line(&String::from_utf8_lossy(line))));
                }
            }
        }
        if self.waiting.is_empty() {
            // Nobody asked for this, and it must not become the start of the next reply.
            if !self.input.trim_ascii().is_empty() {
                return Err(Cause::Closed);
            }
            self.input.clear();
            self.framed = 0;
        }
        self.scanned = self.input.len();
        if self.scanned > self.max_answer { Err(Cause::TooLarge(self.max_answer)) } else { Ok(()) }
    }

    fn hand_over(&mut self) {
        let reply = self.input.split_to(self.framed).freeze();
        (self.framed, self.scanned) = (0, 0);
        if reply.len() > 64 << 10 {
            // Lets go of the large buffer, which an idle connection would otherwise keep.
            self.input = BytesMut::from(&self.input[..]);
        }
        if let Some(first) = self.waiting.pop_front() {
            _ = first.caller.send(Ok(reply));
        }
    }
}
