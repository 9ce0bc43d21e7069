//! A buffered client connection for line protocols, with a bound on every buffer and every wait.
//!
//! Output is gathered and written only when the frontend is about to wait or has a lot of it, so
//! a reply usually takes one system call.

use std::future::{pending, poll_fn};
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use futures_util::FutureExt;
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::time::{Instant, timeout};
use tokio_util::io::poll_read_buf;

use super::{CloseReason, ConnInfo};
use crate::net::Stream;
use crate::sync::{DeadlineTimer, PollOnWake, yield_slice};
use crate::telemetry::RejectReason;
use crate::wire::{LineEndings, LineSplitter};

const MAX_LINE_BYTES: usize = 16 << 10;
/// Output of this size is flushed without waiting for the end of the reply.
pub(crate) const FLUSH_THRESHOLD_BYTES: usize = 32 << 10;
/// The room reserved for a read into an empty buffer.
const INITIAL_READ_BYTES: usize = 512;
/// The room reserved for a read that continues a request.
const LATER_READ_BYTES: usize = 4096;
/// The capacity that the output buffer keeps after a flush.
const IDLE_OUTPUT_BYTES: usize = 2048;

/// How long to discard input before closing. Closing with input unread resets the connection, and
/// the client may lose the last reply.
const LINGER: Duration = Duration::from_secs(1);
const LINGER_WHEN_DRAINING: Duration = Duration::from_millis(100);

/// A client's stream with its input and output buffers. Frontends append their replies to `output`.
pub(crate) struct LineConn {
    stream: Stream,
    splitter: LineSplitter,
    pub input: BytesMut,
    /// A line that was taken from `input` too early, and is the next to be returned.
    peeked: Option<Bytes>,
    /// Whether the client has shut down its sending side.
    pub at_eof: bool,
    /// Whether the last line had no line ending, so that it may have been cut short.
    pub last_line_unterminated: bool,
    pub output: Vec<u8>,
    /// How much of `output` is already written. Keeping it here makes a flush safe to cancel.
    written: usize,
    /// Whether the first bytes have been checked for another protocol.
    is_sniffed: bool,
    timer: DeadlineTimer,
    /// The signal is created by the first wait between requests, and reused by later ones.
    drain_signal: Option<PollOnWake>,
}

impl LineConn {
    pub(crate) fn new(stream: Stream, endings: LineEndings) -> Self {
        Self {
            stream,
            splitter: LineSplitter::new(endings),
            input: BytesMut::new(),
            peeked: None,
            at_eof: false,
            last_line_unterminated: false,
            output: Vec::new(),
            written: 0,
            is_sniffed: false,
            timer: DeadlineTimer::default(),
            drain_signal: None,
        }
    }

    /// Gives the stream back. Whatever is in the buffers is lost.
    pub(crate) fn into_stream(self) -> Stream {
        self.stream
    }

    /// Reads the first line of the next request. Until it begins, the idle timeout or a drain ends
    /// the wait.
    pub(crate) fn read_request_line(
        &mut self,
        conn: &ConnInfo,
    ) -> impl Future<Output = Result<Bytes, CloseReason>> {
        self.read_line(conn, None)
    }

    /// Reads a further line of a request, which must begin by the deadline.
    pub(crate) fn read_continuation_line(
        &mut self,
        conn: &ConnInfo,
        deadline: Instant,
    ) -> impl Future<Output = Result<Bytes, CloseReason>> {
        self.read_line(conn, Some(deadline))
    }

    /// Reads a line, and flushes the output before any wait. Once a line has begun, it has the read
    /// timeout in which to end.
    async fn read_line(
        &mut self,
        conn: &ConnInfo,
        mut deadline: Option<Instant>,
    ) -> Result<Bytes, CloseReason> {
        let is_first_line = deadline.is_none();
        let mut line_has_begun = false;
        loop {
            self.flush_if_large(conn).await?;
            self.sniff(conn)?;
            if let Some(line) = self.take_buffered_line()? {
                return Ok(line);
            }
            if !self.try_flush() {
                self.flush(conn).await?;
            }
            if !line_has_begun && !self.input.is_empty() {
                line_has_begun = true;
                deadline = Some(Instant::now() + conn.read_timeout());
            }
            let deadline = *deadline.get_or_insert_with(|| Instant::now() + conn.idle_timeout());
            let is_between_requests = is_first_line && !line_has_begun;
            poll_fn(|cx| self.poll_fill_until(cx, conn, deadline, is_between_requests)).await?;
        }
    }

