//! The directory tree: the root DSE, the subschema, the base entry, and the records directly under it.

use rasn_ldap::ResultCode;

use super::entry::{Selection, is_subtype};
use super::filter::{Assertion, FilterTarget};
use crate::config::{LdapListener, SUBSCHEMA_DN};
use crate::ir::Predicate;
use crate::wire::ldap::{
    AttributeType, Dn, ID_ATTRIBUTE, PAGED_RESULTS_OID, START_TLS_OID, Status, WHO_AM_I_OID,
    object_classes, standard_type, standard_types, write_entry,
};

/// These say that `+` selects the operational attributes (RFC 3673), and that `(&)` and `(|)` are
/// filters (RFC 4526).
const FEATURE_OIDS: [&str; 2] = ["1.3.6.1.4.1.4203.1.5.1", "1.3.6.1.4.1.4203.1.5.3"];

/// What a DN names.
pub(super) enum Target {
    Root,
    Subschema,
    Base,
    /// The record with this id, if there is one.
    Record(String),
}

/// Returns the id in a DN that has the form of a record's. `text` is the DN as it was written.
pub(super) fn record_id(config: &LdapListener, dn: &Dn, text: &str) -> Option<String> {
    let (name, _) = dn.single_rdn()?;
    if dn.depth_below(&config.base) != Some(1) || !name.eq_ignore_ascii_case(ID_ATTRIBUTE) {
        return None;
    }
    Dn::first_value(text)
}

pub(super) fn no_such_entry(config: &LdapListener) -> Status {
    Status { matched_dn: config.base_text.clone(), ..Status::new(ResultCode::NoSuchObject, "") }
}

impl Target {
    pub(super) fn of(config: &LdapListener, text: &str) -> Result<Self, Status> {
        if text == config.base_text {
            return Ok(Self::Base);
        }
        let dn = Dn::parse(text)
            .ok_or_else(|| Status::new(ResultCode::InvalidDnSyntax, "That is not a DN"))?;
        match dn.depth_below(&config.base) {
            Some(0) => Ok(Self::Base),
            Some(_) => {
                record_id(config, &dn, text).map(Self::Record).ok_or_else(|| no_such_entry(config))
            }
            None if dn.is_root() => Ok(Self::Root),
            None if Some(dn) == Dn::parse(SUBSCHEMA_DN) => Ok(Self::Subschema),
            None => Err(Status::new(
                ResultCode::NoSuchObject,
                format!("The base of this directory is {}", config.base_text),
            )),
        }
    }
}

/// An entry that the gateway makes up itself.
pub(super) struct FixedEntry {
    dn: String,
    attributes: Vec<(AttributeType, Vec<String>)>,
}

impl FixedEntry {
    fn new(dn: &str, classes: &[&str]) -> Self {
        let entry = Self { dn: dn.to_owned(), attributes: Vec::new() };
        entry.with("objectClass", classes).with("subschemaSubentry", [SUBSCHEMA_DN])
    }

    fn with(mut self, name: &str, values: impl IntoIterator<Item: ToString>) -> Self {
        let values = values.into_iter().map(|value| value.to_string()).collect();
        self.attributes.push((AttributeType::named(name), values));
        self
    }

    /// Makes the root DSE (RFC 4512 §5.1).
    pub(super) fn root(config: &LdapListener) -> Self {
        let start_tls = config.starttls.then_some(START_TLS_OID);
        Self::new("", &["top"])
            .with("namingContexts", [&config.base_text])
            .with("supportedLDAPVersion", ["3"])
            .with("supportedControl", [PAGED_RESULTS_OID])
            .with("supportedExtension", [WHO_AM_I_OID].into_iter().chain(start_tls))
            .with("supportedFeatures", FEATURE_OIDS)
            .with("vendorName", ["nomengate"])
            .with("vendorVersion", [env!("CARGO_PKG_VERSION")])
    }

    /// Makes the subschema (RFC 4512 §4.2).
    pub(super) fn subschema(config: &LdapListener) -> Self {
        let mapped = config.attributes.iter().map(|mapped| &mapped.ldap_type);
        let own_types = mapped.filter(|ldap_type| standard_type(&ldap_type.name).is_none());
        let classes = object_classes().iter();
        Self::new(SUBSCHEMA_DN, &["top", "subschema", "extensibleObject"])
            .with("cn", ["Subschema"])
            .with(
                "attributeTypes",
                standard_types().iter().chain(own_types).map(AttributeType::description),
            )
            .with(
                "objectClasses",
                classes.map(|(oid, name, rest)| format!("( {oid} NAME '{name}' {rest} )")),
            )
    }

    /// Makes the base entry, whose class follows from the attribute that names it.
    pub(super) fn base(config: &LdapListener) -> Self {
        let (name, _) = config.base.single_rdn().unwrap_or_default();
        let class = match name {
            "dc" => "domain",
            "o" => "organization",
            "ou" => "organizationalUnit",
            "c" => "country",
            _ => "extensibleObject",
        };
        Self::new(&config.base_text, &["top", class])
            .with(name, Dn::first_value(&config.base_text))
            .with("entryDN", [&config.base_text])
            .with("hasSubordinates", ["TRUE"])
    }

    pub(super) fn write(&self, out: &mut Vec<u8>, message_id: u32, selection: &Selection) {
        write_entry(out, message_id, &self.dn, |entry| {
            for (ldap_type, values) in &self.attributes {
                selection.write(entry, ldap_type, values);
            }
        });
    }
}

impl FilterTarget for FixedEntry {
    fn translate_item(
        &self,
        named: &AttributeType,
        assertion: &Assertion<'_>,
    ) -> Result<Predicate, Status> {
        let attributes =
            self.attributes.iter().filter(|(ldap_type, _)| is_subtype(ldap_type, named));
        Ok(Predicate::any(attributes.map(|(ldap_type, values)| assertion.test(ldap_type, values))))
    }
}
