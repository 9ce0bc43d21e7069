//! Reads `[upstream.NAME]`: the keys that every upstream has, and the choice of its kind.

use std::sync::Arc;
use std::time::Duration;

use super::broker::{self, Broker};
use super::cip::{self, CentroidConfig, CentroidSource};
use super::data_file::{self, DataFile};
use super::health_query;
use super::mapping::{self, Mapping};
use super::reader::{Item, Table, is_name};
use super::relation;
use super::remote::{self, Remote};
use super::route::Route;
use crate::ir::text::one_line;
use crate::ir::{Pattern, Protocol, Relation, UpstreamId};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);

/// One data repository that routes can send queries or topics to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Upstream {
    pub name: String,
    /// The text that clients are shown in faults.
    pub description: String,
    /// The time allowed for the whole answer, retries included.
    pub timeout: Duration,
    /// Every record has one of the values for each of these attributes.
    pub constraints: Vec<(String, Vec<Pattern>)>,
    /// Where the value of each named attribute comes from.
    pub map: Vec<(String, Mapping)>,
    /// Its URI as a CNRP dataset. `None` means that its location is used.
    pub dataset: Option<String>,
    /// Whether another upstream is a different dataset of the same server. The location then
    /// includes this upstream's name, to tell the two apart.
    pub shares_server: bool,
    pub centroid: CentroidConfig,
    pub kind: UpstreamKind,
}

/// The kind of an upstream, with the keys that belong to that kind.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum UpstreamKind {
    /// Servers that are reached over the network.
    Remote(Box<Remote>),
    /// A local file that is held in memory.
    File(DataFile),
    /// The built-in SMQP broker.
    Broker(Box<Broker>),
}

impl Upstream {
    /// Returns an upstream with every other key at its default.
    pub(crate) fn new(name: &str, kind: UpstreamKind) -> Self {
        Self {
            name: name.to_owned(),
            description: name.to_owned(),
            timeout: DEFAULT_TIMEOUT,
            constraints: Vec::new(),
            map: Vec::new(),
            dataset: None,
            shares_server: false,
            centroid: CentroidSource::None.into(),
            kind,
        }
    }

    /// Returns whether it is a built-in broker or a remote SMQP server.
    pub(crate) fn holds_topics(&self) -> bool {
        match &self.kind {
            UpstreamKind::Remote(remote) => remote.protocol == Protocol::Smqp,
            UpstreamKind::File(_) => false,
            UpstreamKind::Broker(_) => true,
        }
    }

    /// Returns whether it holds topics but has no account to search them as.
    fn lacks_search_account(&self) -> bool {
        match &self.kind {
            UpstreamKind::Remote(remote) => self.holds_topics() && remote.credentials.is_none(),
            UpstreamKind::File(_) => false,
            UpstreamKind::Broker(broker) => broker.search_account.is_none(),
        }
    }

    /// Returns the location and description by which clients know this upstream.
    pub(crate) fn id(&self) -> UpstreamId {
        let location = match &self.kind {
            UpstreamKind::Remote(remote) if self.shares_server => {
                remote.location().replacen("://", &format!("://{}@", self.name), 1)
            }
            UpstreamKind::Remote(remote) => remote.location(),
            UpstreamKind::File(_) => format!("file://{}:0", self.name),
            UpstreamKind::Broker(_) => format!("broker://{}:0", self.name),
        };
        UpstreamId { location, description: self.description.clone() }
    }
}

/// The values of an upstream's `protocol` key.
#[derive(Clone, Copy)]
enum ProtocolChoice {
    Remote(Protocol),
    File,
    Broker,
}

