//! The Common Name Resolution Protocol: draft-ietf-cnrp-06, published as RFC 3367.
//!
//! What is written follows the DTD. What is read may have the faults of the draft's own examples.

mod go;
mod markup;
mod request;
mod results;
mod tree;
mod writer;

pub(crate) use go::parse_go;
pub(crate) use request::{Property, Request};
pub(crate) use results::{Declaration, Descriptor, Results, Service, Status};
pub(crate) use writer::{ResultsWriter, ServiceDescription};

/// The draft's media type, then that of RFC 3367, then the old one for any XML.
pub(crate) const MEDIA_TYPES: [&str; 3] = ["application/xml", "application/cnrp+xml", "text/xml"];

/// A service property by which a service says how it matches, since CNRP leaves that open.
pub(crate) const MATCHING_PROPERTY: &str = "x-nomengate-matching";
/// Its value for: each word must match a word, in any case, and `*` is a wildcard within a word.
pub(crate) const WILDCARD_WORDS: &str = "wildcard-words";

/// The registered properties that describe a resource (appendix A.1).
const REGISTERED: [&str; 3] = ["language", "geography", "category"];

/// The name under which an attribute travels: prefixed `x-` unless registered (§9).
pub(crate) fn property_name(attribute: &str) -> String {
    let name = attribute.to_ascii_lowercase();
    if REGISTERED.contains(&name.as_str()) { name } else { ["x-", &name].concat() }
}

pub(crate) fn without_prefix(property: &str) -> &str {
    property.strip_prefix("x-").or_else(|| property.strip_prefix("X-")).unwrap_or(property)
}
