//! Why a request got no whole reply.

use std::io;
use std::sync::Arc;

use super::Received;
use crate::ir::{Fault, FaultKind, Origin};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Cause {
    /// No connection was made, so the request was not sent.
    #[error("{0}")]
    Connect(String),
    /// Our own pool had no room, so the request was not sent.
    #[error("{0}")]
    Crowded(&'static str),
    #[error("Timed out")]
    TimedOut,
    #[error("Connection closed before the answer was complete")]
    Closed,
    /// The server said that it cannot serve now; another may.
    #[error("{0}")]
    Busy(String),
    /// The server wants the request in another form, which the next connection will use.
    #[error("The request was not acceptable")]
    Renegotiated,
    /// A line that is not in the protocol.
    #[error("Unexpected reply \"{0}\"")]
    Garbled(String),
    /// The server said no.
    #[error("{0}")]
    Refused(String),
    #[error("The answer is larger than max_answer ({0} bytes)")]
    TooLarge(usize),
}

impl Cause {
    pub(crate) fn connect(error: &io::Error) -> Self {
        let text = error.to_string();
        Self::Connect(text.split(" (os error").next().unwrap_or(&text).to_owned())
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Failure {
    pub cause: Cause,
    /// The start of the reply, which may hold whole records.
    pub received: Received,
}

impl From<Cause> for Failure {
    fn from(cause: Cause) -> Self {
        Self { cause, received: Received::default() }
    }
}

impl Failure {
    pub(crate) fn to_fault(&self, origin: &Arc<Origin>) -> Fault {
        let kind = match self.cause {
            Cause::Connect(_) | Cause::Crowded(_) | Cause::TimedOut | Cause::Closed => {
                FaultKind::Unavailable
            }
            Cause::Busy(_) => FaultKind::Busy,
            Cause::Renegotiated | Cause::Garbled(_) | Cause::Refused(_) | Cause::TooLarge(_) => {
                FaultKind::Error
            }
        };
        Fault::new(kind, &self.cause.to_string(), origin)
    }
}
