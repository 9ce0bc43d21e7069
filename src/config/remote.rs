//! The keys of an upstream that is reached over the network, besides those of its servers.

use std::time::Duration;

use ipnet::IpNet;

use super::address::Address;
use super::cluster::{self, Cluster};
use super::ldap::{self, Ldap};
use super::reader::{Item, Table};
use super::secret::{Credentials, read_credentials};
use super::tls::ClientTls;
use crate::ir::{Protocol, Relation};
use crate::wire::Charset;

/// An upstream that is reached over the network. A field whose comment names a protocol keeps its
/// default under the others.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Remote {
    pub protocol: Protocol,
    pub cluster: Cluster,
    /// The address that clients know the upstream by. `None` means that of its first server.
    pub location: Option<Address>,
    /// How long the upstream's list of fields is cached.
    pub schema_ttl: Duration,
    pub cache: Option<CacheConfig>,
    pub referrals: ReferralConfig,
    /// CCSO: the timeout for each step of a login, and for each write.
    pub write_timeout: Duration,
    pub charset: Charset,
    /// CCSO: whether to pass on the fields that the server shows only to local hosts.
    pub local_fields: bool,
    /// SNQP and WHOIS++: the server's name for the relation, where it differs from ours.
    pub relation: Option<String>,
    /// CNRP: how the service matches names. `None` goes by the service's description of itself.
    pub matching: Option<NameMatching>,
    /// CNRP: whether every id is one word, and in lower case unless the service ignores case.
    pub plain_ids: bool,
    /// WHOIS++: whether a blank follows every comma, semicolon and colon that separates words.
    pub plain_words: bool,
    /// WHOIS++: the words that a ROADS server does not index, besides the stock ones.
    pub stop_words: Vec<String>,
    /// WHOIS++: the fields that a ROADS server does not index, besides the stock ones.
    pub unindexed_fields: Vec<String>,
    pub ldap: Ldap,
    /// SMQP: the account that its topics are searched as.
    pub credentials: Option<Credentials>,
}

/// How long an upstream's replies are cached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct CacheConfig {
    pub ttl: Duration,
    /// How long after its `ttl` a reply may still be served while the upstream is down.
    pub stale: Duration,
}

/// What to do with the referrals that an upstream returns.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ReferralConfig {
    pub mode: ReferralMode,
    /// The networks that a referral may lead to, besides the configured servers.
    pub allow: Vec<IpNet>,
    pub max_hops: usize,
    /// LDAP: the networks whose servers are sent the upstream's own credentials.
    pub bind_to: Vec<IpNet>,
    /// LDAP: other servers show everyone to an anonymous search, though the upstream binds.
    pub anonymous: bool,
}

/// This says whether a referral is followed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ReferralMode {
    /// The gateway follows it.
    Chase,
    /// It goes to the client, or becomes a fault for a client that cannot take it.
    Pass,
    /// It is dropped, because the operator knows that it leads to nothing of interest.
    Ignore,
}

/// What a CNRP service is sure to find for a common name, which the protocol leaves open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NameMatching {
    /// The service finds names that are equal to it.
    Exact,
    /// The service finds names that contain it.
    Substring,
    /// The service finds names that have all its words.
    Words,
    /// The service matches both names and properties by words, with `*` as a wildcard.
    WildcardWords,
}

impl Remote {
    /// Returns the server's name for `relation`, which WHOIS++ calls a template.
    pub(crate) fn template<'a>(&'a self, relation: &'a Relation) -> &'a str {
        self.relation.as_ref().unwrap_or(&relation.name)
    }

    /// Returns the address that clients know the upstream by.
    pub(crate) fn public_address(&self) -> Option<&Address> {
        self.location.as_ref().or(self.cluster.servers.first().map(|server| &server.address))
    }

    /// Returns that address as `protocol://host:port`.
    pub(crate) fn location(&self) -> String {
        let address = self.public_address().map(Address::to_string);
        format!("{}://{}", self.protocol, address.unwrap_or_default())
    }

