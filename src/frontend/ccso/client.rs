//! Where a session's replies go: to the client, or to the session that runs its pipelined queries.

use bytes::Bytes;
use tokio::sync::mpsc;
use tokio::time::Instant;

use crate::frontend::lines::{FLUSH_THRESHOLD_BYTES, LineConn};
use crate::frontend::{CloseReason, ConnInfo};

pub(super) enum Client<'a> {
    Direct(&'a mut LineConn),
    /// The session answers one query, whose reply has to wait for earlier ones.
    Pipelined {
        output: Vec<u8>,
        /// A long reply goes here part by part, so that it is rendered no faster than it is read.
        parts: mpsc::Sender<Vec<u8>>,
    },
}

impl Client<'_> {
    pub(super) fn output(&mut self) -> &mut Vec<u8> {
        match self {
            Self::Direct(lines) => &mut lines.output,
            Self::Pipelined { output, .. } => output,
        }
    }

    /// Returns whether the last line had no line ending, so that it may have been cut short.
    pub(super) fn is_line_unterminated(&self) -> bool {
        matches!(self, Self::Direct(lines) if lines.last_line_unterminated)
    }

    /// Only a request that fits on one line is pipelined.
    pub(super) async fn read_continuation_line(
        &mut self,
        conn: &ConnInfo,
        deadline: Instant,
    ) -> Result<Bytes, CloseReason> {
        match self {
            Self::Direct(lines) => lines.read_continuation_line(conn, deadline).await,
            Self::Pipelined { .. } => Err(CloseReason::Closed),
        }
    }

    /// Sends the earlier replies, so that they do not wait for this request's upstreams.
    pub(super) async fn flush(&mut self, conn: &ConnInfo) -> Result<(), CloseReason> {
        match self {
            Self::Direct(lines) => lines.flush(conn).await,
            Self::Pipelined { .. } => Ok(()),
        }
    }

    pub(super) fn should_flush(&mut self) -> bool {
        self.output().len() >= FLUSH_THRESHOLD_BYTES
    }

    pub(super) async fn flush_if_large(&mut self, conn: &ConnInfo) -> Result<(), CloseReason> {
        match self {
            Self::Direct(lines) => lines.flush_if_large(conn).await,
            Self::Pipelined { output, parts } if output.len() >= FLUSH_THRESHOLD_BYTES => {
                parts.send(std::mem::take(output)).await.map_err(|_| CloseReason::Closed)
            }
            Self::Pipelined { .. } => Ok(()),
        }
    }
}
