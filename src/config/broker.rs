//! The settings of a `broker` upstream.

use std::path::PathBuf;
use std::time::Duration;

use argon2::password_hash::phc::PasswordHash;

use super::reader::{Item, Table};
use super::{ClientTls, Cluster, Secret, cluster, tls};
use crate::ir::{Protocol, Topic};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Broker {
    pub store: Store,
    /// Its name in message ids and to linked brokers.
    pub domain: String,
    pub accounts: Vec<Account>,
    /// Created if they are not there.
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

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Store {
    Embedded(PathBuf),
    JetStream(Box<JetStream>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct JetStream {
    pub servers: Vec<String>,
    pub stream: String,
    pub replicas: usize,
    pub user: Option<Credentials>,
    pub credentials_file: Option<PathBuf>,
    pub tls: Option<ClientTls>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Quotas {
    pub message_size: usize,
    pub bytes: usize,
    pub topic_messages: usize,
    pub topic_bytes: usize,
    pub topics: usize,
    /// For each account.
    pub subscriptions: usize,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Account {
    /// In lower case.
    pub name: String,
    pub password_hash: String,
    pub publish: AccessList,
    pub subscribe: AccessList,
    pub manage: AccessList,
    pub may_reply: bool,
    pub may_forward: bool,
    /// Another broker, whose word on a message's origin is taken.
    pub is_peer: bool,
}

/// Topics, each granted or denied. A topic that is not listed inherits from the nearest above it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct AccessList(Vec<(Topic, bool)>);

impl AccessList {
    pub(crate) fn allows(&self, topic: &Topic) -> bool {
        let above = self.0.iter().filter(|(own, _)| own.leads_to(topic));
        above
            .max_by_key(|(own, granted)| (own.names.len(), !granted))
            .is_some_and(|(_, granted)| *granted)
    }

    /// Whether it allows the topic or something below it.
    pub(crate) fn reaches(&self, topic: &Topic) -> bool {
        self.allows(topic) || self.0.iter().any(|(own, granted)| *granted && topic.leads_to(own))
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

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Credentials {
    pub account: String,
    pub password: Secret,
}

pub(crate) fn topic(item: &Item<'_>) -> Option<Topic> {
    item.parsed("a topic such as \"/stocks\" or \"/stocks/*\"", |text| Topic::parse(text).ok())
}

/// `key` names the account.
pub(crate) fn read_credentials(table: &mut Table<'_>, key: &'static str) -> Option<Credentials> {
    let (account, password) = (table.text(key), Secret::read(table));
    if account.is_some() != password.is_some() {
        table.report(
            format!("`{key}` and a password go together"),
            format!("give `{key}`, and `password_file` or `password_env`"),
        );
    }
    Some(Credentials { account: account?, password: password? })
}

fn read_access(table: &mut Table<'_>, key: &'static str) -> AccessList {
    let rule = |item: &Item<'_>| {
        item.parsed("a topic such as \"/stocks/*\", or \"!/stocks/secret\" to deny one", |text| {
            Some((
                Topic::parse(text.strip_prefix('!').unwrap_or(text)).ok()?,
                !text.starts_with('!'),
            ))
        })
    };
    AccessList(table.list(key).iter().filter_map(rule).collect())
}

fn read_account(name: &str, item: &Item<'_>) -> Option<Account> {
    let mut table = item.table()?;
    if !Topic::parse(&format!("/{name}"))
        .is_ok_and(|topic| topic.names.len() == 1 && !topic.wildcard)
    {
        table.report(
            format!("`{name}` cannot be an account"),
            "use up to 32 letters, digits, `_`, `-` and `.`",
        );
    }
    let hash = table.require("password_hash", "\"$argon2id$...\"").and_then(|item| {
        let is_argon2 = |text: &&str| {
            text.starts_with("$argon2")
                && PasswordHash::new(text).is_ok_and(|hash| hash.hash.is_some())
        };
        let hash = item.raw_text().filter(is_argon2);
        // Not quoted in the message, since it may be the password itself.
        hash.is_none().then(|| {
            item.report(
                "`password_hash` is not an argon2 hash",
                "make one with: nomengate hash-password",
            )
        });
        hash
    });
    Some(Account {
        name: name.to_lowercase(),
        publish: read_access(&mut table, "publish"),
        subscribe: read_access(&mut table, "subscribe"),
        manage: read_access(&mut table, "manage"),
        may_reply: table.flag("reply", true),
        may_forward: table.flag("forward", true),
        is_peer: table.flag("peer", false),
        password_hash: hash?.to_owned(),
    })
}

fn read_link(name: &str, item: &Item<'_>) -> Option<BrokerLink> {
    let mut table = item.table()?;
    let cluster = cluster::read(&mut table, Protocol::Smqp);
    let topics = Some(read_access(&mut table, "topics")).filter(|own| !own.0.is_empty());
    table.require("account", "\"gateway\"");
    let topics = topics.unwrap_or(AccessList(vec![(Topic::EVERYTHING, true)]));
    Some(BrokerLink {
        name: name.to_owned(),
        cluster,
        credentials: read_credentials(&mut table, "account")?,
        topics,
    })
}

fn read_jetstream(servers: &Item<'_>, table: &mut Table<'_>) -> JetStream {
    let is_server = |url: &str| {
        (url.starts_with("nats://") || url.starts_with("tls://"))
            && !url.contains('@')
            && url.parse::<async_nats::ServerAddr>().is_ok()
    };
    let url = |item: &Item<'_>| {
        item.parsed("a URL such as \"nats://127.0.0.1:4222\", with no password", |url| {
            is_server(url).then(|| url.to_owned())
        })
    };
    let stream = table.get("stream").and_then(|item| {
        item.check(item.name().filter(|own| !own.contains('.')), "a name with no period")
    });
    JetStream {
        servers: servers.filled_list().iter().filter_map(url).collect(),
        stream: stream.unwrap_or("nomengate").to_owned(),
        replicas: table.count("replicas", 1..=5, 1),
        user: read_credentials(table, "user"),
        credentials_file: table.get("credentials_file").and_then(|item| item.path()),
        tls: table.get("tls").and_then(|item| tls::read_client(&item)),
    }
}

fn read_quotas(table: &mut Table<'_>) -> Quotas {
    let mut size =
        |key, default| table.get(key).and_then(|item| item.size(1 << 40)).unwrap_or(default);
    let (message_size, bytes, topic_bytes) = (
        size("max_message", 1 << 20),
        size("max_bytes", 256 << 20),
        size("max_topic_bytes", usize::MAX),
    );
    let mut count = |key, default| table.count(key, 1..=1_000_000_000, default);
    let (topic_messages, topics) =
        (count("max_topic_messages", 1_000_000), count("max_topics", 100_000));
    Quotas {
        message_size,
        bytes,
        topic_messages,
        topic_bytes,
        topics,
        subscriptions: count("max_subscriptions", 1000),
    }
}

pub(crate) fn read(table: &mut Table<'_>, server_name: &str) -> Option<Broker> {
    let store = match table.get("servers") {
        Some(servers) => Some(Store::JetStream(Box::new(read_jetstream(&servers, table)))),
        None => {
            table.require("path", "\"broker.db\"").and_then(|item| item.path()).map(Store::Embedded)
        }
    };
    let accounts: Vec<Account> = table
        .section("accounts")
        .entries()
        .iter()
        .filter_map(|(name, item)| read_account(name, item))
        .collect();
    let names: Vec<&str> = accounts.iter().map(|account| account.name.as_str()).collect();
    let search_account = table
        .get("account")
        .and_then(|item| item.reference("account", &names))
        .map(|at| names[at].to_owned());
    let domain = table.get("domain").and_then(|item| item.name()).unwrap_or(server_name).to_owned();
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
        topics: table.list("topics").iter().filter_map(topic).collect(),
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
