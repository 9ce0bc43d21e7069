//! The errors that reject a WHOIS++ command or a CIP message, with their reply codes.

use crate::frontend::conn::{CloseReason, RateLimitedError};
use crate::wire::whois::SyntaxError;

/// Why a request is answered with a single error line and no results.
#[derive(Debug, thiserror::Error)]
pub(crate) enum RequestError {
    /// The request exceeds a rate limit.
    #[error(transparent)]
    RateLimited(RateLimitedError),
    /// A command, or the search in a poll, cannot be parsed.
    #[error("Syntax error: {0}")]
    Syntax(SyntaxError),
    /// The CIP message is of a kind that this server does not accept.
    #[error("Syntax error: only POLL and DATA-CHANGED are taken")]
    UnknownMessage,
    /// The CIP message lacks this header.
    #[error("Required attribute missing: {0}")]
    MissingHeader(&'static str),
    /// The scope of a QUERY poll is a system command.
    #[error("Syntax error: the Poll-scope is not a search")]
    ScopeNotSearch,
    /// The type or scope of a poll is not supported.
    #[error("Syntax error: a poll is a QUERY, or a CENTROID that is FULL or RELATIVE")]
    UnsupportedPoll,
    /// The poller must give a password, and gave none.
    #[error("Authentication needed")]
    AuthenticationNeeded,
    /// The poller's handle is unknown, or its password is wrong.
    #[error("Authentication failed")]
    AuthenticationFailed,
    /// A DATA-CHANGED message came from a server that this gateway does not poll.
    #[error("Authentication failed: that server is not polled from here")]
    NotPolled,
    /// The connection ended while a long reply was being sent.
    #[error(transparent)]
    Closed(#[from] CloseReason),
}

impl RequestError {
    /// Returns the WHOIS++ reply code.
    pub(crate) fn code(&self) -> u16 {
        match self {
            Self::AuthenticationNeeded => 430,
            Self::Syntax(_)
            | Self::UnknownMessage
            | Self::ScopeNotSearch
            | Self::UnsupportedPoll => 500,
            Self::MissingHeader(_) => 503,
            Self::RateLimited(_) | Self::Closed(_) => 505,
            Self::AuthenticationFailed | Self::NotPolled => 530,
        }
    }
}
