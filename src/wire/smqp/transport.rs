//! The interface to one session with a broker, whether the broker is remote or in this process.

use std::net::SocketAddr;
use std::task::{Context, Poll};

use super::{Command, Event};

/// Carries commands to a broker, and its replies and notifications back.
///
/// There is no pipelining: the caller sends a command only after the reply to the previous one.
pub(crate) trait Transport: Send {
    /// Queues a command. It makes progress when either of the other methods is polled.
    fn send(&mut self, command: &Command);

    /// Is ready when the queued command has been sent, or can no longer be sent.
    fn poll_sent(&mut self, cx: &mut Context<'_>) -> Poll<()>;

    /// Polls for the next event from the broker. Returns `None` when the session is lost.
    fn poll_event(&mut self, cx: &mut Context<'_>) -> Poll<Option<Event>>;

    /// Is ready when the session should move to another server.
    fn poll_revoked(&mut self, _cx: &mut Context<'_>) -> Poll<()> {
        Poll::Pending
    }

    /// Returns the address of the upstream's server that the session is with, if it is with one.
    fn server(&self) -> Option<SocketAddr> {
        None
    }
}
