//! Applies a listener's idle and read timeouts to a connection that hyper drives.
//!
//! hyper's own timer cannot tell an idle connection from a trickled request, and has no bound on
//! a client that stops reading.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::Instant;

use crate::frontend::ConnInfo;
use crate::net::Stream;
use crate::sync::DeadlineTimer;

/// What the connection is doing, which decides the timeout that applies.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// The connection is between requests, and the idle timeout applies.
    Idle,
    /// A request has begun to arrive, and the read timeout applies to all of it.
    Receiving,
    /// A response is being sent, and the read timeout applies to each write.
    Sending,
}

/// A stream whose reads and writes fail with `TimedOut` when the current phase lasts too long.
pub(crate) struct TimeoutStream<'a> {
    stream: &'a mut Stream,
    conn: &'a ConnInfo,
    /// Whether a request handler is running. It has separate deadlines, so reads do not time out.
    is_handling: &'a AtomicBool,
    phase: Phase,
    /// When the current phase times out. It is set by the first wait in the phase.
    deadline: Option<Instant>,
    timer: DeadlineTimer,
    has_timed_out: bool,
    is_write_blocked: bool,
}

impl<'a> TimeoutStream<'a> {
    pub(crate) fn new(
        stream: &'a mut Stream,
        conn: &'a ConnInfo,
        is_handling: &'a AtomicBool,
    ) -> Self {
        Self {
            stream,
            conn,
            is_handling,
            phase: Phase::Idle,
            deadline: None,
            timer: DeadlineTimer::default(),
            has_timed_out: false,
            is_write_blocked: false,
        }
    }

    /// Returns whether part of a request had arrived when time ran out.
    pub(crate) fn timed_out_mid_request(&self) -> bool {
        self.phase == Phase::Receiving && self.has_timed_out
    }

    /// Returns whether the last write had to wait, so that a response is only partly sent.
    pub(crate) fn is_write_blocked(&self) -> bool {
        self.is_write_blocked
    }

    fn enter(&mut self, phase: Phase) {
        self.phase = phase;
        self.deadline = None;
    }

    /// Is pending until the deadline of the current phase, and then fails with `TimedOut`.
    fn poll_timeout<T>(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<T>> {
        let deadline = self.deadline.get_or_insert_with(|| match self.phase {
            Phase::Idle => Instant::now() + self.conn.idle_timeout(),
            Phase::Receiving | Phase::Sending => Instant::now() + self.conn.read_timeout(),
        });
        ready!(self.timer.poll(cx, *deadline));
        self.has_timed_out = true;
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }

    /// Passes on the result of a write. Progress resets the deadline, and a blocked write is timed.
    fn after_write<T>(
        &mut self,
        cx: &mut Context<'_>,
        poll: Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        self.is_write_blocked = poll.is_pending();
        if poll.is_ready() || self.phase != Phase::Sending {
            self.enter(Phase::Sending);
        }
        if poll.is_ready() { poll } else { self.poll_timeout(cx) }
    }
}

impl AsyncRead for TimeoutStream<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let poll = Pin::new(&mut *self.stream).poll_read(cx, buffer);
        match poll {
            Poll::Pending if !self.is_handling.load(Ordering::Relaxed) => {
                return self.poll_timeout(cx);
            }
            Poll::Ready(_) if self.phase == Phase::Idle => self.enter(Phase::Receiving),
            _ => {}
        }
        poll
    }
}

impl AsyncWrite for TimeoutStream<'_> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut *self.stream).poll_write(cx, bytes);
        self.after_write(cx, poll)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffers: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut *self.stream).poll_write_vectored(cx, buffers);
        self.after_write(cx, poll)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let poll = Pin::new(&mut *self.stream).poll_flush(cx);
        if poll.is_pending() {
            return self.after_write(cx, poll);
        }
        if self.phase == Phase::Sending {
            self.is_write_blocked = false;
            self.enter(Phase::Idle);
            // This registers the new deadline, since hyper may not read again until it is woken.
            _ = self.poll_timeout::<()>(cx);
        }
        poll
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let poll = Pin::new(&mut *self.stream).poll_shutdown(cx);
        self.after_write(cx, poll)
    }
}