/// Reads the entries of `[upstream]`.
///
/// An upstream may map the attributes of the relations that are routed to it, or of any relation
/// if none is.
pub(super) fn read_all(
    entries: &[(&str, Item<'_>)],
    relations: &[Arc<Relation>],
    routes: &[Route],
    server_name: &str,
) -> Vec<Upstream> {
    let mut upstreams = Vec::new();
    for (name, item) in entries {
        let routed: Vec<Arc<Relation>> = routes
            .iter()
            .filter(|route| route.to.iter().any(|upstream| upstream == name))
            .map(|route| Arc::clone(&route.relation))
            .collect();
        let mappable = if routed.is_empty() { relations } else { &routed };
        let Some(upstream) = read(name, item, mappable, server_name) else { continue };
        if !routed.is_empty() && upstream.lacks_search_account() {
            item.report("a search of this upstream's topics needs an account", "set `account`");
        }
        upstreams.push(upstream);
    }
    mark_shared_servers(&mut upstreams);
    upstreams
}

/// Reads one upstream, which may map the attributes of `relations`.
fn read(
    name: &str,
    item: &Item<'_>,
    relations: &[Arc<Relation>],
    server_name: &str,
) -> Option<Upstream> {
    let mut table = item.table()?;
    if !is_name(name) {
        table.report(format!("`{name}` cannot be a name"), "use letters, digits, `.`, `_` and `-`");
    }
    let Some(choice) = read_protocol(&mut table) else {
        table.ignore_remaining_keys();
        return None;
    };
    let mut attributes = relation::attribute_names(relations);
    attributes.sort_unstable();
    attributes.dedup();

    let description = one_line(table.text("description").as_deref().unwrap_or(name));
    let timeout = table.duration("timeout", DEFAULT_TIMEOUT);
    let constraints =
        read_by_attribute(table.section("constraints"), &attributes, |item| Some(item.patterns()));
    let map = read_by_attribute(table.section("map"), &attributes, mapping::read);
    let dataset =
        table.get("dataset").and_then(|item| item.text_matching("a URI", |uri| uri.contains(':')));
    let centroid = match choice {
        ProtocolChoice::Remote(protocol) => cip::read_for_remote(&mut table, protocol),
        ProtocolChoice::File => Some(cip::read_for_file(&mut table)),
        ProtocolChoice::Broker => None,
    };
    let kind = match choice {
        ProtocolChoice::Remote(protocol) => {
            let remote = remote::read(&mut table, protocol);
            if let Some(condition) = &remote.cluster.health_query
                && let Some(item) = table.get("health")
            {
                health_query::validate(&item, condition, relations);
            }
            if remote.cluster.try_timeout.is_some_and(|try_timeout| try_timeout >= timeout)
                && let Some(item) = table.get("try_timeout")
            {
                item.report(
                    "`try_timeout` leaves no time for another server",
                    "make it shorter than `timeout`",
                );
            }
            UpstreamKind::Remote(Box::new(remote))
        }
        ProtocolChoice::File => UpstreamKind::File(data_file::read(&mut table)?),
        ProtocolChoice::Broker => {
            UpstreamKind::Broker(Box::new(broker::read(&mut table, server_name)?))
        }
    };
    Some(Upstream {
        name: name.to_owned(),
        description,
        timeout,
        constraints,
        map,
        dataset: dataset.map(str::to_owned),
        shares_server: false,
        centroid: centroid.unwrap_or(CentroidSource::None.into()),
        kind,
    })
}

fn read_protocol(table: &mut Table<'_>) -> Option<ProtocolChoice> {
    let mut choices = Protocol::OF_UPSTREAMS
        .map(|protocol| (protocol.name(), ProtocolChoice::Remote(protocol)))
        .to_vec();
    choices.push(("file", ProtocolChoice::File));
    choices.push(("broker", ProtocolChoice::Broker));
    table.require("protocol", "\"ccso\"")?.choice(&choices)
}

/// Sets [`Upstream::shares_server`] wherever two upstreams have one location but two datasets.
fn mark_shared_servers(upstreams: &mut [Upstream]) {
    let datasets: Vec<(String, Option<String>)> = upstreams
        .iter()
        .map(|upstream| (upstream.id().location, upstream.dataset.clone()))
        .collect();
    for (upstream, (location, dataset)) in upstreams.iter_mut().zip(&datasets) {
        upstream.shares_server = datasets.iter().any(|(other_location, other_dataset)| {
            other_location == location && other_dataset != dataset
        });
    }
}

/// Reads a table whose keys must be among `attributes`, each at most once.
fn read_by_attribute<T>(
    table: Table<'_>,
    attributes: &[&str],
    read_value: impl Fn(&Item<'_>) -> Option<T>,
) -> Vec<(String, T)> {
    let mut values: Vec<(String, T)> = Vec::new();
    for (name, item) in table.entries() {
        // Only the diagnostic for an unknown attribute is wanted here.
        item.resolve(name, "attribute", attributes);
        if values.iter().any(|(previous, _)| previous.eq_ignore_ascii_case(name)) {
            item.report(
                format!("`{name}` is given twice"),
                "letter case does not tell names apart",
            );
        }
        if let Some(value) = read_value(&item) {
            values.push((name.to_owned(), value));
        }
    }
    values
}
