//! Where an upstream's centroid comes from, and what a WHOIS++ listener gives to pollers.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::Secret;
use super::reader::Table;
use crate::ir::{Protocol, Relation};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct CentroidRules {
    pub source: CentroidSource,
    pub max_age: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum CentroidSource {
    None,
    /// A data file's own records.
    Records,
    File(PathBuf),
    Poll {
        interval: Duration,
        password: Option<Secret>,
    },
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Indexing {
    /// Names of attributes.
    pub export: Vec<String>,
    /// Each poller's server handle and password.
    pub peers: Vec<(String, Secret)>,
}

impl From<CentroidSource> for CentroidRules {
    fn from(source: CentroidSource) -> Self {
        Self { source, max_age: Duration::from_secs(24 * 3600) }
    }
}

pub(crate) fn read_for_file(table: &mut Table<'_>) -> CentroidRules {
    if table.flag("centroid", true) { CentroidSource::Records } else { CentroidSource::None }.into()
}

pub(crate) fn read_for_remote(table: &mut Table<'_>, protocol: Protocol) -> Option<CentroidRules> {
    let mut table = (protocol != Protocol::Smqp).then(|| table.get("centroid"))??.table()?;
    let mut rules: CentroidRules = match (protocol == Protocol::Whois)
        .then(|| table.get("poll"))
        .flatten()
    {
        Some(item) => {
            let interval = item.duration().unwrap_or_default();
            CentroidRules {
                source: CentroidSource::Poll { interval, password: Secret::read(&mut table) },
                max_age: 3 * interval,
            }
        }
        None => CentroidSource::File(table.require("file", "\"campus.centroid\"")?.path()?).into(),
    };
    rules.max_age = table.duration("max_age", rules.max_age);
    Some(rules)
}

pub(crate) fn read_listener(table: &mut Table<'_>, relations: &[Arc<Relation>]) -> Indexing {
    let known: Vec<&str> = relations
        .iter()
        .flat_map(|own| own.declared().map(|attribute| own.name_of(attribute)))
        .collect();
    let export = table
        .list("export")
        .iter()
        .filter_map(|item| item.reference("attribute", &known))
        .map(|at| known[at].to_owned())
        .collect();
    let peers = table.section("peers").entries().into_iter().filter_map(|(handle, item)| {
        let password = Secret::read(&mut item.table()?);
        password.is_none().then(|| {
            item.report("a peer needs a password", "give `password_file` or `password_env`")
        });
        Some((handle.to_owned(), password?))
    });
    Indexing { export, peers: peers.collect() }
}
