//! The keys that only an LDAP upstream has.

use super::reader::Table;
use super::secret::{Credentials, read_credentials};

/// How an LDAP upstream is bound to and searched.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Ldap {
    /// The DN at which searches start.
    pub base: String,
    /// The search scope: `base`, `one` or `sub`.
    pub scope: &'static str,
    /// A filter that every entry must match, besides the query.
    pub filter: String,
    /// The DN and password to bind with. Without them, searches are anonymous.
    pub bind: Option<Credentials>,
    pub starttls: bool,
    pub page_size: usize,
}

pub(super) fn read(table: &mut Table<'_>) -> Ldap {
    let filter = table.get("filter").and_then(|item| {
        item.text_matching("an LDAP filter such as \"(objectClass=person)\"", |text| {
            text.starts_with('(') && ldap3::parse_filter(text).is_ok()
        })
    });
    let base =
        table.require("base", "\"ou=People,dc=example,dc=edu\"").and_then(|item| item.raw_text());
    let scope = table.choice("scope", &[("sub", "sub"), ("one", "one"), ("base", "base")]);
    Ldap {
        base: base.unwrap_or_default().to_owned(),
        scope: scope.unwrap_or("sub"),
        filter: filter.unwrap_or("(objectClass=person)").to_owned(),
        bind: read_credentials(table, "bind_dn"),
        starttls: table.flag("starttls", false),
        page_size: table.count("page_size", 0..=100_000, 500),
    }
}
