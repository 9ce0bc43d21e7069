//! The path of a query through gateways, by which each can tell that it has seen the query before.
//!
//! No protocol has a place for this, so it is sent only to peers that are gateways too.

use crate::ir::Path;

/// More than any gateway accepts, so that cutting a path short cannot hide a loop.
const MOST_READ: usize = 32;

/// How a gateway makes itself known in its reply to CCSO's `fields`.
pub(crate) const GATEWAY_MARK: &str = "(nomengate)";
/// The name of the SNQP command, CCSO `id` argument and HTTP header that carry the path.
pub(crate) const PATH_NAME: &str = "nomengate-via";

pub(crate) fn write_path(path: &Path) -> String {
    path.iter().map(|hop| format!("{hop:x}")).collect::<Vec<_>>().join(",")
}

pub(crate) fn read_path(text: &str) -> Path {
    text.split(',')
        .take(MOST_READ)
        .filter_map(|hop| u64::from_str_radix(hop.trim(), 16).ok())
        .collect()
}
