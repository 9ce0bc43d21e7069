//! One session with a broker, whether that is across a socket or in this process.

use std::task::{Context, Poll};

use super::{Command, Event};

/// Takes one command at a time: the next is sent only after the reply to the last.
pub(crate) trait Conduit: Send {
    fn send(&mut self, command: &Command);

    /// Ready when what was sent has left, or never will.
    fn poll_sent(&mut self, cx: &mut Context<'_>) -> Poll<()>;

    /// `None` when the session is lost.
    fn poll_event(&mut self, cx: &mut Context<'_>) -> Poll<Option<Event>>;
}
