//! `[upstream.NAME]`

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use encoding_rs::Encoding;
use ipnet::IpNet;

use super::reader::{Item, Table, is_name};
use super::{Broker, Credentials, broker};
use super::{CentroidRules, CentroidSource, Ldap, indexing, ldap};
use super::{Cluster, Mapping, cluster, mapping, route};
use crate::ir::text::one_line;
use crate::ir::{Origin, Pattern, Protocol, Relation};
use crate::wire::Charset;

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

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Remote {
    pub protocol: Protocol,
    pub cluster: Cluster,
    pub schema_ttl: Duration,
    pub cache: Option<Caching>,
    pub referrals: Referrals,
    /// CCSO: for each step of a login, and each write.
    pub write_timeout: Duration,
    pub charset: Charset,
    /// CCSO: pass on the fields that the server shows only to local hosts.
    pub local_fields: bool,
    /// SNQP and WHOIS++: the server's name for the relation, where it differs from ours.
    pub relation: Option<String>,
    /// CNRP: `None` leaves it to what the service says of itself.
    pub matching: Option<NameMatching>,
    /// CNRP: every id is one word, and in lower case unless the service ignores case.
    pub plain_ids: bool,
    /// WHOIS++: a blank follows every comma, semicolon and colon that parts words.
    pub plain_words: bool,
    pub ldap: Ldap,
    /// SMQP: the account that its topics are searched as.
    pub credentials: Option<Credentials>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Caching {
    pub ttl: Duration,
    /// How long after that a reply may stand in for an upstream that is down.
    pub stale: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Referrals {
    /// Otherwise they are handed to the client.
    pub chase: bool,
    /// Where they may lead, besides the configured servers.
    pub allow: Vec<IpNet>,
    pub max_hops: usize,
}

/// What a CNRP service is sure to find for a common name, which the protocol leaves open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NameMatching {
    /// Names equal to it.
    Exact,
    /// Names that contain it.
    Substring,
    /// Names that have all its words.
    Words,
    /// As `Words`, with `*` as a wildcard, and the same for properties.
    WildcardWords,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct DataFile {
    pub path: PathBuf,
    /// `None` goes by the file's name and first character.
    pub format: Option<FileFormat>,
    pub encoding: Option<&'static Encoding>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FileFormat {
    Csv,
    /// One document, or one on each line.
    Json,
    Ldif,
}

impl Remote {
    pub(crate) fn template<'a>(&'a self, relation: &'a Relation) -> &'a str {
        self.relation.as_ref().unwrap_or(&relation.name)
    }

    pub(crate) fn location(&self) -> String {
        let first = self.cluster.servers.first().map(|server| server.address.to_string());
        format!("{}://{}", self.protocol, first.unwrap_or_default())
    }

    /// With every setting at its default.
    pub(crate) fn new(protocol: Protocol, cluster: Cluster) -> Self {
        Self {
            protocol,
            cluster,
            schema_ttl: Duration::from_secs(300),
            cache: None,
            referrals: Referrals { chase: true, allow: Vec::new(), max_hops: 4 },
            write_timeout: Duration::from_secs(30),
            charset: Charset::Auto,
            local_fields: false,
            relation: None,
            matching: None,
            plain_ids: false,
            plain_words: false,
            ldap: Ldap::default(),
            credentials: None,
        }
    }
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
                Repository::Remote(Box::new(read_remote(&mut table, protocol)))
            }
            Kind::File => Repository::File(read_file(&mut table)?),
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

fn read_remote(table: &mut Table<'_>, protocol: Protocol) -> Remote {
    let mut remote = Remote::new(protocol, cluster::read(table, protocol));
    if protocol != Protocol::Smqp {
        remote.schema_ttl = table.duration("schema_ttl", remote.schema_ttl);
        remote.cache = table.get("cache").and_then(|item| {
            let mut table = item.table()?;
            let stale = table.duration("stale", Duration::ZERO);
            Some(Caching { ttl: table.require("ttl", "\"60s\"")?.duration()?, stale })
        });
    }
    if matches!(protocol, Protocol::Snqp | Protocol::Ccso | Protocol::Whois) {
        remote.charset = table.choice("charset", Charset::SERVER_NAMES).unwrap_or_default();
    }
    match protocol {
        Protocol::Ccso => {
            remote.local_fields = table.flag("local_fields", false);
            remote.write_timeout = table.duration("write_timeout", remote.write_timeout);
            remote.cluster.max_pinned =
                table.count("max_logins", 0..=100_000, remote.cluster.max_pinned);
        }
        Protocol::Whois => {
            remote.relation = table.get("template").and_then(|i| i.name()).map(Into::into);
            remote.referrals = read_referrals(table.section("referrals"), &remote.referrals, true);
            remote.plain_words = table.flag("plain_words", false);
        }
        Protocol::Ldap => {
            remote.ldap = ldap::read(table);
            remote.referrals = read_referrals(table.section("referrals"), &remote.referrals, true);
            if remote.ldap.starttls && remote.cluster.servers.iter().any(|own| own.address.tls) {
                table.report(
                    "`starttls` is for ldap:// servers",
                    "ldaps:// uses TLS from the start",
                );
            }
            remote.cluster.tls = remote.cluster.tls.or(remote.ldap.starttls.then(Default::default));
        }
        Protocol::Smqp => {
            remote.referrals = read_referrals(table.section("referrals"), &remote.referrals, false);
            remote.credentials = broker::read_credentials(table, "account");
        }
        Protocol::Snqp => {
            remote.relation = table.get("relation").and_then(|i| i.name()).map(Into::into)
        }
        Protocol::Cnrp => {
            let choices = [
                ("exact", NameMatching::Exact),
                ("substring", NameMatching::Substring),
                ("words", NameMatching::Words),
                ("wildcard-words", NameMatching::WildcardWords),
            ];
            remote.matching = table.choice("matching", &choices);
            remote.referrals = read_referrals(table.section("referrals"), &remote.referrals, true);
            remote.plain_ids = table.flag("plain_ids", false);
        }
    }
    remote
}

fn read_referrals(mut table: Table<'_>, default: &Referrals, may_pass: bool) -> Referrals {
    Referrals {
        chase: may_pass
            .then(|| table.choice("mode", &[("chase", true), ("pass", false)]))
            .flatten()
            .unwrap_or(default.chase),
        allow: table.networks("allow"),
        max_hops: table.count("max_hops", 0..=16, default.max_hops),
    }
}

fn read_file(table: &mut Table<'_>) -> Option<DataFile> {
    let formats = [
        ("csv", FileFormat::Csv),
        ("json", FileFormat::Json),
        ("jsonl", FileFormat::Json),
        ("ldif", FileFormat::Ldif),
    ];
    let format = table.choice("format", &formats);
    let encoding = table.get("encoding").and_then(|item| {
        item.parsed("an encoding such as \"utf-8\" or \"windows-1252\"", |label| {
            Encoding::for_label_no_replacement(label.as_bytes())
        })
    });
    Some(DataFile { path: table.require("path", "\"people.csv\"")?.path()?, format, encoding })
}
