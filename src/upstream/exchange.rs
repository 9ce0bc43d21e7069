//! Requests and their replies, in order, on a connection that carries a line protocol.
//!
//! After anything unexpected it is over, since it can no longer tell whose reply is next.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::io::AsyncWrite;
use tokio_util::io::poll_read_buf;

use super::received::{PART, Spool};
use super::{Cause, Failure, Outcome, Received, Request};
use crate::ir::text::one_line;
use crate::net::Stream;
use crate::telemetry::log::Throttle;
use crate::wire::{Frame, Framer};

const SMALL_BUFFER: usize = 4096;

pub(super) struct Exchange {
    /// `None` when it is over.
    stream: Option<Stream>,
    framer: Box<dyn Framer>,
    max_answer: usize,
    /// What is yet to be written, and to be answered.
    pending: Batch,
    needs_flush: bool,
    /// The start of the first reply that is expected, if it is long. `input` has the rest.
    spool: Option<Spool>,
    input: BytesMut,
    /// How much of `input` is whole lines that the framer has seen.
    framed: usize,
    /// How much of `input` has been searched for a line end.
    scanned: usize,
}

/// Requests, in order.
#[derive(Default)]
pub(super) struct Batch {
    output: BytesMut,
    expected: VecDeque<Expected>,
}

impl Batch {
    pub(super) fn add(&mut self, request: &Request) {
        self.output.extend_from_slice(&request.bytes);
        self.expected
            .push_back(Expected { replies: request.replies, may_spool: request.may_spool });
    }
}

struct Expected {
    replies: usize,
    may_spool: bool,
}

impl Exchange {
    pub(super) fn new(stream: Stream, framer: Box<dyn Framer>, max_answer: usize) -> Self {
        Self {
            stream: Some(stream),
            framer,
            max_answer,
            pending: Batch::default(),
            needs_flush: false,
            spool: None,
            input: BytesMut::new(),
            framed: 0,
            scanned: 0,
        }
    }

    pub(super) fn is_over(&self) -> bool {
        self.stream.is_none()
    }

    pub(super) fn is_idle(&self) -> bool {
        self.pending.expected.is_empty()
    }

    /// The bytes leave when the exchange is next polled.
    pub(super) fn send(&mut self, request: &Request) {
        self.pending.add(request);
        self.needs_flush = true;
    }

    /// Leaves the batch empty.
    pub(super) fn send_all(&mut self, batch: &mut Batch) {
        self.needs_flush |= !batch.expected.is_empty();
        self.pending.expected.append(&mut batch.expected);
        self.pending.output.extend_from_slice(&batch.output);
        batch.output.clear();
    }

    /// The next reply. With none expected, it is ready only when the exchange is over.
    pub(super) fn poll_reply(&mut self, cx: &mut Context<'_>) -> Poll<Outcome> {
        if self.needs_flush
            && let Poll::Ready(_) = self.poll_send(cx)
        {
            // After an error, what the server wrote before it closed is still worth reading.
            self.pending.output.clear();
            self.needs_flush = false;
        }
        loop {
            let step = match self.frame() {
                Ok(Some(reply)) => return Poll::Ready(Ok(reply)),
                Ok(None) => ready!(self.poll_fill(cx)),
                Err(cause) => Err(cause),
            };
            if let Err(cause) = step {
                return Poll::Ready(Err(self.end(cause)));
            }
        }
    }

