//! The transport to a remote SMQP server, over TCP or TLS.
//!
//! An idle session keeps only small buffers.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::BytesMut;
use futures_util::future::BoxFuture;
use tokio::io::AsyncWrite;
use tokio_util::io::poll_read_buf;

use super::connector::check_greeting;
use crate::net::Stream;
use crate::upstream::{SessionPermit, UpstreamErrorKind};
use crate::wire::smqp::{Command, Decoder, Event, Reply, Transport};

/// The buffer capacity that an idle session needs.
const IDLE_BUFFER_BYTES: usize = 1024;
/// The room that is made for each further read of an incomplete event.
const READ_CHUNK_BYTES: usize = 16 << 10;
/// An empty input buffer of at least this capacity is freed.
const LARGE_BUFFER_BYTES: usize = 64 << 10;

/// The progress of a GET MESSAGE.
///
/// Nothing marks the end of its reply, so a NOOP is sent after it. The reply to the NOOP shows
/// where the messages end.
enum PendingGet {
    /// Neither reply has arrived.
    AwaitingReply,
    /// The reply to the GET is held back until the reply to the NOOP has been consumed.
    AwaitingNoop(Reply),
}

/// A connection to a remote server that is dedicated to one session.
pub(crate) struct TcpTransport {
    stream: Stream,
    decoder: Decoder,
    input: BytesMut,
    output: Vec<u8>,
    /// How many bytes of `output` have been written.
    written: usize,
    pending_get: Option<PendingGet>,
    /// Counts this session against the server's limit for as long as the connection is open.
    pub permit: Option<SessionPermit>,
}

impl TcpTransport {
    /// Reads and checks the server's greeting.
    pub(crate) fn handshake(
        stream: Stream,
        max_answer: usize,
    ) -> BoxFuture<'static, Result<Self, UpstreamErrorKind>> {
        Box::pin(async move {
            let mut transport = Self {
                stream,
                decoder: Decoder::new(max_answer),
                input: BytesMut::new(),
                output: Vec::new(),
                written: 0,
                pending_get: None,
                permit: None,
            };
            match poll_fn(|cx| transport.poll_event(cx)).await {
                Some(Event::Line(line)) => {
                    check_greeting(&line)?;
                    Ok(transport)
                }
                Some(Event::Reply(reply)) => Err(UpstreamErrorKind::Protocol(reply.to_string())),
                _ => Err(UpstreamErrorKind::Closed),
            }
        })
    }
}

impl Transport for TcpTransport {
    fn send(&mut self, command: &Command) {
        self.decoder.expects_messages = matches!(command, Command::Get(..));
        self.decoder.opaque = command.is_opaque();
        command.write(&mut self.output);
        if self.decoder.expects_messages {
            Command::Noop.write(&mut self.output);
            self.pending_get = Some(PendingGet::AwaitingReply);
        }
    }

    fn poll_sent(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self.output.is_empty() {
            return Poll::Ready(());
        }
        while self.written < self.output.len() {
            let unwritten = &self.output[self.written..];
            match ready!(Pin::new(&mut self.stream).poll_write(cx, unwritten)) {
                // The output is discarded, and the next read reports the failure.
                Ok(0) | Err(_) => self.written = self.output.len(),
                Ok(count) => self.written += count,
            }
        }
        _ = ready!(Pin::new(&mut self.stream).poll_flush(cx));
        self.output.clear();
        self.output.shrink_to(IDLE_BUFFER_BYTES);
        self.written = 0;
        Poll::Ready(())
    }

    fn poll_revoked(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        match &mut self.permit {
            Some(permit) => Pin::new(&mut permit.revoked).poll(cx),
            None => Poll::Pending,
        }
    }

    fn server(&self) -> Option<SocketAddr> {
        self.permit.as_ref().map(|permit| permit.socket)
    }

    fn poll_event(&mut self, cx: &mut Context<'_>) -> Poll<Option<Event>> {
        _ = self.poll_sent(cx);
        loop {
            match self.decoder.decode_event(&mut self.input) {
                Ok(None) => {}
                Ok(Some(Event::Reply(reply))) => match self.pending_get.take() {
                    None => return Poll::Ready(Some(Event::Reply(reply))),
                    Some(PendingGet::AwaitingReply) => {
                        self.pending_get = Some(PendingGet::AwaitingNoop(reply));
                        self.decoder.expects_messages = false;
                        continue;
                    }
                    Some(PendingGet::AwaitingNoop(get_reply)) => {
                        return Poll::Ready(Some(Event::Reply(get_reply)));
                    }
                },
                Ok(Some(event)) => return Poll::Ready(Some(event)),
                Err(_) => return Poll::Ready(None),
            }
            if self.input.is_empty() {
                // An idle session would otherwise keep a large buffer.
                if self.input.try_reclaim(LARGE_BUFFER_BYTES) {
                    self.input = BytesMut::new();
                }
                self.input.reserve(IDLE_BUFFER_BYTES);
            } else {
                self.input.reserve(READ_CHUNK_BYTES);
            }
            let read = ready!(poll_read_buf(Pin::new(&mut self.stream), cx, &mut self.input));
            if matches!(read, Ok(0) | Err(_)) {
                return Poll::Ready(None);
            }
        }
    }
}
