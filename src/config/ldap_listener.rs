//! The keys of an LDAP listener: its base, the LDAP names of the attributes, and its accounts.

use super::broker::read_password_hash;
use super::reader::{Item, Table, is_name};
use super::relation::resolve_attribute;
use super::tls::ServerTls;
use crate::ir::{Attribute, Relation};
use crate::wire::ldap::{AttributeType, Dn, default_names, standard_type};

/// The entry that holds the schema, which no base may be.
pub(crate) const SUBSCHEMA_DN: &str = "cn=Subschema";

/// How an LDAP listener presents its relation, and to whom.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct LdapListener {
    /// The DN under which the records are, as it was written and in normal form.
    pub base_text: String,
    pub base: Dn,
    pub attributes: Vec<LdapAttribute>,
    /// Whether `*x*` means that a word starts with `x`.
    pub is_word_prefix: bool,
    pub accounts: Vec<LdapAccount>,
    pub requires_bind: bool,
    /// Whether connections start in the clear although the listener has `tls`.
    pub starttls: bool,
    /// Whether such a connection must start TLS before it may search.
    pub requires_tls: bool,
}

/// An LDAP attribute, and the attribute of the relation that has its values.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct LdapAttribute {
    pub ldap_type: AttributeType,
    pub attribute: Attribute,
    /// Filters test the words of the value one by one, and entries do not show it.
    pub is_words_of: bool,
    /// A substring filter on it is left out of an address book's search for a name.
    pub is_skipped_in_or: bool,
}

/// An account that can bind.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct LdapAccount {
    /// A DN, or a plain name.
    pub name: String,
    pub password_hash: String,
}

impl LdapAttribute {
    fn new(name: &str, attribute: Attribute) -> Self {
        let ldap_type = AttributeType::named(name);
        Self { ldap_type, attribute, is_words_of: false, is_skipped_in_or: false }
    }
}

/// Makes an LDAP name from an attribute's own: `Home_Page` becomes `homePage`.
fn camel_case(name: &str) -> String {
    let mut parts = name.split('_').filter(|part| !part.is_empty());
    let mut joined = parts.next().unwrap_or("").to_ascii_lowercase();
    for part in parts {
        joined += &part[..1].to_ascii_uppercase();
        joined += &part[1..].to_ascii_lowercase();
    }
    joined
}

/// Reads one entry of `map`. It gives `None` for `false`, which hides the LDAP attribute.
fn read_mapped(name: &str, item: &Item<'_>, relation: &Relation) -> Option<LdapAttribute> {
    if item.as_flag() == Some(false) {
        return None;
    }
    let is_descriptor = name.starts_with(|c: char| c.is_ascii_alphabetic())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '-');
    if !is_descriptor || !AttributeType::named(name).can_be_mapped() {
        let hint =
            "write an LDAP attribute that holds text on the left, as in map.ou = \"Department\"";
        item.report(format!("`{name}` cannot be mapped"), hint);
    }
    let is_words_of = item.is_table();
    let source = if is_words_of { item.table()?.require("words_of", "\"Name\"")? } else { *item };
    let attribute = resolve_attribute(source.text()?, &source, relation)?;
    Some(LdapAttribute { is_words_of, ..LdapAttribute::new(name, attribute) })
}

