//! Writes requests to a stream that carries a line protocol, and splits what comes back into their
//! replies, in order.
//!
//! The connection closes after anything unexpected, since there is then no telling which request
//! the next reply belongs to.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use futures_util::FutureExt;
use tokio::io::AsyncWrite;
use tokio_util::io::poll_read_buf;

use super::body::CHUNK_SIZE;
use super::spool::{Append, Spool, SpoolFullError};
use super::{Body, CallResult, Request, UpstreamError, UpstreamErrorKind};
use crate::ir::text::one_line;
use crate::net::Stream;
use crate::telemetry::log::LogLimiter;
use crate::wire::{Frame, Framer};

/// The size of the read buffer at the start of a reply.
const INITIAL_READ_SIZE: usize = 4096;
/// The room reserved for each further read of a reply that did not arrive at once.
const CONTINUED_READ_SIZE: usize = 4 * INITIAL_READ_SIZE;
/// The read buffer is released after a reply that is longer than this.
const MAX_RETAINED_BUFFER: usize = 16 * INITIAL_READ_SIZE;
/// A server may send this much white space between two replies.
const MAX_DISCARDED_LEN: usize = 4096;

/// A stream with its buffers, and the requests whose replies it is waiting for.
pub(super) struct Framed {
    /// This is `None` once the connection has closed.
    stream: Option<Stream>,
    framer: Box<dyn Framer>,
    max_answer: usize,
    /// The bytes that are yet to be written, and the requests that are yet to be answered.
    pending: RequestQueue,
    needs_flush: bool,
    /// The start of the reply that is being read, if it is long. `input` has the rest.
    spool: Option<Spool>,
    /// While this writes the start of `input` to the spool, nothing more is read.
    append: Option<Append>,
    input: BytesMut,
    /// The length of the whole lines at the start of `input` that the framer has seen.
    framed_len: usize,
    /// The length of the start of `input` that has been searched for a line end.
    scanned_len: usize,
    /// The length of the white space that has been discarded since the last reply.
    discarded_len: usize,
    /// This reply is whole, but it is returned only if the line after it is not a goodbye.
    unconfirmed: Option<Body>,
    /// Bytes have been read since the last write, which would have acknowledged them.
    owes_acknowledgement: bool,
}

/// A sequence of requests: their bytes, and the reply that each one expects.
#[derive(Default)]
pub(super) struct RequestQueue {
    output: BytesMut,
    expected: VecDeque<ExpectedReply>,
}

impl RequestQueue {
    pub(super) fn add(&mut self, request: &Request) {
        self.output.extend_from_slice(&request.bytes);
        self.expected.push_back(ExpectedReply {
            replies_left: request.expected_replies,
            may_spool: request.may_spool,
            is_ping: false,
        });
    }
}

/// Says how to read the reply to one request.
struct ExpectedReply {
    /// The number of the protocol's replies still to come. They are returned as one body.
    replies_left: usize,
    may_spool: bool,
    /// No caller waits for this reply, so it is dropped.
    is_ping: bool,
}

/// The outcome of one attempt to decode the input.
enum Decoded {
    Reply(Body),
    /// Some input was consumed that no caller gets yet, and there may be more to decode.
    Progress,
    NeedsInput,
}

impl Framed {
    pub(super) fn new(stream: Stream, framer: Box<dyn Framer>, max_answer: usize) -> Self {
        Self {
            stream: Some(stream),
            framer,
            max_answer,
            pending: RequestQueue::default(),
            needs_flush: false,
            spool: None,
            append: None,
            input: BytesMut::new(),
            framed_len: 0,
            scanned_len: 0,
            discarded_len: 0,
            unconfirmed: None,
            owes_acknowledgement: false,
        }
    }

    pub(super) fn is_closed(&self) -> bool {
        self.stream.is_none()
    }

    /// Returns true if no caller's request is waiting for its reply.
    pub(super) fn is_idle(&self) -> bool {
        self.unconfirmed.is_none() && self.pending.expected.iter().all(|expected| expected.is_ping)
    }

    /// Buffers a request. The next call of [`Self::poll_reply`] writes it.
    pub(super) fn send(&mut self, request: &Request) {
        self.framer.record_sent(&request.bytes);
        self.pending.add(request);
        self.needs_flush = true;
    }

    /// Buffers every request in `batch`, and leaves it empty.
    pub(super) fn send_all(&mut self, batch: &mut RequestQueue) {
        self.needs_flush |= !batch.expected.is_empty();
        self.framer.record_sent(&batch.output);
        self.pending.expected.append(&mut batch.expected);
        self.pending.output.extend_from_slice(&batch.output);
        batch.output.clear();
    }

