//! The errors and warnings about a request, each of which is sent as a CNRP `<status>` element.

use super::query::{MAX_PROPERTIES, MAX_TEXT_BYTES};
use crate::router::TooManyRecordsError;
use crate::wire::cnrp::XmlError;

/// Why a request gets no results.
#[derive(Debug, thiserror::Error)]
pub(crate) enum RequestError {
    /// The listener is not configured with a relation.
    #[error("No relation")]
    NoRelation,
    /// The document cannot be read as a CNRP request.
    #[error("Unreadable request: {0}")]
    Unreadable(XmlError),
    /// The query is by id, and the relation has no key.
    #[error("The resources of this service have no ids")]
    NoIds,
    /// The common name has nothing to search for.
    #[error("The common name has no word in it")]
    EmptyName,
    /// The query has too many properties, or too much text.
    #[error(
        "A query can have at most {MAX_PROPERTIES} properties and {MAX_TEXT_BYTES} bytes of text"
    )]
    TooLarge,
    /// More records match than the listener's `max_records`.
    #[error("{0}; ask for a range")]
    TooManyRecords(TooManyRecordsError),
}

impl RequestError {
    /// Returns the CNRP status code.
    pub(crate) fn code(&self) -> &'static str {
        match self {
            Self::Unreadable(_) | Self::EmptyName => "4.1.0",
            Self::TooLarge | Self::TooManyRecords(_) => "4.2.0",
            Self::NoIds => "5.1.0",
            Self::NoRelation => "5.2.0",
        }
    }

    /// Returns whether the error counts as an invalid request in the listener's metrics.
    pub(crate) fn is_invalid_request(&self) -> bool {
        matches!(self, Self::Unreadable(_) | Self::EmptyName)
    }
}

/// A part of a request that is ignored while the rest is answered.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Warning<'a> {
    /// A property is unknown, or its value cannot be used.
    #[error("The property '{name}' was ignored: {reason}")]
    IgnoredProperty { name: &'a str, reason: &'static str },
    /// The document is readable, but not valid.
    #[error("The query does not follow the DTD; what does not fit was ignored")]
    InvalidDocument,
    /// A `dataseturi` property names none of the upstreams that the client can reach.
    #[error("The dataset {0} is not served here")]
    UnknownDataset(&'a str),
}

impl Warning<'_> {
    /// Returns the CNRP status code.
    pub(crate) fn code(&self) -> &'static str {
        match self {
            Self::IgnoredProperty { .. } => "3.1.1",
            Self::InvalidDocument => "3.1.2",
            Self::UnknownDataset(_) => "3.1.5",
        }
    }
}
