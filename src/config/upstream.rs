//! `[upstream.NAME]`

use std::sync::Arc;
use std::time::Duration;

use super::reader::{Item, Table, is_name};
use super::{
    Broker, CentroidRules, CentroidSource, DataFile, Mapping, Remote, broker, data_file, indexing,
    mapping, remote, route,
};
use crate::ir::text::one_line;
use crate::ir::{Origin, Pattern, Protocol, Relation};

const TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Upstream {
    pub name: String,
    pub description: String,
    /// For the whole answer, retries included.
    pub timeout: Duration,
    /// Every record has one of the values for each attribute.
    pub constraints: Vec<(String, Vec<Pattern>)>,
    pub map: Vec<(String, Mapping)>,
    /// Its URI as a CNRP dataset, if not its location.
    pub dataset: Option<String>,
    /// Another upstream is another dataset of the same server, so its name goes in its location.
    pub shares_server: bool,
    pub centroid: CentroidRules,
    pub repository: Repository,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Repository {
    Remote(Box<Remote>),
    File(DataFile),
    Broker(Box<Broker>),
}

impl Upstream {
    /// With every setting at its default.
    pub(crate) fn new(name: &str, repository: Repository) -> Self {
        let (name, description) = (name.to_owned(), name.to_owned());
        Self {
            name,
            description,
            timeout: TIMEOUT,
            constraints: Vec::new(),
            map: Vec::new(),
            dataset: None,
            shares_server: false,
            centroid: CentroidSource::None.into(),
            repository,
        }
    }

    pub(crate) fn holds_topics(&self) -> bool {
        match &self.repository {
            Repository::Remote(remote) => remote.protocol == Protocol::Smqp,
            other => matches!(other, Repository::Broker(_)),
        }
    }

    pub(super) fn lacks_account(&self) -> bool {
        match &self.repository {
            Repository::Remote(remote) => self.holds_topics() && remote.credentials.is_none(),
            other => matches!(other, Repository::Broker(broker) if broker.search_account.is_none()),
        }
    }

    pub(crate) fn origin(&self) -> Origin {
        let location = match &self.repository {
            Repository::Remote(remote) if self.shares_server => {
                remote.location().replacen("://", &format!("://{}@", self.name), 1)
            }
            Repository::Remote(remote) => remote.location(),
            Repository::File(_) => format!("file://{}:0", self.name),
            Repository::Broker(_) => format!("broker://{}:0", self.name),
        };
        Origin { location, description: self.description.clone() }
    }
}

/// The upstreams that other settings can name, before any has been read.
#[derive(Default)]
pub(crate) struct Names<'a> {
    pub all: Vec<&'a str>,
    /// Those that hold topics.
    pub hubs: Vec<&'a str>,
    /// Those of them that are remote.
    pub farms: Vec<&'a str>,
}

impl<'a> Names<'a> {
    pub(crate) fn of(declared: &[(&'a str, Item<'a>)]) -> Self {
        let mut names = Self::default();
        for (name, item) in declared {
            let is = |protocol| {
                item.peek("protocol").is_some_and(|own| own.eq_ignore_ascii_case(protocol))
            };
            names.all.push(name);
            names.hubs.extend((is("smqp") || is("broker")).then_some(name));
            names.farms.extend(is("smqp").then_some(name));
        }
        names
    }
}

#[derive(Clone, Copy)]
enum Kind {
    Remote(Protocol),
    File,
    Broker,
}

/// `relations` are those whose attributes the upstream may map.
pub(crate) fn read(
    name: &str,
    item: &Item<'_>,
    relations: &[Arc<Relation>],
    server_name: &str,
) -> Option<Upstream> {
    let mut table = item.table()?;
    if !is_name(name) {
        table.report(format!("`{name}` cannot be a name"), "use letters, digits, `.`, `_` and `-`");
    }
    let mut protocols =
        Protocol::ALL.map(|protocol| (protocol.name(), Kind::Remote(protocol))).to_vec();
    protocols.extend([("file", Kind::File), ("broker", Kind::Broker)]);
    let Some(protocol) = table.require("protocol", "\"ccso\"").and_then(|i| i.choice(&protocols))
    else {
        table.abandon();
        return None;
    };
    let mut attributes: Vec<&str> =
        relations.iter().flat_map(|r| r.declared().map(|attribute| r.name_of(attribute))).collect();
    attributes.sort_unstable();
    attributes.dedup();
    Some(Upstream {
        name: name.to_owned(),
        description: one_line(table.text("description").as_deref().unwrap_or(name)),
        timeout: table.duration("timeout", TIMEOUT),
        constraints: by_attribute(table.section("constraints"), &attributes, |item| {
            Some(route::patterns(item))
        }),
        map: by_attribute(table.section("map"), &attributes, mapping::read),
        dataset: table
            .get("dataset")
            .and_then(|item| item.parsed("a URI", |uri| uri.contains(':').then(|| uri.to_owned()))),
        shares_server: false,
        centroid: match protocol {
            Kind::Remote(protocol) => indexing::read_for_remote(&mut table, protocol),
            Kind::File => Some(indexing::read_for_file(&mut table)),
            Kind::Broker => None,
        }
        .unwrap_or(CentroidSource::None.into()),
        repository: match protocol {
            Kind::Remote(protocol) => {
                Repository::Remote(Box::new(remote::read(&mut table, protocol)))
            }
            Kind::File => Repository::File(data_file::read(&mut table)?),
            Kind::Broker => Repository::Broker(Box::new(broker::read(&mut table, server_name)?)),
        },
    })
}

pub(crate) fn mark_shared_servers(upstreams: &mut [Upstream]) {
    let places: Vec<_> =
        upstreams.iter().map(|own| (own.origin().location, own.dataset.clone())).collect();
    for (upstream, (location, dataset)) in upstreams.iter_mut().zip(&places) {
        upstream.shares_server =
            places.iter().any(|other| other.0 == *location && other.1 != *dataset);
    }
}

fn by_attribute<T>(
    table: Table<'_>,
    attributes: &[&str],
    read: impl Fn(&Item<'_>) -> Option<T>,
) -> Vec<(String, T)> {
    let mut found: Vec<(String, T)> = Vec::new();
    for (name, item) in table.entries() {
        item.resolve(name, "attribute", attributes);
        if found.iter().any(|(other, _)| other.eq_ignore_ascii_case(name)) {
            item.report(
                format!("`{name}` is given twice"),
                "letter case does not tell names apart",
            );
        }
        found.extend(read(&item).map(|value| (name.to_owned(), value)));
    }
    found
}
