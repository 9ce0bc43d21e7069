//! The codec of the Common Name Resolution Protocol: draft-ietf-cnrp-06, published as RFC 3367.
//!
//! The writers follow the DTD. The parsers are lenient, and accept the mistakes in the draft's own
//! examples.

mod error;
mod go;
mod request;
mod results;
mod uri;
mod writer;
mod xml_reader;
mod xml_writer;

pub(crate) use error::XmlError;
pub(crate) use go::parse_go_uri;
pub(crate) use request::{Property, Request};
pub(crate) use results::{PropertyDeclaration, ResourceDescriptor, Results, Service, Status};
pub(crate) use uri::as_uri;
pub(crate) use writer::{ResultsWriter, ServiceDescription};

/// These are the draft's media type, that of RFC 3367, and the old one for any XML, in that order.
pub(crate) const MEDIA_TYPES: [&str; 3] = ["application/xml", "application/cnrp+xml", "text/xml"];

/// A service uses this property to say how it matches names, because CNRP leaves that open.
pub(crate) const MATCHING_PROPERTY: &str = "x-nomengate-matching";
/// This value of [`MATCHING_PROPERTY`] means that each word must match a word, in any case, and
/// that `*` is a wildcard within a word.
pub(crate) const WILDCARD_WORDS: &str = "wildcard-words";

/// These properties hold the values that `commonname`, `id` and `resourceuri` cannot: several of
/// them, or one that is not the URI that §2.3 requires.
pub(crate) const CORE_PROPERTIES: [&str; 3] =
    ["x-nomengate-commonname", "x-nomengate-id", "x-nomengate-uri"];

/// These are the registered properties that describe a resource (appendix A.1).
pub(crate) const REGISTERED_PROPERTIES: [&str; 3] = ["language", "geography", "category"];

/// Returns the prefix that turns an attribute's lower-case name into a property name. It is `x-`
/// unless the name is registered (§9).
pub(crate) fn property_prefix(name: &str) -> &'static str {
    if REGISTERED_PROPERTIES.contains(&name) { "" } else { "x-" }
}

/// Removes the `x-` prefix, in either case, from a property name.
pub(crate) fn strip_property_prefix(property: &str) -> &str {
    property.strip_prefix("x-").or_else(|| property.strip_prefix("X-")).unwrap_or(property)
}
