//! A client connection that carries lines, with a bound on every buffer and every wait.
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

use super::{Ended, Session};
use crate::net::Stream;
use crate::sync::{Alarm, Seldom};
use crate::telemetry::Refusal;
use crate::wire::{LineEnds, LineSplitter};

const MOST_LINE_BYTES: usize = 16 << 10;
const WRITE_CHUNK: usize = 32 << 10;
const SMALL_BUFFER: usize = 512;

/// How long to discard input before closing. Closing with input unread resets the connection, and
/// the client may lose the last reply.
const LINGER: Duration = Duration::from_secs(1);
const LINGER_WHEN_DRAINING: Duration = Duration::from_millis(100);

pub(crate) struct Lines {
    stream: Stream,
    splitter: LineSplitter,
    pub input: BytesMut,
    /// A line that was read too early.
    held: Option<Bytes>,
    pub at_end: bool,
    /// The last line had no ending, so it may have been cut short.
    pub is_cut_short: bool,
    pub output: Vec<u8>,
    /// How much of `output` is written, so that a flush can be cancelled.
    sent: usize,
    has_begun: bool,
    alarm: Alarm,
    drained: Option<Seldom>,
}

impl Lines {
    pub(crate) fn new(stream: Stream, ends: LineEnds) -> Self {
        let (splitter, input) = (LineSplitter::new(ends), BytesMut::new());
        Self {
            stream,
            splitter,
            input,
            held: None,
            at_end: false,
            is_cut_short: false,
            output: Vec::new(),
            sent: 0,
            has_begun: false,
            alarm: Alarm::default(),
            drained: None,
        }
    }

    /// The first line of the next request.
    pub(crate) fn request(
        &mut self,
        session: &Session,
    ) -> impl Future<Output = Result<Bytes, Ended>> {
        self.line(session, None)
    }

    /// A further line of a request, which must begin by the deadline.
    pub(crate) fn continuation(
        &mut self,
        session: &Session,
        deadline: Instant,
    ) -> impl Future<Output = Result<Bytes, Ended>> {
        self.line(session, Some(deadline))
    }

    async fn line(
        &mut self,
        session: &Session,
        mut deadline: Option<Instant>,
    ) -> Result<Bytes, Ended> {
        let (is_first, mut begun) = (deadline.is_none(), false);
        loop {
            if self.has_much_output() {
                self.flush(session).await?;
            }
            self.check_opening(session)?;
            if let Some(line) = self.buffered()? {
                return Ok(line);
            }
            if !self.try_flush() {
                self.flush(session).await?;
            }
            if !self.input.is_empty() && !std::mem::replace(&mut begun, true) {
                deadline = Some(Instant::now() + session.read_timeout());
            }
            let deadline = *deadline.get_or_insert_with(|| Instant::now() + session.idle_timeout());
            poll_fn(|cx| self.poll_more(cx, session, deadline, is_first && !begun)).await?;
        }
    }

    fn poll_more(
        &mut self,
        cx: &mut Context<'_>,
        session: &Session,
        deadline: Instant,
        is_between_requests: bool,
    ) -> Poll<Result<(), Ended>> {
        if let read @ Poll::Ready(_) = self.poll_fill(cx) {
            return read;
        }
        if !is_between_requests {
            return self.alarm.poll(cx, deadline).map(|()| Err(Ended::Slow));
        }
        if self.alarm.poll(cx, deadline).is_ready() {
            return Poll::Ready(Err(Ended::Idle));
        }
        let drained = self.drained.get_or_insert_with(|| session.drained());
        drained.poll_unpin(cx).map(|()| Err(Ended::Draining))
    }

    /// Waits, while a request is being served, for a line that `wanted` accepts. Any other line is
    /// kept for [`Self::request`], and nothing is read past it. Safe to cancel.
    pub(crate) async fn interruption<T>(
        &mut self,
        wanted: impl Fn(&[u8]) -> Option<T>,
    ) -> Result<T, Ended> {
        loop {
            match self.buffered() {
                Ok(Some(line)) if line.trim_ascii().is_empty() => {}
                Ok(Some(line)) => match wanted(&line) {
                    Some(found) => return Ok(found),
                    None => {
                        self.held = Some(line);
                        return pending().await;
                    }
                },
                Ok(None) => self.fill().await?,
                // A client that has shut its sending side still wants the reply.
                Err(_) => return pending().await,
            }
        }
    }