    /// Closes, and returns what has arrived of the next reply.
    pub(super) fn end(&mut self, cause: Cause) -> Failure {
        self.stream = None;
        self.pending.expected.clear();
        let received = self.take(self.input.len().min(self.room()));
        self.input = BytesMut::new();
        Failure { cause, received }
    }

    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut stream = Pin::new(self.stream.as_mut().ok_or(io::ErrorKind::NotConnected)?);
        while !self.pending.output.is_empty() {
            match ready!(stream.as_mut().poll_write(cx, &self.pending.output))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written if written == self.pending.output.len() => self.pending.output.clear(),
                written => self.pending.output.advance(written),
            }
        }
        stream.poll_flush(cx)
    }

    fn poll_fill(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Cause>> {
        if self.framed >= PART {
            self.set_aside();
        }
        let stream = Pin::new(self.stream.as_mut().ok_or(Cause::Closed)?);
        if !self.input.is_empty() {
            self.input.reserve(4 * SMALL_BUFFER);
        } else if !self.input.try_reclaim(SMALL_BUFFER) && self.input.capacity() < SMALL_BUFFER / 4
        {
            self.input.reserve(SMALL_BUFFER);
        }
        Poll::Ready(match ready!(poll_read_buf(stream, cx, &mut self.input)) {
            // TLS 1.3 rejects a client's certificate only after the handshake.
            Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                Err(Cause::Connect(format!("TLS failed ({error})")))
            }
            Ok(0) | Err(_) => Err(Cause::Closed),
            Ok(_) => Ok(()),
        })
    }

    /// Moves the whole lines to the spool. If that fails, they and the rest stay in memory.
    fn set_aside(&mut self) {
        static COMPLAINTS: Throttle = Throttle::new();
        let Some(first) = self.pending.expected.front_mut().filter(|first| first.may_spool) else {
            return;
        };
        let spool = self.spool.take().map_or_else(Spool::new, Ok);
        match spool.and_then(|spool| self.spool.insert(spool).append(&self.input[..self.framed])) {
            Ok(()) => {
                self.input.advance(self.framed);
                self.scanned -= std::mem::take(&mut self.framed);
            }
            Err(error) => {
                first.may_spool = false;
                if COMPLAINTS.allows() {
                    let folder = std::env::temp_dir();
                    tracing::warn!(
                        ?folder,
                        %error,
                        "cannot spool a long reply; keeping it in memory"
                    );
                }
            }
        }
    }

    /// How long `input` may get before the next reply ends.
    fn room(&self) -> usize {
        self.max_answer - self.spool.as_ref().map_or(0, Spool::len)
    }

    /// The next reply, if it is all there.
    fn frame(&mut self) -> Result<Option<Received>, Cause> {
        let room = self.room();
        let Some(first) = self.pending.expected.front_mut() else {
            return self.discard_blanks().map(|()| None);
        };
        let (start, mut last) = (self.scanned, Frame::More);
        for found in memchr::memchr_iter(b'\n', &self.input[start..]) {
            let line = &self.input[self.framed..=start + found];
            self.framed += line.len();
            if self.framed > room {
                return Err(Cause::TooLarge(self.max_answer));
            }
            match self.framer.frame(line.trim_ascii_end()) {
                Frame::More => {}
                Frame::End if first.replies > 1 => first.replies -= 1,
                Frame::Garbled => {
                    let (text, start) =
                        (one_line(&String::from_utf8_lossy(line)), self.framed - line.len());
                    // What follows may be other callers' replies.
                    self.input.truncate(start);
                    return Err(Cause::Garbled(text));
                }
                end => {
                    last = end;
                    break;
                }
            }
        }
        if last == Frame::More {
            self.scanned = self.input.len();
            let fits = self.scanned <= room;
            return fits.then_some(None).ok_or(Cause::TooLarge(self.max_answer));
        }
        let reply = self.take(self.framed);
        self.pending.expected.pop_front();
        if last == Frame::EndAndClose || (self.is_idle() && self.discard_blanks().is_err()) {
            self.end(Cause::Closed);
        }
        Ok(Some(reply))
    }

    /// Anything else that nobody asked for must not become the start of the next reply.
    fn discard_blanks(&mut self) -> Result<(), Cause> {
        let is_blank = self.input.trim_ascii().is_empty();
        self.input.clear();
        is_blank.then_some(()).ok_or(Cause::Closed)
    }

    fn take(&mut self, length: usize) -> Received {
        let rest = self.input.split_to(length).freeze();
        let spool = self.spool.take().map(Arc::new);
        (self.framed, self.scanned) = (0, 0);
        if spool.is_some() || rest.len() > 16 * SMALL_BUFFER {
            // Lets go of the large buffer, which an idle connection would otherwise keep.
            self.input = BytesMut::from(&self.input[..]);
        }
        Received { spool, rest }
    }
}
