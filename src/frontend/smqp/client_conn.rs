//! Reads commands from one of a client's connections, under the listener's read timeout.

use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use crate::frontend::lines::LineConn;
use crate::frontend::{CloseReason, ConnInfo, ListenerSnapshot};
use crate::net::Stream;
use crate::wire::LineEndings;
use crate::wire::smqp::{Command, Decoder, Reply};

/// How long to wait for more of a message that looks complete but is shorter than its declared
/// length.
const SHORT_BODY_TIMEOUT: Duration = Duration::from_secs(1);

/// A connection that commands arrive on: the one that the client opened, or the one that the
/// listener opened for SET NOTIFY PORT.
pub(crate) struct ClientConn {
    pub lines: LineConn,
    pub decoder: Decoder,
    /// When the first byte of an unfinished command arrived.
    command_started_at: Option<Instant>,
}

impl ClientConn {
    pub(crate) fn new(stream: Stream, snapshot: &ListenerSnapshot) -> Self {
        Self {
            lines: LineConn::new(stream, LineEndings::Lf),
            decoder: Decoder::new(snapshot.config.smqp.max_message),
            command_started_at: None,
        }
    }

    /// Buffers a reply and the blank line that follows it.
    pub(crate) fn write_reply(&mut self, reply: &Reply) {
        reply.write(&mut self.lines.output);
        self.lines.output.extend_from_slice(b"\r\n");
    }

    /// Returns the next command, or the error reply for an invalid one. It flushes buffered output
    /// before it waits for input, and it is cancel safe.
    pub(crate) async fn read_command(
        &mut self,
        conn: &ConnInfo,
    ) -> Result<Result<Command, Reply>, CloseReason> {
        loop {
            self.lines.sniff(conn)?;
            match self.decoder.decode_command(&mut self.lines.input) {
                Ok(Some(command)) => {
                    self.command_started_at = None;
                    return Ok(command);
                }
                Ok(None) => {}
                Err(reply) => {
                    self.write_reply(&reply);
                    return Err(CloseReason::TooLong(conn.snapshot().config.smqp.max_message));
                }
            }
            self.lines.flush(conn).await?;

            let is_body_short = self.decoder.seems_short_of_length(&self.lines.input);
            let is_between_commands = self.lines.input.is_empty() && !self.decoder.is_skipping();
            let filled = if self.lines.at_eof {
                Err(CloseReason::Closed)
            } else if is_between_commands {
                self.command_started_at = None;
                self.lines.fill().await
            } else {
                let started_at = *self.command_started_at.get_or_insert_with(Instant::now);
                let mut deadline = started_at + conn.read_timeout();
                if is_body_short {
                    deadline = deadline.min(Instant::now() + SHORT_BODY_TIMEOUT);
                }
                timeout_at(deadline, self.lines.fill())
                    .await
                    .unwrap_or(Err(CloseReason::ReadTimeout))
            };
            if is_body_short && filled.is_err() {
                // Closing makes sure that the rest of a slow body is never read as commands.
                self.write_reply(&Reply::new(
                    400,
                    "Bad request: the data is shorter than its Content-Length",
                ));
                conn.record_invalid_request();
                return Err(CloseReason::Closed);
            }
            filled?;
        }
    }
}
