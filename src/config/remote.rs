//! The keys of an upstream that is reached over the network, besides those of its servers.

use std::time::Duration;

use ipnet::IpNet;

use super::reader::Table;
use super::{Cluster, Credentials, Ldap, broker, cluster, ldap};
use crate::ir::{Protocol, Relation};
use crate::wire::Charset;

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

pub(super) fn read(table: &mut Table<'_>, protocol: Protocol) -> Remote {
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