/// Gives each attribute its configured names and its usual ones. One that has neither keeps its own.
fn read_attributes(table: &mut Table<'_>, relation: &Relation) -> Vec<LdapAttribute> {
    let mut attributes = Vec::new();
    let mut taken: Vec<AttributeType> = Vec::new();
    for (name, item) in table.section("map").entries() {
        if taken.iter().any(|other| other.is_called(name)) {
            item.report(
                format!("`{name}` is mapped twice"),
                "letter case and second names do not tell attributes apart",
            );
        }
        taken.push(AttributeType::named(name));
        attributes.extend(read_mapped(name, &item, relation));
    }
    let configured = taken.clone();
    // Source goes first, so that it always has its own name.
    for attribute in [relation.source()].into_iter().chain(relation.declared()) {
        let own_name = camel_case(relation.name_of(attribute));
        let mut names: Vec<String> =
            default_names(relation, attribute).into_iter().map(str::to_owned).collect();
        let is_mapped =
            attributes.iter().any(|mapped| mapped.attribute == attribute && !mapped.is_words_of);
        if names.is_empty() && !is_mapped {
            let is_reserved = standard_type(&own_name).is_some();
            names.push(if is_reserved { format!("x-{own_name}") } else { own_name.clone() });
        }
        let is_configured = |name: &String| configured.iter().any(|other| other.is_called(name));
        let is_taken = |name: &String| taken.iter().any(|other| other.is_called(name));
        if !is_mapped && names.iter().all(|name| is_taken(name) && !is_configured(name)) {
            names = vec![format!("x-{own_name}")];
        }
        for name in names {
            if taken.iter().all(|other| !other.is_called(&name)) {
                taken.push(AttributeType::named(&name));
                attributes.push(LdapAttribute::new(&name, attribute));
            }
        }
    }
    attributes.sort_by_key(|mapped| mapped.attribute.index());
    for item in table.list("skip_in_or") {
        let known: Vec<&str> = attributes.iter().map(|mapped| &*mapped.ldap_type.name).collect();
        if let Some(index) =
            item.text().and_then(|name| item.resolve(name, "LDAP attribute", &known))
        {
            attributes[index].is_skipped_in_or = true;
        }
    }
    attributes
}

fn read_account(name: &str, item: &Item<'_>) -> Option<LdapAccount> {
    if !is_name(name) && Dn::parse(name).is_none_or(|dn| dn.is_root()) {
        let hint = "use a plain name such as printer, or a whole DN in quotes";
        item.report(format!("`{name}` cannot be an account"), hint);
    }
    let hash = item.table()?.require("password_hash", "\"$argon2id$...\"")?;
    Some(LdapAccount { name: name.to_owned(), password_hash: read_password_hash(&hash)? })
}

fn read_base(item: &Item<'_>) -> Option<(String, Dn)> {
    item.parse_with("a DN such as \"dc=example,dc=edu\"", |text| {
        let dn = Dn::parse(text).filter(|dn| dn.single_rdn().is_some())?;
        (Some(&dn) != Dn::parse(SUBSCHEMA_DN).as_ref()).then(|| (text.trim().to_owned(), dn))
    })
}

pub(super) fn read(
    table: &mut Table<'_>,
    relation: Option<&Relation>,
    tls: Option<&ServerTls>,
) -> LdapListener {
    let base = table.require("base", "\"dc=example,dc=edu\"").and_then(|item| read_base(&item));
    let (base_text, base) = base.unwrap_or_default();
    let attributes = match relation {
        Some(relation) => read_attributes(table, relation),
        // The missing relation has been reported, and these keys are not unknown.
        None => {
            _ = (table.get("map"), table.get("skip_in_or"));
            Vec::new()
        }
    };
    let substring = table.choice("substring", &[("anywhere", false), ("word-prefix", true)]);
    let accounts = table.section("accounts").entries();
    let requires_bind = table.flag("require_bind", false);
    if requires_bind && accounts.is_empty() {
        let hint = "add accounts.NAME = { password_hash = \"...\" }, with a hash from: nomengate hash-password";
        table.report("`require_bind` needs an account", hint);
    }
    let starttls = table.flag("starttls", false);
    let requires_tls = table.flag("require_tls", false);
    if (starttls || requires_tls) && table.get("tls").is_none() {
        let hint = "add tls = { cert = \"gateway.pem\", key = \"gateway.key\" }";
        table.report("`starttls` and `require_tls` need `tls`", hint);
    }
    let needs_client_cert =
        tls.is_some_and(|tls| tls.client_ca.is_some() && !tls.client_cert_optional);
    LdapListener {
        base_text,
        base,
        attributes,
        is_word_prefix: substring.unwrap_or(false),
        accounts: accounts.iter().filter_map(|(name, item)| read_account(name, item)).collect(),
        requires_bind,
        starttls,
        requires_tls: requires_tls || needs_client_cert,
    }
}
