//! A client connection that carries lines, with a bound on every buffer and every wait.
//!
//! Output is gathered and written only when the frontend is about to wait or has a lot of it, so
//! a reply usually takes one system call.

use std::future::pending;
use std::pin::Pin;
use std::time::Duration;

use bytes::Buf;
use bytes::{Bytes, BytesMut};
use futures_util::FutureExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, Sleep, sleep_until, timeout};

use super::{Ended, Session};
use crate::net::Stream;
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
    pub output: Vec<u8>,
    /// How much of `output` is written, so that a flush can be cancelled.
    sent: usize,
    has_begun: bool,
    timer: Option<Pin<Box<Sleep>>>,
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
            output: Vec::new(),
            sent: 0,
            has_begun: false,
            timer: None,
        }
    }

    /// The first line of the next request.
    pub(crate) async fn request(&mut self, session: &Session) -> Result<Bytes, Ended> {
        let deadline = Instant::now() + session.idle_timeout();
        self.line(session, deadline, true).await
    }

    /// A further line of a request, which must begin by the deadline.
    pub(crate) async fn continuation(
        &mut self,
        session: &Session,
        deadline: Instant,
    ) -> Result<Bytes, Ended> {
        self.line(session, deadline, false).await
    }

    async fn line(
        &mut self,
        session: &Session,
        mut deadline: Instant,
        may_drain: bool,
    ) -> Result<Bytes, Ended> {
        let mut begun = false;
        loop {
            self.flush_if_large(session).await?;
            self.check_opening(session)?;
            if let Some(line) = self.buffered()? {
                return Ok(line);
            }
            self.flush(session).await?;
            if !self.input.is_empty() && !std::mem::replace(&mut begun, true) {
                deadline = Instant::now() + session.read_timeout();
            }
            let between_requests = may_drain && !begun;
            // Moving a timer later costs far less than starting one.
            let mut timer = self.timer.take().unwrap_or_else(|| Box::pin(sleep_until(deadline)));
            timer.as_mut().reset(deadline);
            tokio::select! {
                biased;
                read = self.fill() => read?,
                () = &mut timer => return Err(if between_requests { Ended::Idle } else { Ended::Slow }),
                () = session.drained(), if between_requests => return Err(Ended::Draining),
            }
            self.timer = Some(timer);
        }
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
        let line = self.held.take().or_else(|| self.splitter.next(&mut self.input));
        if line.as_ref().map_or(self.input.len(), Bytes::len) > MOST_LINE_BYTES {
            self.held = line;
            return Err(Ended::TooLong(MOST_LINE_BYTES));
        }
        match line {
            None if self.at_end => {
                self.splitter.rest(&mut self.input).map(Some).ok_or(Ended::Closed)
            }
            line => Ok(line),
        }
    }

    pub(crate) async fn fill(&mut self) -> Result<(), Ended> {
        self.input.reserve(if self.input.is_empty() { SMALL_BUFFER } else { 4096 });
        self.at_end = self.stream.read_buf(&mut self.input).await.map_err(|_| Ended::Closed)? == 0;
        Ok(())
    }

    pub(crate) fn has_much_output(&self) -> bool {
        self.output.len() >= WRITE_CHUNK
    }

    pub(crate) async fn flush_if_large(&mut self, session: &Session) -> Result<(), Ended> {
        if self.has_much_output() { self.flush(session).await } else { Ok(()) }
    }

    pub(crate) async fn flush(&mut self, session: &Session) -> Result<(), Ended> {
        if self.output.is_empty() {
            return Ok(());
        }
        // Nearly always the socket takes it all, and no timer is needed.
        self.sent += self
            .stream
            .write(&self.output[self.sent..])
            .now_or_never()
            .and_then(Result::ok)
            .unwrap_or(0);
        let is_done = self.sent == self.output.len()
            && matches!(self.stream.flush().now_or_never(), Some(Ok(())));
        let written = if is_done {
            Some(())
        } else {
            Box::pin(self.write_patiently(session.read_timeout())).await
        };
        self.sent = 0;
        self.output.clear();
        self.output.shrink_to(4 * SMALL_BUFFER);
        written.ok_or(Ended::Closed)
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