    /// Writes the buffered requests and polls for the next reply. If no reply is expected, it is
    /// ready only when the connection closes.
    pub(super) fn poll_reply(&mut self, cx: &mut Context<'_>) -> Poll<CallResult> {
        loop {
            // A write error is ignored: what the server wrote before it closed is still worth reading.
            if self.needs_flush && self.poll_flush(cx).is_ready() {
                self.pending.output.clear();
                self.needs_flush = false;
                self.owes_acknowledgement = false;
            }
            let progress = match self.decode() {
                Ok(Decoded::Reply(reply)) => return Poll::Ready(Ok(reply)),
                Ok(Decoded::Progress) => Ok(()),
                Ok(Decoded::NeedsInput) => ready!(self.poll_fill(cx)),
                Err(kind) => Err(kind),
            };
            if let Err(kind) = progress {
                return Poll::Ready(Err(self.close(kind)));
            }
        }
    }

    /// Closes the connection, and returns an error that holds what has arrived of the next reply.
    pub(super) fn close(&mut self, kind: UpstreamErrorKind) -> UpstreamError {
        self.stream = None;
        self.pending.expected.clear();
        if self.unconfirmed.take().is_some() {
            self.input.clear();
        }
        let partial_body = self.take_body(self.input.len().min(self.max_input_len()));
        self.input = BytesMut::new();
        UpstreamError { kind, partial_body }
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut stream = Pin::new(self.stream.as_mut().ok_or(io::ErrorKind::NotConnected)?);
        while !self.pending.output.is_empty() {
            match ready!(stream.as_mut().poll_write(cx, &self.pending.output))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => self.pending.output.advance(written),
            }
        }
        stream.poll_flush(cx)
    }

    /// Reads more bytes into `input`.
    fn poll_fill(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), UpstreamErrorKind>> {
        if self.framed_len >= CHUNK_SIZE {
            ready!(self.poll_spill(cx))?;
        }
        let stream = self.stream.as_mut().ok_or(UpstreamErrorKind::Closed)?;
        self.input.reserve(if self.input.is_empty() {
            INITIAL_READ_SIZE
        } else {
            CONTINUED_READ_SIZE
        });
        let Poll::Ready(result) = poll_read_buf(Pin::new(&mut *stream), cx, &mut self.input) else {
            // qi leaves Nagle's algorithm on, so it sends no more until its last bytes are acknowledged.
            if self.owes_acknowledgement && !self.pending.expected.is_empty() {
                stream.acknowledge_now();
                self.owes_acknowledgement = false;
            }
            return Poll::Pending;
        };
        self.owes_acknowledgement = true;
        Poll::Ready(match result {
            // TLS 1.3 rejects a client's certificate only after the handshake.
            Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                Err(UpstreamErrorKind::Connect(format!("TLS failed ({error})")))
            }
            Ok(0) | Err(_) => Err(UpstreamErrorKind::Closed),
            Ok(_) => Ok(()),
        })
    }

    /// Moves the whole lines in `input` to the spool, if the request allows that. If the file cannot
    /// be written, those lines and the rest of the reply stay in memory.
    fn poll_spill(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), UpstreamErrorKind>> {
        static LOG_LIMITER: LogLimiter = LogLimiter::new();
        let Some(expected) =
            self.pending.expected.front_mut().filter(|expected| expected.may_spool)
        else {
            return Poll::Ready(Ok(()));
        };
        let spool = self.spool.get_or_insert_default();
        let append = match &mut self.append {
            Some(append) => append,
            None => {
                let append = spool
                    .start_append(self.input[..self.framed_len].to_vec())
                    .map_err(|SpoolFullError(max)| UpstreamErrorKind::SpoolFull(max))?;
                self.append.insert(append)
            }
        };
        let result = ready!(append.poll_unpin(cx)).unwrap_or_else(|error| Err(error.into()));
        self.append = None;
        match result {
            Ok(appended) => {
                let length = spool.finish_append(appended);
                self.input.advance(length);
                self.scanned_len -= length;
                self.framed_len -= length;
            }
            Err(error) => {
                expected.may_spool = false;
                if LOG_LIMITER.allows() {
                    let folder = std::env::temp_dir();
                    tracing::warn!(
                        ?folder,
                        %error,
                        "cannot spool a long reply; keeping it in memory"
                    );
                }
            }
        }
        Poll::Ready(Ok(()))
    }

    /// Returns how much of `input` the current reply may take up without exceeding `max_answer`.
    fn max_input_len(&self) -> usize {
        self.max_answer - self.spool.as_ref().map_or(0, Spool::len)
    }

    /// Shows the new lines to the framer, and returns the next reply if all of it has arrived.
    fn decode(&mut self) -> Result<Decoded, UpstreamErrorKind> {
        if self.unconfirmed.is_some() {
            return self.confirm();
        }
        let max_len = self.max_input_len();
        let Some(expected) = self.pending.expected.front_mut() else {
            self.discard_blank_input()?;
            return Ok(Decoded::NeedsInput);
        };
        let scan_start = self.scanned_len;
        let mut last_frame = Frame::More;
        for newline in memchr::memchr_iter(b'\n', &self.input[scan_start..]) {
            let line_start = self.framed_len;
            let line = &self.input[line_start..=scan_start + newline];
            self.framed_len += line.len();
            if self.framed_len > max_len {
                return Err(UpstreamErrorKind::TooLarge(self.max_answer));
            }
            match self.framer.frame(line.trim_ascii_end()) {
                Frame::More => {}
                Frame::End | Frame::EndUnlessGoodbyeFollows if expected.replies_left > 1 => {
                    expected.replies_left -= 1
                }
                Frame::Goodbye => {
                    self.input.clear();
                    self.spool = None;
                    return Err(UpstreamErrorKind::Closed);
                }
                Frame::Invalid => {
                    let text = one_line(&String::from_utf8_lossy(line));
                    // What follows may be other callers' replies.
                    self.input.truncate(line_start);
                    return Err(UpstreamErrorKind::Protocol(text));
                }
                end => {
                    last_frame = end;
                    break;
                }
            }
        }
        if last_frame == Frame::More {
            self.scanned_len = self.input.len();
            if self.scanned_len > max_len {
                return Err(UpstreamErrorKind::TooLarge(self.max_answer));
            }
            return Ok(Decoded::NeedsInput);
        }
        let reply = self.take_body(self.framed_len);
        let is_ping = self.pending.expected.pop_front().is_some_and(|expected| expected.is_ping);
        let is_last = self.pending.expected.is_empty();
        if last_frame == Frame::EndUnlessGoodbyeFollows && !is_ping {
            self.unconfirmed = Some(reply);
            if is_last {
                self.send_ping();
            }
            return Ok(Decoded::Progress);
        }
        if last_frame == Frame::EndAndClose || (is_last && self.discard_blank_input().is_err()) {
            self.close(UpstreamErrorKind::Closed);
        }
        Ok(if is_ping { Decoded::Progress } else { Decoded::Reply(reply) })
    }

    fn send_ping(&mut self) {
        self.send(&Request::new(self.framer.ping()));
        if let Some(expected) = self.pending.expected.back_mut() {
            expected.is_ping = true;
        }
    }

    /// Returns the unconfirmed reply once a line has followed it that is not a goodbye.
    fn confirm(&mut self) -> Result<Decoded, UpstreamErrorKind> {
        match memchr::memchr(b'\n', &self.input) {
            None if self.input.len() > self.max_answer => {
                Err(UpstreamErrorKind::TooLarge(self.max_answer))
            }
            None => Ok(Decoded::NeedsInput),
            Some(end) if self.framer.is_goodbye(self.input[..end].trim_ascii_end()) => {
                Err(UpstreamErrorKind::Closed)
            }
            Some(_) => Ok(self.unconfirmed.take().map_or(Decoded::Progress, Decoded::Reply)),
        }
    }

    /// Discards input that no request asked for, so that it cannot become the start of the next
    /// reply. Anything but a little white space is an error.
    fn discard_blank_input(&mut self) -> Result<(), UpstreamErrorKind> {
        let is_blank = self.input.trim_ascii().is_empty();
        self.discarded_len += self.input.len();
        self.input.clear();
        if is_blank && self.discarded_len <= MAX_DISCARDED_LEN {
            Ok(())
        } else {
            Err(UpstreamErrorKind::Closed)
        }
    }

    /// Takes the spool and the first `length` bytes of `input` as one body.
    fn take_body(&mut self, length: usize) -> Body {
        let tail = self.input.split_to(length).freeze();
        let spool = self.spool.take().filter(|spool| spool.len() > 0).map(Arc::new);
        self.append = None;
        self.framed_len = 0;
        self.scanned_len = 0;
        self.discarded_len = 0;
        if spool.is_some() || tail.len() > MAX_RETAINED_BUFFER {
            // An idle connection would otherwise keep the large buffer.
            self.input = BytesMut::from(&self.input[..]);
        }
        Body { spool, tail }
    }
}
