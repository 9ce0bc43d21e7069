//! The errors of a request that got no whole reply.
//!
//! The kind of an error decides whether the request is retried, how it counts towards the server's
//! health, and which fault the client sees.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use rustix::io::Errno;

use super::Body;
use crate::ir::{Fault, FaultKind, UpstreamId};

/// The reason why a request got no whole reply.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum UpstreamErrorKind {
    /// No connection was made, so the request was not sent.
    #[error("{0}")]
    Connect(String),
    /// No connection was made within `connect_timeout`.
    #[error("Timed out connecting")]
    ConnectTimedOut,
    /// The server accepted a connection and closed it during its setup, so the request was not sent.
    #[error("{0}")]
    ClosedAtSetup(String),
    /// The gateway's own pool had no room, so the request was not sent.
    #[error("{0}")]
    PoolExhausted(&'static str),
    /// The gateway itself lacks something, such as a file descriptor. The server is not at fault.
    #[error("{0}")]
    Local(String),
    /// The deadline passed before the reply was complete.
    #[error("Timed out")]
    TimedOut,
    /// The connection closed before the reply was complete.
    #[error("Connection closed before the answer was complete")]
    Closed,
    /// The server said that it cannot serve now. Another server may be able to. `reply` has its
    /// words as they came, if they were the reply to the request itself.
    #[error("{message}")]
    Busy { message: String, reply: Bytes },
    /// The server wants the request in another form, which the next connection will use.
    #[error("The request was not acceptable")]
    Renegotiated,
    /// The server sent this line, which is not valid in its protocol.
    #[error("Unexpected reply \"{0}\"")]
    Protocol(String),
    /// The server answered with an error.
    #[error("{0}")]
    Rejected(String),
    /// The server answered with this HTTP status, which the request itself may have caused.
    #[error("{0}")]
    HttpStatus(String),
    /// The reply is longer than this limit.
    #[error("The answer is larger than max_answer ({0} bytes)")]
    TooLarge(usize),
    /// The reply is long, and the files in which such replies wait have reached this total size.
    #[error("Long answers that wait for their clients fill max_spool ({0} bytes)")]
    SpoolFull(usize),
}

impl UpstreamErrorKind {
    pub(super) const NO_FREE_CONNECTION: Self =
        Self::PoolExhausted("Timed out waiting for a free connection");

    /// Reports whether the gateway cut a reply off for its length. The server is not at fault, and
    /// another would do no better.
    pub(crate) fn is_over_size_limit(&self) -> bool {
        matches!(self, Self::TooLarge(_) | Self::SpoolFull(_))
    }

    /// Reports whether the gateway itself kept the request from being sent.
    pub(super) fn is_ours(&self) -> bool {
        matches!(self, Self::Local(_) | Self::PoolExhausted(_))
    }

    /// Reports whether the request is known not to have reached the server.
    pub(super) fn was_not_sent(&self) -> bool {
        self.is_ours()
            || matches!(self, Self::Connect(_) | Self::ConnectTimedOut | Self::ClosedAtSetup(_))
    }

    pub(crate) fn busy(message: String) -> Self {
        Self::Busy { message, reply: Bytes::new() }
    }

    /// Describes a failure to connect, without the operating system's error number.
    pub(crate) fn connect(error: &io::Error) -> Self {
        let text = error.to_string();
        let text = text.split(" (os error").next().unwrap_or(&text);
        match Errno::from_io_error(error) {
            Some(Errno::MFILE | Errno::NFILE | Errno::NOBUFS | Errno::NOMEM | Errno::ADDRINUSE) => {
                Self::Local(format!("The gateway cannot open a connection ({text})"))
            }
            _ => Self::Connect(text.to_owned()),
        }
    }
}

/// A failed request, with as much of its reply as arrived.
#[derive(Clone, Debug)]
pub(crate) struct UpstreamError {
    pub kind: UpstreamErrorKind,
    /// The start of the reply, which may hold whole records.
    pub partial_body: Body,
}

impl From<UpstreamErrorKind> for UpstreamError {
    fn from(kind: UpstreamErrorKind) -> Self {
        Self { kind, partial_body: Body::default() }
    }
}

impl UpstreamError {
    /// Returns the fault that tells a client about this error.
    pub(crate) fn to_fault(&self, upstream_id: &Arc<UpstreamId>) -> Fault {
        let fault_kind = match self.kind {
            UpstreamErrorKind::Connect(_)
            | UpstreamErrorKind::ConnectTimedOut
            | UpstreamErrorKind::ClosedAtSetup(_)
            | UpstreamErrorKind::PoolExhausted(_)
            | UpstreamErrorKind::Local(_)
            | UpstreamErrorKind::TimedOut
            | UpstreamErrorKind::Closed => FaultKind::Unavailable,
            UpstreamErrorKind::Busy { .. } | UpstreamErrorKind::SpoolFull(_) => FaultKind::Busy,
            UpstreamErrorKind::Renegotiated
            | UpstreamErrorKind::Protocol(_)
            | UpstreamErrorKind::Rejected(_)
            | UpstreamErrorKind::HttpStatus(_)
            | UpstreamErrorKind::TooLarge(_) => FaultKind::Error,
        };
        Fault::new(fault_kind, &self.kind.to_string(), upstream_id)
    }
}