    /// Polls for more input. It fails at the deadline and, between requests, on a drain.
    fn poll_fill_until(
        &mut self,
        cx: &mut Context<'_>,
        conn: &ConnInfo,
        deadline: Instant,
        is_between_requests: bool,
    ) -> Poll<Result<(), CloseReason>> {
        if let Poll::Ready(result) = self.poll_fill(cx) {
            return Poll::Ready(result);
        }
        if self.timer.poll(cx, deadline).is_ready() {
            let reason = if is_between_requests {
                CloseReason::IdleTimeout
            } else {
                CloseReason::ReadTimeout
            };
            return Poll::Ready(Err(reason));
        }
        if !is_between_requests {
            return Poll::Pending;
        }
        let drain_signal = self.drain_signal.get_or_insert_with(|| conn.drain_signal());
        ready!(drain_signal.poll_unpin(cx));
        Poll::Ready(Err(CloseReason::Draining))
    }

    /// Waits, while a request is being served, for a line that `parse_cancel` accepts.
    ///
    /// Blank lines are skipped. Any other line is kept for [`Self::read_request_line`], and nothing
    /// is read past it. The future is safe to cancel.
    pub(crate) async fn wait_for_cancel<T>(
        &mut self,
        parse_cancel: impl Fn(&[u8]) -> Option<T>,
    ) -> Result<T, CloseReason> {
        loop {
            match self.take_buffered_line() {
                Ok(Some(line)) if line.trim_ascii().is_empty() => {}
                Ok(Some(line)) => {
                    if let Some(cancel) = parse_cancel(&line) {
                        return Ok(cancel);
                    }
                    self.peeked = Some(line);
                    return pending().await;
                }
                Ok(None) => self.fill().await?,
                // A client that has shut its sending side still wants the reply.
                Err(_) => return pending().await,
            }
        }
    }

    /// Returns whether the next line has arrived and passes the test. The line stays to be read.
    pub(crate) fn has_line_where(&mut self, test: impl Fn(&[u8]) -> bool) -> bool {
        if self.peeked.is_none() && !self.input.is_empty() {
            self.peeked = self.splitter.next_line(&mut self.input);
            // A read that ended within a line has probably left more in the socket.
            if self.peeked.is_none() && !self.at_eof && self.input.len() <= MAX_LINE_BYTES {
                self.fill().now_or_never();
                self.peeked = self.splitter.next_line(&mut self.input);
            }
        }
        self.peeked.as_ref().is_some_and(|line| line.len() <= MAX_LINE_BYTES && test(line))
    }

    /// Takes the next line if it has arrived and passes the test.
    pub(crate) fn take_line_if(&mut self, test: impl Fn(&[u8]) -> bool) -> Option<Bytes> {
        if self.has_line_where(test) { self.peeked.take() } else { None }
    }

    /// Inspects the first bytes of the connection. It drops the options that a telnet client offers,
    /// and rejects a TLS or HTTP client, which has come to the wrong port.
    pub(crate) fn sniff(&mut self, conn: &ConnInfo) -> Result<(), CloseReason> {
        if self.is_sniffed {
            return Ok(());
        }
        // A telnet option is IAC, then WILL, WONT, DO or DONT, then the option's number.
        while let [0xff, 0xfb..=0xfe, _, ..] = self.input[..] {
            self.input.advance(3);
        }
        let wrong_protocol = match &self.input[..] {
            [] | [0xff] | [0xff, 0xfb..=0xfe] => return Ok(()),
            [0x16, 0x03, ..] => Some("the client speaks TLS, and this listener has no `tls`"),
            input if starts_with_http_request(input) => {
                Some("the client speaks HTTP; is it on the wrong port?")
            }
            _ => None,
        };
        self.is_sniffed = true;
        if let Some(detail) = wrong_protocol {
            conn.record_rejection(RejectReason::Invalid, detail);
            return Err(CloseReason::Closed);
        }
        Ok(())
    }

    /// Returns the next line that has already arrived, or `None` if more input is needed.
    fn take_buffered_line(&mut self) -> Result<Option<Bytes>, CloseReason> {
        let mut line = self.peeked.take();
        if line.is_none() && !self.input.is_empty() {
            line = self.splitter.next_line(&mut self.input);
        }
        if line.as_ref().map_or(self.input.len(), Bytes::len) > MAX_LINE_BYTES {
            // The line is put back so that the next call fails too.
            self.peeked = line;
            return Err(CloseReason::TooLong(MAX_LINE_BYTES));
        }
        if line.is_none() && self.at_eof {
            self.last_line_unterminated = true;
            let rest = self.splitter.take_remainder(&mut self.input).ok_or(CloseReason::Closed)?;
            return Ok(Some(rest));
        }
        Ok(line)
    }

