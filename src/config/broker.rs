//! The keys of a `broker` upstream: its store, accounts, links to other brokers, and quotas.

use std::path::PathBuf;
use std::time::Duration;

use argon2::password_hash::phc::PasswordHash;

use super::cluster::{self, Cluster};
use super::reader::{Item, Table};
use super::secret::{Credentials, read_credentials};
use super::tls::{self, ClientTls};
use crate::ir::{Protocol, Topic};

/// The configuration of one built-in SMQP broker.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Broker {
    pub store: Store,
    /// The broker's name in message ids and to linked brokers.
    pub domain: String,
    pub accounts: Vec<Account>,
    /// These topics are created if they do not exist.
    pub topics: Vec<Topic>,
    pub links: Vec<BrokerLink>,
    /// The account that directory queries search its topics as.
    pub search_account: Option<String>,
    pub message_timeout: Duration,
    pub trash_timeout: Duration,
    pub retry: Duration,
    pub max_retries: usize,
    pub duplicate_window: Duration,
    pub quotas: Quotas,
}

/// Where a broker keeps its topics and messages.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Store {
    /// A database file at this path.
    Embedded(PathBuf),
    /// A stream on NATS JetStream servers.
    JetStream(Box<JetStream>),
}

/// How to reach the NATS servers of a JetStream store, and which stream to use.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct JetStream {
    pub servers: Vec<String>,
    pub stream: String,
    pub replicas: usize,
    /// Whether a gateway that starts may create the stream.
    pub may_create: bool,
    pub user: Option<Credentials>,
    pub credentials_file: Option<PathBuf>,
    pub tls: Option<ClientTls>,
}

/// The upper limits on what a broker stores. Sizes are in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Quotas {
    pub message_size: usize,
    pub bytes: usize,
    pub topic_messages: usize,
    pub topic_bytes: usize,
    pub topics: usize,
    /// This limit applies to each account.
    pub subscriptions: usize,
}

/// An account that can log in to a broker, and what it may do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Account {
    /// The name, in lower case.
    pub name: String,
    pub password_hash: String,
    pub publish: AccessList,
    pub subscribe: AccessList,
    pub manage: AccessList,
    pub may_reply: bool,
    pub may_forward: bool,
    /// Whether the account is another broker, which is trusted to state a message's origin.
    pub is_peer: bool,
}

/// A list of topics, each granted (`true`) or denied. A topic that is not listed inherits from its
/// nearest listed ancestor.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct AccessList(Vec<(Topic, bool)>);

impl AccessList {
    /// Returns whether the topic is granted. Of two equally near rules, a denial wins.
    pub(crate) fn allows(&self, topic: &Topic) -> bool {
        let nearest = self
            .0
            .iter()
            .filter(|(listed, _)| listed.is_prefix_of(topic))
            .max_by_key(|(listed, granted)| (listed.names.len(), !granted));
        nearest.is_some_and(|(_, granted)| *granted)
    }

    /// Returns whether the topic, or any topic below it, is granted.
    pub(crate) fn allows_at_or_below(&self, topic: &Topic) -> bool {
        self.allows(topic)
            || self.0.iter().any(|(listed, granted)| *granted && topic.is_prefix_of(listed))
    }
}

/// Another broker, to which messages with a `Depth` are forwarded.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct BrokerLink {
    pub name: String,
    pub cluster: Cluster,
    pub credentials: Credentials,
    pub topics: AccessList,
}

fn read_access_list(table: &mut Table<'_>, key: &'static str) -> AccessList {
    AccessList(table.list(key).iter().filter_map(read_access_rule).collect())
}

/// Reads a topic, and whether it is granted. A leading `!` denies it.
fn read_access_rule(item: &Item<'_>) -> Option<(Topic, bool)> {
    let expected = "a topic such as \"/stocks/*\", or \"!/stocks/secret\" to deny one";
    item.parse_with(expected, |text| match text.strip_prefix('!') {
        Some(denied) => Some((Topic::parse(denied).ok()?, false)),
        None => Some((Topic::parse(text).ok()?, true)),
    })
}

pub(super) fn read_password_hash(item: &Item<'_>) -> Option<String> {
    if let Some(text) = item.raw_text()
        && text.starts_with("$argon2")
        && PasswordHash::new(text).is_ok_and(|parsed| parsed.hash.is_some())
    {
        return Some(text.to_owned());
    }
    // The message does not quote the value, since it may be the password itself.
    item.report("`password_hash` is not an argon2 hash", "make one with: nomengate hash-password");
    None
}

