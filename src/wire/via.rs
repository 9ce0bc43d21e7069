//! The wire form of a query's Via chain, by which a gateway can tell that it has seen the query
//! before.
//!
//! No protocol has a place for the chain, so it is sent only to upstreams that are gateways too.

use crate::ir::Via;

/// A parsed chain is truncated to this many hops. No gateway accepts that many, so truncation
/// cannot hide a loop.
const MAX_PARSED_HOPS: usize = 32;

/// A gateway identifies itself by putting this text in its reply to CCSO's `fields` command.
pub(crate) const GATEWAY_MARKER: &str = "(nomengate)";
/// The SNQP command, CCSO `id` argument and HTTP header that carry the chain all have this name.
pub(crate) const VIA_NAME: &str = "nomengate-via";

/// Formats the chain as hexadecimal ids separated by commas.
pub(crate) fn format_via(via: &Via) -> String {
    via.iter().map(|hop| format!("{hop:x}")).collect::<Vec<_>>().join(",")
}

/// Parses a chain, skipping any hop that is not a hexadecimal id.
pub(crate) fn parse_via(text: &str) -> Via {
    text.split(',')
        .take(MAX_PARSED_HOPS)
        .filter_map(|hop| u64::from_str_radix(hop.trim(), 16).ok())
        .collect()
}
