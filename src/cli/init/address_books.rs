//! Finds out what an LDAP listener must declare so that address books work in front of a server.

use std::sync::Arc;

use tokio::time::Instant;
use toml::Value;

use super::RELATION;
use crate::backend::{self, UpstreamMapping};
use crate::config;
use crate::ir::{Attribute, Comparison, Pattern, Protocol, Query, Relation};
use crate::upstream::{Cache, Cluster};
use crate::wire::ldap::default_names;

/// What a server with a word index cannot search for.
#[derive(Default)]
pub(super) struct IndexLimits {
    /// It finds the start of a word in a name, but not text within a word.
    pub needs_word_prefix: bool,
    /// The LDAP names of the fields in which it cannot find even that.
    pub unindexed: Vec<&'static str>,
}

/// Plans searches at the server, without running them.
pub(super) async fn find_limits(
    upstream: &config::Upstream,
    remote: &config::Remote,
    cluster: Arc<Cluster>,
    fields: &[String],
    deadline: Instant,
) -> IndexLimits {
    let relation = Arc::new(Relation::new(RELATION.to_owned(), fields.to_vec()));
    let Some(name) = relation.find("name") else { return IndexLimits::default() };
    let mapping = Arc::new(UpstreamMapping::new(upstream, &relation));
    let backend = backend::remote(remote, cluster, mapping, &Arc::new(Cache::new(0)));
    let can_find = async |attribute: Attribute, glob: &str| {
        let predicate = relation.compare(attribute, Comparison::Words, Pattern::from_glob(glob));
        let query = Query::new(&relation, predicate, Protocol::Http);
        backend.explain(&query, &query.predicate, deadline).await.is_ok()
    };
    if can_find(name, "*abc*").await || !can_find(name, "abc*").await {
        return IndexLimits::default();
    }
    let mut unindexed = Vec::new();
    for attribute in relation.declared() {
        if !can_find(attribute, "abc*").await {
            unindexed.extend(default_names(&relation, attribute));
        }
    }
    IndexLimits { needs_word_prefix: true, unindexed }
}

/// Writes the keys of the LDAP listener that follow its `base`.
pub(super) fn listener_keys(attributes: &[String], limits: &[&IndexLimits]) -> String {
    let relation = Relation::new(RELATION.to_owned(), attributes.to_vec());
    let ldap_names: Vec<&str> =
        relation.declared().flat_map(|attribute| default_names(&relation, attribute)).collect();
    let mut keys = String::new();
    if limits.iter().any(|limits| limits.needs_word_prefix) {
        keys += "# *x* finds the words that start with x, which is what the index can do. Smith-Jones is one word.\n";
        keys += "substring = \"word-prefix\"\n";
    }
    let mut unindexed: Vec<&str> =
        limits.iter().flat_map(|limits| limits.unindexed.clone()).collect();
    unindexed.retain(|name| ldap_names.contains(name));
    unindexed.sort_unstable();
    unindexed.dedup();
    if !unindexed.is_empty() {
        keys += "# These have no index. An address book's search for a name leaves them out, and so does not fail.\n";
        keys += &format!("skip_in_or = {}\n", Value::from(unindexed));
    }
    if let Some(name) = relation.find("name")
        && !ldap_names.contains(&"sn")
        && !ldap_names.contains(&"givenName")
    {
        let name = relation.name_of(name);
        keys +=
            "# No field has a part of the name, so a search for a part tries each of its words.\n";
        keys += &format!(
            "map.sn = {{ words_of = \"{name}\" }}\nmap.givenName = {{ words_of = \"{name}\" }}\n"
        );
    }
    keys
}