    /// Reads once from the stream into `input`, with no deadline.
    pub(crate) fn fill(&mut self) -> impl Future<Output = Result<(), CloseReason>> {
        poll_fn(|cx| self.poll_fill(cx))
    }

    fn poll_fill(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), CloseReason>> {
        let room = if self.input.is_empty() { INITIAL_READ_BYTES } else { LATER_READ_BYTES };
        self.input.reserve(room);
        let result = ready!(poll_read_buf(Pin::new(&mut self.stream), cx, &mut self.input));
        let count = result.map_err(|_| CloseReason::Closed)?;
        self.at_eof = count == 0;
        Poll::Ready(Ok(()))
    }

    /// Returns whether so much output has gathered that it should be sent before more is added.
    pub(crate) fn should_flush(&self) -> bool {
        self.output.len() >= FLUSH_THRESHOLD_BYTES
    }

    /// Sends the output if there is much of it. It then yields, because a client that reads quickly
    /// would never make it wait.
    pub(crate) async fn flush_if_large(&mut self, conn: &ConnInfo) -> Result<(), CloseReason> {
        if self.should_flush() {
            self.flush(conn).await?;
            yield_slice().await;
        }
        Ok(())
    }

    /// Sends all output. It fails if the client accepts none of it for a whole read timeout.
    pub(crate) async fn flush(&mut self, conn: &ConnInfo) -> Result<(), CloseReason> {
        if self.try_flush() {
            return Ok(());
        }
        let result = Box::pin(self.write_with_timeout(conn.read_timeout())).await;
        self.clear_output();
        result
    }

    /// Sends what it can without waiting, and returns whether that was all. The socket nearly always
    /// takes the output at once, and then no timer is needed.
    fn try_flush(&mut self) -> bool {
        if self.output.is_empty() {
            return true;
        }
        let mut stream = Pin::new(&mut self.stream);
        let cx = &mut Context::from_waker(Waker::noop());
        let unwritten = &self.output[self.written..];
        if let Poll::Ready(Ok(count)) = stream.as_mut().poll_write(cx, unwritten) {
            self.written += count;
        }
        let is_done = self.written == self.output.len()
            && matches!(stream.poll_flush(cx), Poll::Ready(Ok(())));
        if is_done {
            self.clear_output();
        }
        is_done
    }

    fn clear_output(&mut self) {
        self.written = 0;
        self.output.clear();
        self.output.shrink_to(IDLE_OUTPUT_BYTES);
    }

    /// Writes the rest of the output. The timeout applies to each write, not to all of them.
    async fn write_with_timeout(&mut self, write_timeout: Duration) -> Result<(), CloseReason> {
        while self.written < self.output.len() {
            let unwritten = &self.output[self.written..];
            match timeout(write_timeout, self.stream.write(unwritten)).await {
                Ok(Ok(count)) if count > 0 => self.written += count,
                _ => return Err(CloseReason::Closed),
            }
        }
        match timeout(write_timeout, self.stream.flush()).await {
            Ok(Ok(())) => Ok(()),
            _ => Err(CloseReason::Closed),
        }
    }

    /// Sends the remaining output, shuts down the sending side, and discards input until the client
    /// closes or [`LINGER`] is over.
    pub(crate) async fn close(mut self, conn: &ConnInfo) {
        if self.flush(conn).await.is_err() {
            return;
        }
        let shut_down = async {
            if self.stream.shutdown().await.is_err() {
                return;
            }
            while !self.at_eof {
                self.input.clear();
                if self.fill().await.is_err() {
                    return;
                }
            }
        };
        let is_draining = conn.listener.draining.is_cancelled();
        let linger = if is_draining { LINGER_WHEN_DRAINING } else { LINGER };
        _ = timeout(linger, shut_down).await;
    }
}

fn starts_with_http_request(input: &[u8]) -> bool {
    let first_line = crate::wire::lines(input).next();
    first_line.is_some_and(|line| line.ends_with(b" HTTP/1.1") || line.ends_with(b" HTTP/1.0"))
}
