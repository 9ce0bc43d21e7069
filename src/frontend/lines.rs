//! A client connection that carries lines, with a bound on every buffer and every wait.
//!
//! Output is gathered and written only when the frontend is about to wait or has a lot of it, so
//! a reply usually takes one system call.

use std::future::pending;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, timeout, timeout_at};

use super::{Ended, Session};
use crate::net::Stream;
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
}

impl Lines {
    pub(crate) fn new(stream: Stream, ends: LineEnds) -> Self {
        let (splitter, input) = (LineSplitter::new(ends), BytesMut::new());
        Self { stream, splitter, input, held: None, at_end: false, output: Vec::new(), sent: 0 }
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
            if let Some(line) = self.buffered()? {
                return Ok(line);
            }
            self.flush(session).await?;
            if !self.input.is_empty() && !std::mem::replace(&mut begun, true) {
                deadline = Instant::now() + session.read_timeout();
            }
            let between_requests = may_drain && !begun;
            tokio::select! {
                biased;
                read = timeout_at(deadline, self.fill()) => {
                    read.map_err(|_| if between_requests { Ended::Idle } else { Ended::Slow })??;
                }
                () = session.drained(), if between_requests => return Err(Ended::Draining),
            }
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
        let patience = session.read_timeout();
        let written = async {
            while self.sent < self.output.len() {
                let count =
                    timeout(patience, self.stream.write(&self.output[self.sent..])).await.ok()?;
                self.sent += count.ok().filter(|count| *count > 0)?;
            }
            timeout(patience, self.stream.flush()).await.ok()?.ok()
        };
        let written = written.await;
        self.sent = 0;
        self.output.clear();
        self.output.shrink_to(4 * SMALL_BUFFER);
        written.ok_or(Ended::Closed)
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
