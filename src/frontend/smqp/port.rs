//! A connection that commands arrive on.

use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use crate::frontend::lines::Lines;
use crate::frontend::{Ended, Service, Session};
use crate::net::Stream;
use crate::wire::LineEnds;
use crate::wire::smqp::{Command, Decoder, Reply};

/// How long to wait for more of a message that looks complete, though its length says otherwise.
const OVERLONG_PATIENCE: Duration = Duration::from_secs(1);

pub(crate) struct Port {
    pub lines: Lines,
    pub decoder: Decoder,
    /// When the first byte of an unfinished command came.
    begun: Option<Instant>,
}

impl Port {
    pub(crate) fn new(stream: Stream, service: &Service) -> Self {
        Self {
            lines: Lines::new(stream, LineEnds::Lf),
            decoder: Decoder::new(service.settings.messaging.max_message),
            begun: None,
        }
    }

    pub(crate) fn reply(&mut self, reply: &Reply) {
        reply.write(&mut self.lines.output);
        self.lines.output.extend_from_slice(b"\r\n");
    }

    /// A command, or the reply that a bad one earns. Safe to cancel.
    pub(crate) async fn command(
        &mut self,
        session: &Session,
    ) -> Result<Result<Command, Reply>, Ended> {
        loop {
            self.lines.check_opening(session)?;
            match self.decoder.command(&mut self.lines.input) {
                Ok(Some(command)) => {
                    self.begun = None;
                    return Ok(command);
                }
                Ok(None) => {}
                Err(reply) => {
                    self.reply(&reply);
                    return Err(Ended::TooLong(session.current().settings.messaging.max_message));
                }
            }
            self.lines.flush(session).await?;
            let is_overlong = self.decoder.seems_overlong(&self.lines.input);
            let filled = match self.lines.input.is_empty() && !self.decoder.is_mid_unit() {
                _ if self.lines.at_end => Some(Err(Ended::Closed)),
                true => {
                    self.begun = None;
                    Some(self.lines.fill().await)
                }
                false => {
                    let deadline =
                        *self.begun.get_or_insert_with(Instant::now) + session.read_timeout();
                    let deadline = if is_overlong {
                        deadline.min(Instant::now() + OVERLONG_PATIENCE)
                    } else {
                        deadline
                    };
                    timeout_at(deadline, self.lines.fill()).await.ok()
                }
            };
            if is_overlong && filled != Some(Ok(())) {
                // Closing makes sure that the rest of a slow body is never read as commands.
                self.reply(&Reply::new(
                    400,
                    "Bad request: the data is shorter than its Content-Length",
                ));
                session.note_invalid();
                return Err(Ended::Closed);
            }
            filled.ok_or(Ended::Slow)??;
        }
    }
}
