//! Writes records as inetOrgPerson entries, with the attributes that the client selected.

use std::borrow::Cow;

use rasn_ldap::SearchRequest;

use crate::config::{LdapListener, SUBSCHEMA_DN};
use crate::ir::{Record, Values};
use crate::wire::ldap::{
    AttributeType, EntryWriter, ID_ATTRIBUTE, Syntax, standard_type, write_entry,
};

/// The last class allows the attributes that inetOrgPerson lacks.
pub(super) const PERSON_CLASSES: [&str; 5] =
    ["top", "person", "organizationalPerson", "inetOrgPerson", "extensibleObject"];
/// The operational attributes that are the same for every record.
pub(super) const PERSON_CONSTANTS: [(&str, &str); 3] = [
    ("structuralObjectClass", "inetOrgPerson"),
    ("hasSubordinates", "FALSE"),
    ("subschemaSubentry", SUBSCHEMA_DN),
];

/// Finds a type in the listener's schema by any of its names.
pub(super) fn find_type<'a>(config: &'a LdapListener, name: &str) -> Option<&'a AttributeType> {
    let mut mapped = config.attributes.iter().map(|mapped| &mapped.ldap_type);
    mapped.find(|ldap_type| ldap_type.is_called(name)).or_else(|| standard_type(name))
}

/// Returns whether a filter or a selection that names `named` covers `ldap_type`.
pub(super) fn is_subtype(ldap_type: &AttributeType, named: &AttributeType) -> bool {
    ldap_type.name == named.name || (ldap_type.syntax == Syntax::Name && named.name == "name")
}

/// The attributes that a search returns (RFC 4511 §4.5.1.8).
#[derive(Default)]
pub(super) struct Selection {
    has_all_user: bool,
    has_all_operational: bool,
    named: Vec<AttributeType>,
    types_only: bool,
}

impl Selection {
    pub(super) fn new(config: &LdapListener, request: &SearchRequest) -> Self {
        let mut selection = Self {
            has_all_user: request.attributes.is_empty(),
            types_only: request.types_only,
            ..Self::default()
        };
        for name in &request.attributes {
            selection.has_all_user |= name.as_str() == "*";
            selection.has_all_operational |= name.as_str() == "+";
            if let Some(ldap_type) = find_type(config, name)
                && !selection.named.contains(ldap_type)
            {
                selection.named.push(ldap_type.clone());
            }
        }
        selection
    }

    /// Writes an attribute if it is selected.
    pub(super) fn write(
        &self,
        entry: &mut EntryWriter<'_>,
        ldap_type: &AttributeType,
        values: impl IntoIterator<Item: AsRef<str>>,
    ) {
        let is_named = || self.named.iter().any(|named| is_subtype(ldap_type, named));
        if self.has_all(ldap_type.syntax == Syntax::Operational) || is_named() {
            self.write_values(entry, &ldap_type.name, values);
        }
    }

    /// Does the same for a type that is no subtype, and that is known here only by its first name.
    fn write_plain(
        &self,
        entry: &mut EntryWriter<'_>,
        name: &str,
        is_operational: bool,
        values: &[&str],
    ) {
        if self.has_all(is_operational) || self.named.iter().any(|named| named.name == name) {
            self.write_values(entry, name, values);
        }
    }

    fn has_all(&self, is_operational: bool) -> bool {
        if is_operational { self.has_all_operational } else { self.has_all_user }
    }

    fn write_values(
        &self,
        entry: &mut EntryWriter<'_>,
        name: &str,
        values: impl IntoIterator<Item: AsRef<str>>,
    ) {
        entry
            .attribute(name, values.into_iter().take(if self.types_only { 0 } else { usize::MAX }));
    }

    /// Writes the entry of a record that has this id.
    pub(super) fn write_record(
        &self,
        out: &mut Vec<u8>,
        message_id: u32,
        config: &LdapListener,
        record_id: &str,
        record: &Record,
    ) {
        let dn = [ID_ATTRIBUTE, "=", record_id, ",", &config.base_text].concat();
        write_entry(out, message_id, &dn, |entry| {
            self.write_plain(entry, "objectClass", false, &PERSON_CLASSES);
            self.write_plain(entry, ID_ATTRIBUTE, false, &[record_id]);
            for mapped in config.attributes.iter().filter(|mapped| !mapped.is_words_of) {
                let values = record.values(mapped.attribute);
                if !values.text.is_empty() {
                    self.write(
                        entry,
                        &mapped.ldap_type,
                        ldap_values(values, mapped.ldap_type.syntax),
                    );
                }
            }
            self.write_plain(entry, "entryDN", true, &[&dn]);
            for (name, value) in PERSON_CONSTANTS {
                self.write_plain(entry, name, true, &[value]);
            }
        });
    }
}

/// Yields each value once, since an attribute is a set. A postal address has `$` between its lines
/// (RFC 4517 §3.3.28).
fn ldap_values(values: Values<'_>, syntax: Syntax) -> impl Iterator<Item = Cow<'_, str>> {
    let mut seen = std::collections::HashSet::new();
    let distinct =
        values.iter().filter(move |value| values.is_plain() || seen.insert(value.to_lowercase()));
    distinct.map(move |value| match syntax {
        Syntax::PostalAddress => {
            value.replace('\\', "\\5C").replace('$', "\\24").replace('\n', "$").into()
        }
        _ => value.into(),
    })
}
