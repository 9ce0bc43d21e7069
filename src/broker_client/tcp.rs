//! A session with a server across a socket.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::BytesMut;
use futures_util::future::BoxFuture;
use tokio::io::AsyncWrite;
use tokio_util::io::poll_read_buf;

use super::connector::judge_greeting;
use crate::net::Stream;
use crate::upstream::{Cause, Seat};
use crate::wire::smqp::{Command, Conduit, Decoder, Event, Reply};

const SMALL_BUFFER: usize = 1024;

pub(crate) struct Socket {
    stream: Stream,
    decoder: Decoder,
    input: BytesMut,
    output: Vec<u8>,
    sent: usize,
    /// A GET has been followed by a NOOP, whose reply shows where its own ends. Then holds its own.
    getting: Option<Option<Reply>>,
    pub seat: Option<Seat>,
}

impl Socket {
    pub(crate) fn greeted(
        stream: Stream,
        max_answer: usize,
    ) -> BoxFuture<'static, Result<Self, Cause>> {
        Box::pin(async move {
            let mut socket = Self {
                stream,
                decoder: Decoder::new(max_answer),
                input: BytesMut::new(),
                output: Vec::new(),
                sent: 0,
                getting: None,
                seat: None,
            };
            match poll_fn(|cx| socket.poll_event(cx)).await {
                Some(Event::Line(line)) => judge_greeting(&line).map(|()| socket),
                Some(Event::Reply(reply)) => Err(Cause::Garbled(reply.to_string())),
                _ => Err(Cause::Closed),
            }
        })
    }
}

impl Conduit for Socket {
    fn send(&mut self, command: &Command) {
        self.decoder.expects_messages = matches!(command, Command::Get(..));
        self.decoder.opaque = command.is_opaque();
        command.write(&mut self.output);
        if self.decoder.expects_messages {
            Command::Noop.write(&mut self.output);
            self.getting = Some(None);
        }
    }

    fn poll_sent(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self.output.is_empty() {
            return Poll::Ready(());
        }
        while self.sent < self.output.len() {
            // A failure shows when reading.
            self.sent = match ready!(
                Pin::new(&mut self.stream).poll_write(cx, &self.output[self.sent..])
            ) {
                Ok(0) | Err(_) => self.output.len(),
                Ok(count) => self.sent + count,
            };
        }
        _ = ready!(Pin::new(&mut self.stream).poll_flush(cx));
        self.output.clear();
        self.output.shrink_to(SMALL_BUFFER);
        self.sent = 0;
        Poll::Ready(())
    }

    fn poll_event(&mut self, cx: &mut Context<'_>) -> Poll<Option<Event>> {
        _ = self.poll_sent(cx);
        loop {
            match self.decoder.event(&mut self.input) {
                Ok(None) => {}
                Ok(Some(Event::Reply(reply))) if self.getting.is_some() => {
                    if let Some(got) = self.getting.take().flatten() {
                        return Poll::Ready(Some(Event::Reply(got)));
                    }
                    (self.getting, self.decoder.expects_messages) = (Some(Some(reply)), false);
                    continue;
                }
                found => return Poll::Ready(found.ok().flatten()),
            }
            // Lets go of a large buffer, which an idle session would otherwise keep.
            if self.input.is_empty() && self.input.try_reclaim(64 * SMALL_BUFFER) {
                self.input = BytesMut::new();
            }
            self.input.reserve(if self.input.is_empty() {
                SMALL_BUFFER
            } else {
                16 * SMALL_BUFFER
            });
            if let Ok(0) | Err(_) =
                ready!(poll_read_buf(Pin::new(&mut self.stream), cx, &mut self.input))
            {
                return Poll::Ready(None);
            }
        }
    }
}