    /// Returns a remote upstream with every other key at its default.
    pub(crate) fn new(protocol: Protocol, cluster: Cluster) -> Self {
        Self {
            protocol,
            cluster,
            location: None,
            schema_ttl: Duration::from_secs(300),
            cache: None,
            referrals: ReferralConfig {
                mode: ReferralMode::Chase,
                allow: Vec::new(),
                max_hops: 4,
                bind_to: Vec::new(),
                anonymous: false,
            },
            write_timeout: Duration::from_secs(30),
            charset: Charset::Auto,
            local_fields: false,
            relation: None,
            matching: None,
            plain_ids: false,
            plain_words: false,
            stop_words: Vec::new(),
            unindexed_fields: Vec::new(),
            ldap: Ldap::default(),
            credentials: None,
        }
    }
}

pub(super) fn read(table: &mut Table<'_>, protocol: Protocol) -> Remote {
    let mut remote = Remote::new(protocol, cluster::read(table, protocol));
    remote.location = table.get("location").and_then(|item| {
        item.parse_address("a host and a port", |text| Address::parse(text, protocol))
    });
    if protocol != Protocol::Smqp {
        remote.schema_ttl = table.duration("schema_ttl", remote.schema_ttl);
        remote.cache = table.get("cache").and_then(|item| read_cache(&item));
    }
    if matches!(protocol, Protocol::Snqp | Protocol::Ccso | Protocol::Whois) {
        remote.charset = table.choice("charset", Charset::SERVER_NAMES).unwrap_or_default();
    }
    match protocol {
        Protocol::Http => {}
        Protocol::Ccso => {
            remote.local_fields = table.flag("local_fields", false);
            remote.write_timeout = table.duration("write_timeout", remote.write_timeout);
            remote.cluster.max_pinned =
                table.count("max_logins", 0..=100_000, remote.cluster.max_pinned);
        }
        Protocol::Whois => {
            remote.relation = table.name("template").map(str::to_owned);
            read_referrals(table, protocol, &mut remote.referrals);
            remote.plain_words = table.flag("plain_words", false);
            let mut names =
                |key| table.list(key).iter().filter_map(Item::text).map(str::to_owned).collect();
            remote.stop_words = names("stop_words");
            remote.unindexed_fields = names("unindexed_fields");
        }
        Protocol::Ldap => {
            remote.ldap = ldap::read(table);
            read_referrals(table, protocol, &mut remote.referrals);
            if remote.ldap.starttls
                && remote.cluster.servers.iter().any(|server| server.address.tls)
            {
                table.report(
                    "`starttls` is for ldap:// servers",
                    "ldaps:// uses TLS from the start",
                );
            }
            if remote.ldap.starttls && remote.cluster.tls.is_none() {
                if let Some(item) = table.get("tls") {
                    item.warn_ignored("`starttls` asks for TLS");
                }
                remote.cluster.tls = Some(ClientTls::default());
            }
        }
        Protocol::Smqp => {
            read_referrals(table, protocol, &mut remote.referrals);
            remote.credentials = read_credentials(table, "account");
        }
        Protocol::Snqp => {
            remote.relation = table.name("relation").map(str::to_owned);
        }
        Protocol::Cnrp => {
            let choices = [
                ("exact", NameMatching::Exact),
                ("substring", NameMatching::Substring),
                ("words", NameMatching::Words),
                ("wildcard-words", NameMatching::WildcardWords),
            ];
            remote.matching = table.choice("matching", &choices);
            read_referrals(table, protocol, &mut remote.referrals);
            remote.plain_ids = table.flag("plain_ids", false);
        }
    }
    remote
}

fn read_cache(item: &Item<'_>) -> Option<CacheConfig> {
    let mut table = item.table()?;
    let stale = table.duration("stale", Duration::ZERO);
    let ttl = table.require("ttl", "\"60s\"")?.duration()?;
    Some(CacheConfig { ttl, stale })
}

/// Reads an upstream's `referrals` table over the defaults in `config`. SMQP has no `mode`.
fn read_referrals(upstream_table: &mut Table<'_>, protocol: Protocol, config: &mut ReferralConfig) {
    let mut table = upstream_table.section("referrals");
    let modes = [
        ("chase", ReferralMode::Chase),
        ("pass", ReferralMode::Pass),
        ("ignore", ReferralMode::Ignore),
    ];
    if protocol != Protocol::Smqp
        && let Some(mode) = table.choice("mode", &modes)
    {
        config.mode = mode;
    }
    if protocol == Protocol::Ldap {
        config.bind_to = table.networks("bind_to");
        config.anonymous = table.flag("anonymous", false);
    }
    config.allow = table.networks("allow");
    config.max_hops = table.count("max_hops", 0..=16, config.max_hops);
}
