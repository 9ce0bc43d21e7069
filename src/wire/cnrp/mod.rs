//! The Common Name Resolution Protocol: draft-ietf-cnrp-06, published as RFC 3367.
//!
//! What is written follows the DTD. What is read may have the faults of the draft's own examples.

mod go;
mod markup;
mod request;
mod results;
mod tree;
mod writer;

use std::borrow::Cow;

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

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

/// Holds the value of a relation's `uri` attribute where that is not the one URI that §2.3 requires.
pub(crate) const URI_PROPERTY: &str = "x-nomengate-uri";

/// The registered properties that describe a resource (appendix A.1).
pub(crate) const REGISTERED: [&str; 3] = ["language", "geography", "category"];

/// What goes before an attribute's name in lower case: `x-`, unless that is registered (§9).
pub(crate) fn prefix_of(name: &str) -> &'static str {
    if REGISTERED.contains(&name) { "" } else { "x-" }
}

/// The first line of a value as an absolute URI, if it has a scheme.
pub(crate) fn as_uri(value: &str) -> Option<Cow<'_, str>> {
    const ESCAPED: &AsciiSet = &CONTROLS
        .add(b' ')
        .add(b'"')
        .add(b'<')
        .add(b'>')
        .add(b'\\')
        .add(b'^')
        .add(b'`')
        .add(b'{')
        .add(b'|')
        .add(b'}');
    let line = value.lines().next()?;
    let (scheme, _) = line.split_once(':')?;
    let is_scheme = scheme.starts_with(|c: char| c.is_ascii_alphabetic())
        && scheme.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(&byte));
    is_scheme.then(|| utf8_percent_encode(line, ESCAPED).into())
}

pub(crate) fn without_prefix(property: &str) -> &str {
    property.strip_prefix("x-").or_else(|| property.strip_prefix("X-")).unwrap_or(property)
}
