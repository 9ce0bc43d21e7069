//! Puts a listener's deadlines on a connection that hyper drives.
//!
//! hyper's own timer cannot tell an idle connection from a trickled request, and has no bound on
//! a client that stops reading.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::Instant;

use crate::frontend::Session;
use crate::net::Stream;
use crate::sync::Alarm;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Idle,
    Receiving,
    Sending,
}

pub(crate) struct Paced<'a> {
    stream: &'a mut Stream,
    session: &'a Session,
    /// Set while a request is being answered, which has deadlines of its own.
    answering: &'a AtomicBool,
    phase: Phase,
    /// Of the phase. Set when something is first waited for in it.
    deadline: Option<Instant>,
    alarm: Alarm,
    has_timed_out: bool,
}

impl<'a> Paced<'a> {
    pub(crate) fn new(
        stream: &'a mut Stream,
        session: &'a Session,
        answering: &'a AtomicBool,
    ) -> Self {
        let (deadline, alarm) = Default::default();
        Self {
            stream,
            session,
            answering,
            phase: Phase::Idle,
            deadline,
            alarm,
            has_timed_out: false,
        }
    }

    /// Whether part of a request had arrived when time ran out.
    pub(crate) fn was_trickled(&self) -> bool {
        self.phase == Phase::Receiving && self.has_timed_out
    }

    fn enter(&mut self, phase: Phase) {
        (self.phase, self.deadline) = (phase, None);
    }

    fn wait<T>(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<T>> {
        let allowed =
            if self.phase == Phase::Idle { Session::idle_timeout } else { Session::read_timeout };
        let deadline = self.deadline.get_or_insert_with(|| Instant::now() + allowed(self.session));
        ready!(self.alarm.poll(cx, *deadline));
        self.has_timed_out = true;
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }

    fn sent<T>(&mut self, cx: &mut Context<'_>, poll: Poll<io::Result<T>>) -> Poll<io::Result<T>> {
        if poll.is_ready() || self.phase != Phase::Sending {
            self.enter(Phase::Sending);
        }
        if poll.is_ready() { poll } else { self.wait(cx) }
    }
}

impl AsyncRead for Paced<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let poll = Pin::new(&mut *self.stream).poll_read(cx, buffer);
        match poll {
            Poll::Pending if !self.answering.load(Ordering::Relaxed) => return self.wait(cx),
            Poll::Ready(_) if self.phase == Phase::Idle => self.enter(Phase::Receiving),
            _ => {}
        }
        poll
    }
}

impl AsyncWrite for Paced<'_> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut *self.stream).poll_write(cx, bytes);
        self.sent(cx, poll)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut *self.stream).poll_write_vectored(cx, pieces);
        self.sent(cx, poll)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let poll = Pin::new(&mut *self.stream).poll_flush(cx);
        if poll.is_pending() {
            return self.sent(cx, poll);
        }
        if self.phase == Phase::Sending {
            self.enter(Phase::Idle);
            // Registers the new deadline, since hyper may not read again until it is woken.
            _ = self.wait::<()>(cx);
        }
        poll
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let poll = Pin::new(&mut *self.stream).poll_shutdown(cx);
        self.sent(cx, poll)
    }
}
