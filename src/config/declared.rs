//! The names of the upstreams, collected before their tables are read.
//!
//! Listeners and routes name upstreams, but an upstream can only be read once the routes say
//! which relations it serves. This first pass reports no diagnostics.

use super::reader::Item;

/// The upstream names that listeners and routes may refer to.
#[derive(Default)]
pub(super) struct DeclaredUpstreams<'a> {
    pub all: Vec<&'a str>,
    /// The upstreams that hold topics: built-in brokers and remote SMQP servers.
    pub with_topics: Vec<&'a str>,
    /// The upstreams that are remote SMQP servers.
    pub remote_smqp: Vec<&'a str>,
    pub ccso: Vec<&'a str>,
}

impl<'a> DeclaredUpstreams<'a> {
    /// Sorts the entries of `[upstream]` by their `protocol` key.
    pub(super) fn new(entries: &[(&'a str, Item<'a>)]) -> Self {
        let mut declared = Self::default();
        for (name, item) in entries {
            declared.all.push(name);
            let protocol = item.peek("protocol").unwrap_or_default();
            if protocol.eq_ignore_ascii_case("smqp") {
                declared.with_topics.push(name);
                declared.remote_smqp.push(name);
            } else if protocol.eq_ignore_ascii_case("broker") {
                declared.with_topics.push(name);
            } else if protocol.eq_ignore_ascii_case("ccso") {
                declared.ccso.push(name);
            }
        }
        declared
    }
}
