//! The keys for the Common Indexing Protocol (CIP): where an upstream's centroid comes from, and
//! what a WHOIS++ listener gives to the servers that poll it.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::reader::Table;
use super::relation;
use super::secret::Secret;
use crate::ir::{Protocol, Relation};

/// An upstream's `centroid` key. A centroid lists the words that the upstream's records have.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct CentroidConfig {
    pub source: CentroidSource,
    /// A centroid older than this is no longer used to skip the upstream.
    pub max_age: Duration,
}

/// Where an upstream's centroid comes from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum CentroidSource {
    /// The upstream has no centroid.
    None,
    /// The upstream is a data file, and the centroid is built from its records.
    Records,
    /// The centroid is read from this file.
    File(PathBuf),
    /// The upstream is a WHOIS++ server, and is polled for its centroid.
    Poll { interval: Duration, password: Option<Secret> },
}

/// What a WHOIS++ listener exports as a centroid, and to whom.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct CipConfig {
    /// The names of the attributes whose words are exported.
    pub export: Vec<String>,
    /// Each poller's server handle and password.
    pub peers: Vec<(String, Secret)>,
}

impl From<CentroidSource> for CentroidConfig {
    fn from(source: CentroidSource) -> Self {
        Self { source, max_age: Duration::from_secs(24 * 3600) }
    }
}

/// Reads `centroid` for a data file, where it is a flag.
pub(super) fn read_for_file(table: &mut Table<'_>) -> CentroidConfig {
    let enabled = table.flag("centroid", true);
    CentroidConfig::from(if enabled { CentroidSource::Records } else { CentroidSource::None })
}

/// Reads `centroid` for a remote upstream, where it is a table.
pub(super) fn read_for_remote(table: &mut Table<'_>, protocol: Protocol) -> Option<CentroidConfig> {
    if protocol == Protocol::Smqp {
        return None;
    }
    let mut table = table.get("centroid")?.table()?;
    let mut config = if protocol == Protocol::Whois
        && let Some(poll) = table.get("poll")
    {
        let interval = poll.duration().unwrap_or_default();
        let source = CentroidSource::Poll { interval, password: Secret::read(&mut table) };
        CentroidConfig { source, max_age: 3 * interval }
    } else {
        let path = table.require("file", "\"campus.centroid\"")?.path()?;
        CentroidConfig::from(CentroidSource::File(path))
    };
    config.max_age = table.duration("max_age", config.max_age);
    Some(config)
}

/// Reads `export` and `peers` from the table of a WHOIS++ listener.
pub(super) fn read_listener(table: &mut Table<'_>, relations: &[Arc<Relation>]) -> CipConfig {
    let attributes = relation::attribute_names(relations);
    let export = table
        .list("export")
        .iter()
        .filter_map(|item| item.reference("attribute", &attributes))
        .collect();
    let mut peers = Vec::new();
    for (handle, item) in table.section("peers").entries() {
        let Some(mut peer_table) = item.table() else { continue };
        let password = Secret::read(&mut peer_table);
        // Unknown keys are reported first, since a misspelled one would explain what is missing.
        drop(peer_table);
        match password {
            Some(password) => peers.push((handle.to_owned(), password)),
            None => {
                item.report("a peer needs a password", "give `password_file` or `password_env`")
            }
        }
    }
    CipConfig { export, peers }
}
