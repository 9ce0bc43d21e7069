//! The result type of a command, and the error replies that several commands give.

use crate::wire::smqp::Reply;

/// The result of a command or of one of its checks. The error is the reply to send to the client,
/// so that `?` rejects the command.
pub(super) type CommandResult<T = Reply> = Result<T, Reply>;

pub(super) fn topic_not_found() -> Reply {
    Reply::new(404, "Not found: no such topic")
}

pub(super) fn unauthorized() -> Reply {
    Reply::new(401, "Unauthorized")
}
