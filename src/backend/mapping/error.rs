//! The reasons why an upstream cannot be asked a query.

use super::schema::broken_mapping;

/// One query may take this many requests to one upstream.
pub(super) const MAX_REQUESTS: usize = 16;

/// No request is sure to find every match. The client gets this text in a fault.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum UnsupportedError {
    /// The operator mapped an attribute to a field that the upstream does not have.
    #[error("{}", broken_mapping(.attribute, .field))]
    BrokenMapping { attribute: String, field: String },
    /// The gateway cannot read the attribute, and the upstream cannot test this term on it.
    #[error("{attribute} is hidden and cannot be searched in this way")]
    Hidden { attribute: String },
    /// The query's alternatives do not fit in the allowed number of requests.
    #[error("The query would take more than {MAX_REQUESTS} requests")]
    TooManyRequests,
    /// A residual condition would have to be tested here, but the server's rules are its own.
    #[error("Only the server can judge this")]
    ServerMustDecide,
    /// None of the conditions can be written in the upstream's protocol.
    #[error("The query has no condition that can be sent")]
    NoCondition,
    /// A CCSO server needs a word that it can look up in the index of one of these fields.
    #[error(
        "A word of two or more characters, not starting with *, is needed in one of: {}",
        .indexed_fields.join(", ")
    )]
    NoIndexKey { indexed_fields: Vec<String> },
    /// A CCSO server was asked, but its index may lack the only words that could be looked up.
    #[error(
        "The server's index may miss some matches; add a whole word, or one that starts with two \
         ASCII characters"
    )]
    UnsureIndexKey,
    /// An LDAP server hides its schema, so a misspelt mapping looks like an attribute nobody has.
    #[error("No entry has {field}, and the schema is hidden; check its spelling in the mapping")]
    UnconfirmedField { field: String },
    /// A CNRP service needs an id, or as much of a name as `needed` says.
    #[error("{needed}, or an id, is needed")]
    NoName { needed: &'static str },
    /// A CNRP service declares that every query must have this property.
    #[error("A whole value of {property} is needed")]
    NoProperty { property: String },
}
