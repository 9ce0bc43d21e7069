//! The settings that only an LDAP upstream has.

use super::Credentials;
use super::broker::read_credentials;
use super::reader::Table;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Ldap {
    pub base: String,
    /// `base`, `one` or `sub`.
    pub scope: &'static str,
    /// What every entry must match, besides the query.
    pub filter: String,
    pub bind: Option<Credentials>,
    pub starttls: bool,
    pub page_size: usize,
}

pub(crate) fn read(table: &mut Table<'_>) -> Ldap {
    let filter = table.get("filter").and_then(|item| {
        item.parsed("an LDAP filter such as \"(objectClass=person)\"", |text| {
            (text.starts_with('(') && ldap3::parse_filter(text).is_ok()).then(|| text.to_owned())
        })
    });
    Ldap {
        base: table
            .require("base", "\"ou=People,dc=example,dc=edu\"")
            .and_then(|item| item.raw_text())
            .unwrap_or_default()
            .to_owned(),
        scope: table
            .choice("scope", &[("sub", "sub"), ("one", "one"), ("base", "base")])
            .unwrap_or("sub"),
        filter: filter.unwrap_or_else(|| "(objectClass=person)".to_owned()),
        bind: read_credentials(table, "bind_dn"),
        starttls: table.flag("starttls", false),
        page_size: table.count("page_size", 0..=100_000, 500),
    }
}