fn read_account(name: &str, item: &Item<'_>) -> Option<Account> {
    let mut table = item.table()?;
    let is_topic_name = Topic::parse(&format!("/{name}"))
        .is_ok_and(|topic| topic.names.len() == 1 && !topic.wildcard);
    if !is_topic_name {
        table.report(
            format!("`{name}` cannot be an account"),
            "use up to 32 letters, digits, `_`, `-` and `.`",
        );
    }
    let password_hash = table
        .require("password_hash", "\"$argon2id$...\"")
        .and_then(|item| read_password_hash(&item));
    Some(Account {
        name: name.to_lowercase(),
        publish: read_access_list(&mut table, "publish"),
        subscribe: read_access_list(&mut table, "subscribe"),
        manage: read_access_list(&mut table, "manage"),
        may_reply: table.flag("reply", true),
        may_forward: table.flag("forward", true),
        is_peer: table.flag("peer", false),
        password_hash: password_hash?,
    })
}

fn read_link(name: &str, item: &Item<'_>) -> Option<BrokerLink> {
    let mut table = item.table()?;
    let cluster = cluster::read(&mut table, Protocol::Smqp);
    let mut topics = read_access_list(&mut table, "topics");
    if topics.0.is_empty() {
        topics.0.push((Topic::ALL, true));
    }
    // `read_credentials` alone would accept a link with neither an account nor a password.
    table.require("account", "\"gateway\"");
    Some(BrokerLink {
        name: name.to_owned(),
        cluster,
        credentials: read_credentials(&mut table, "account")?,
        topics,
    })
}

fn read_nats_url(item: &Item<'_>) -> Option<String> {
    let expected = "a URL such as \"nats://127.0.0.1:4222\", with no password";
    item.parse_address(expected, |url| {
        let is_valid = (url.starts_with("nats://") || url.starts_with("tls://"))
            && !url.contains('@')
            && url.parse::<async_nats::ServerAddr>().is_ok();
        is_valid.then(|| url.to_owned())
    })
}

fn read_jetstream(servers: &Item<'_>, table: &mut Table<'_>) -> JetStream {
    let stream = table.get("stream").and_then(|item| {
        item.or_report(item.name().filter(|name| !name.contains('.')), "a name with no period")
    });
    JetStream {
        servers: servers.non_empty_list().iter().filter_map(read_nats_url).collect(),
        stream: stream.unwrap_or("nomengate").to_owned(),
        replicas: table.count("replicas", 1..=5, 1),
        may_create: table.flag("create", true),
        user: read_credentials(table, "user"),
        credentials_file: table.path("credentials_file"),
        tls: table.get("tls").and_then(|item| tls::read_client(&item)),
    }
}

fn read_quotas(table: &mut Table<'_>) -> Quotas {
    const MAX_SIZE: usize = 1 << 40;
    const MAX_COUNT: usize = 1_000_000_000;
    Quotas {
        message_size: table.size("max_message", MAX_SIZE, 1 << 20),
        bytes: table.size("max_bytes", MAX_SIZE, 256 << 20),
        topic_bytes: table.size("max_topic_bytes", MAX_SIZE, usize::MAX),
        topic_messages: table.count("max_topic_messages", 1..=MAX_COUNT, 1_000_000),
        topics: table.count("max_topics", 1..=MAX_COUNT, 100_000),
        subscriptions: table.count("max_subscriptions", 1..=MAX_COUNT, 1000),
    }
}

/// Reads a JetStream store if the table has `servers`, and an embedded one otherwise.
fn read_store(table: &mut Table<'_>) -> Option<Store> {
    if let Some(servers) = table.get("servers") {
        return Some(Store::JetStream(Box::new(read_jetstream(&servers, table))));
    }
    let path = table.require("path", "\"broker.db\"")?.path()?;
    Some(Store::Embedded(path))
}

/// Reads the keys of a broker. `server_name` is the default for its domain.
pub(super) fn read(table: &mut Table<'_>, server_name: &str) -> Option<Broker> {
    let store = read_store(table);
    let accounts: Vec<Account> = table
        .section("accounts")
        .entries()
        .iter()
        .filter_map(|(name, item)| read_account(name, item))
        .collect();
    let names: Vec<&str> = accounts.iter().map(|account| account.name.as_str()).collect();
    let search_account = table.get("account").and_then(|item| item.reference("account", &names));
    let domain = table.name("domain").unwrap_or(server_name).to_owned();
    let links: Vec<_> = table
        .section("links")
        .entries()
        .iter()
        .filter_map(|(name, item)| read_link(name, item))
        .collect();
    if !links.is_empty() && Topic::parse(&format!("/{domain}")).is_err() {
        table.report(
            format!("`{domain}` cannot start the topics of forwarded messages"),
            "set `domain` to at most 32 characters",
        );
    }
    let day = Duration::from_secs(86_400);
    Some(Broker {
        topics: table.list("topics").iter().filter_map(Item::topic).collect(),
        message_timeout: table.duration("message_timeout", day),
        trash_timeout: table.duration("trash_timeout", day),
        retry: table.duration("retry", Duration::from_secs(30)),
        max_retries: table.count("max_retries", 0..=1_000_000, 5),
        duplicate_window: table.duration("duplicate_window", Duration::from_secs(120)),
        quotas: read_quotas(table),
        store: store?,
        domain,
        accounts,
        links,
        search_account,
    })
}
