//! Puts a listener's deadlines on a connection that hyper drives.
//!
//! hyper's own timer cannot tell an idle connection from a trickled request, and has no bound on
//! a client that stops reading.

use std::io;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, Sleep, sleep};

use crate::frontend::Session;
use crate::net::Stream;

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
    timer: Pin<Box<Sleep>>,
}

impl<'a> Paced<'a> {
    pub(crate) fn new(
        stream: &'a mut Stream,
        session: &'a Session,
        answering: &'a AtomicBool,
    ) -> Self {
        let timer = Box::pin(sleep(session.idle_timeout()));
        Self { stream, session, answering, phase: Phase::Idle, timer }
    }

    /// Whether part of a request had arrived when time ran out.
    pub(crate) fn was_trickled(&self) -> bool {
        self.phase == Phase::Receiving && self.timer.is_elapsed()
    }

    fn enter(&mut self, phase: Phase) {
        let allowed = if phase == Phase::Idle {
            self.session.idle_timeout()
        } else {
            self.session.read_timeout()
        };
        self.phase = phase;
        self.timer.as_mut().reset(Instant::now() + allowed);
    }

    fn wait<T>(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<T>> {
        ready!(self.timer.as_mut().poll(cx));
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

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let poll = Pin::new(&mut *self.stream).poll_flush(cx);
        if poll.is_pending() {
            return self.sent(cx, poll);
        }
        if self.phase == Phase::Sending {
            self.enter(Phase::Idle);
            // Registers the new deadline, since hyper may not read again until it is woken.
            _ = self.timer.as_mut().poll(cx);
        }
        poll
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let poll = Pin::new(&mut *self.stream).poll_shutdown(cx);
        self.sent(cx, poll)
    }
}
