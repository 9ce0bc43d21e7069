//! A search and its results, which are passed as JSON so that they can be pooled, retried and cached
//! like the bytes of any other protocol.

use ldap3::LdapResult;
use serde::{Deserialize, Serialize};

use crate::config;
use crate::upstream::Request;
use crate::wire::lines;

pub(super) const TIME_LIMIT: u32 = 3;
pub(super) const SIZE_LIMIT: u32 = 4;
pub(super) const REFERRAL: u32 = 10;
pub(super) const ADMIN_LIMIT: u32 = 11;
pub(super) const NO_SUCH_OBJECT: u32 = 32;
pub(super) const BUSY: u32 = 51;
pub(super) const UNAVAILABLE: u32 = 52;

/// This is a search request. Its JSON form is the cache key.
#[derive(Serialize, Deserialize)]
pub(crate) struct LdapSearch {
    pub base: String,
    pub scope: String,
    pub filter: String,
    pub attributes: Vec<String>,
    /// This asks for at most so many entries. Zero leaves the limit to the server.
    pub size_limit: i32,
    /// The bind DN is part of the cache key, so that one identity never gets the results of
    /// another.
    pub bound_as: String,
}

/// This is one message of a search's response. A reply has one on each line.
#[derive(Serialize, Deserialize)]
pub(crate) enum LdapItem {
    /// An entry has its DN, and each attribute with its values. Values that are not text are left
    /// out.
    Entry(String, Vec<(String, Vec<String>)>),
    /// A referral has URLs that all lead to the same data.
    Referral(Vec<String>),
    /// The last message has the result code and its text.
    Done(u32, String),
}

impl LdapSearch {
    /// Makes a search that reads some attributes of the entry at `dn`.
    pub(super) fn of_entry(config: &config::Ldap, dn: &str, attributes: &[&str]) -> Self {
        Self {
            base: dn.to_owned(),
            scope: "base".to_owned(),
            filter: "(objectClass=*)".to_owned(),
            attributes: attributes.iter().map(|name| (*name).to_owned()).collect(),
            size_limit: 0,
            bound_as: config.bind.as_ref().map(|bind| bind.account.clone()).unwrap_or_default(),
        }
    }

    /// Makes a search for the DN of any one entry that the gateway serves and that passes `filters`.
    pub(super) fn of_any_entry(config: &config::Ldap, filters: &str) -> Self {
        Self {
            scope: config.scope.to_owned(),
            filter: format!("(&{}{filters})", config.filter),
            size_limit: 1,
            ..Self::of_entry(config, &config.base, &["1.1"])
        }
    }

    pub(crate) fn request(&self) -> Request {
        Request::new(serde_json::to_vec(self).unwrap_or_default())
    }
}

impl LdapItem {
    pub(crate) fn all(reply: &[u8]) -> impl Iterator<Item = Self> {
        lines(reply).filter_map(|line| serde_json::from_slice(line).ok())
    }

    pub(super) fn last(reply: &[u8]) -> Option<Self> {
        serde_json::from_slice(reply.trim_ascii_end().rsplit(|byte| *byte == b'\n').next()?).ok()
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        _ = serde_json::to_writer(&mut *out, self);
        out.push(b'\n');
    }
}

/// Describes a result. The name of its code is cut from ldap3's text, which has no accessor for it.
pub(crate) fn status_text(code: u32, text: &str) -> String {
    let result = LdapResult {
        rc: code,
        matched: String::new(),
        text: String::new(),
        refs: Vec::new(),
        ctrls: Vec::new(),
    }
    .to_string();
    let name = result.split(['(', ')']).nth(1).unwrap_or("error");
    format!("{name} ({code}){}{text}", if text.is_empty() { "" } else { ": " })
}