    /// Drops the options that a telnet client offers, and turns away one that has come to the wrong port.
    pub(crate) fn check_opening(&mut self, session: &Session) -> Result<(), Ended> {
        if self.has_begun {
            return Ok(());
        }
        while let [0xff, 0xfb..=0xfe, _, ..] = self.input[..] {
            self.input.advance(3);
        }
        let stranger = match &self.input[..] {
            [] | [0xff] | [0xff, 0xfb..=0xfe] => return Ok(()),
            [0x16, 0x03, ..] => Some("the client speaks TLS, and this listener has no `tls`"),
            text => crate::wire::lines(text)
                .next()
                .filter(|line| line.ends_with(b" HTTP/1.1") || line.ends_with(b" HTTP/1.0"))
                .map(|_| "the client speaks HTTP; is it on the wrong port?"),
        };
        self.has_begun = true;
        stranger
            .inspect(|why| session.note_refusal(Refusal::Invalid, why))
            .map_or(Ok(()), |_| Err(Ended::Closed))
    }

    fn buffered(&mut self) -> Result<Option<Bytes>, Ended> {
        let has_input = !self.input.is_empty();
        let line =
            self.held.take().or_else(|| has_input.then(|| self.splitter.next(&mut self.input))?);
        if line.as_ref().map_or(self.input.len(), Bytes::len) > MOST_LINE_BYTES {
            self.held = line;
            return Err(Ended::TooLong(MOST_LINE_BYTES));
        }
        match line {
            None if self.at_end => {
                self.is_cut_short = true;
                self.splitter.rest(&mut self.input).map(Some).ok_or(Ended::Closed)
            }
            line => Ok(line),
        }
    }

    pub(crate) fn fill(&mut self) -> impl Future<Output = Result<(), Ended>> {
        poll_fn(|cx| self.poll_fill(cx))
    }

    fn poll_fill(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Ended>> {
        self.input.reserve(if self.input.is_empty() { SMALL_BUFFER } else { 4096 });
        let read = ready!(poll_read_buf(Pin::new(&mut self.stream), cx, &mut self.input));
        self.at_end = read.map_err(|_| Ended::Closed)? == 0;
        Poll::Ready(Ok(()))
    }

    pub(crate) fn has_much_output(&self) -> bool {
        self.output.len() >= WRITE_CHUNK
    }

    pub(crate) async fn flush_if_large(&mut self, session: &Session) -> Result<(), Ended> {
        if self.has_much_output() { self.flush(session).await } else { Ok(()) }
    }

    pub(crate) async fn flush(&mut self, session: &Session) -> Result<(), Ended> {
        if self.try_flush() {
            return Ok(());
        }
        let written = Box::pin(self.write_patiently(session.read_timeout())).await;
        self.forget_output();
        written.ok_or(Ended::Closed)
    }

    /// True if all is sent. Nearly always the socket takes it at once, and no timer is needed.
    fn try_flush(&mut self) -> bool {
        if self.output.is_empty() {
            return true;
        }
        let (mut stream, cx) =
            (Pin::new(&mut self.stream), &mut Context::from_waker(Waker::noop()));
        if let Poll::Ready(Ok(count)) = stream.as_mut().poll_write(cx, &self.output[self.sent..]) {
            self.sent += count;
        }
        let is_done =
            self.sent == self.output.len() && matches!(stream.poll_flush(cx), Poll::Ready(Ok(())));
        if is_done {
            self.forget_output();
        }
        is_done
    }

    fn forget_output(&mut self) {
        self.sent = 0;
        self.output.clear();
        self.output.shrink_to(4 * SMALL_BUFFER);
    }

    async fn write_patiently(&mut self, patience: Duration) -> Option<()> {
        while self.sent < self.output.len() {
            let count =
                timeout(patience, self.stream.write(&self.output[self.sent..])).await.ok()?;
            self.sent += count.ok().filter(|count| *count > 0)?;
        }
        timeout(patience, self.stream.flush()).await.ok()?.ok()
    }

    /// Sends what is left and closes.
    pub(crate) async fn close(mut self, session: &Session) {
        if self.flush(session).await.is_err() {
            return;
        }
        let closing = async {
            self.stream.shutdown().await.ok()?;
            while !self.at_end {
                self.input.clear();
                self.fill().await.ok()?;
            }
            Some(())
        };
        let draining = session.entrance.draining.is_cancelled();
        _ = timeout(if draining { LINGER_WHEN_DRAINING } else { LINGER }, closing).await;
    }
}
