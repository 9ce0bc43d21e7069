//! Writes records as vCards of version 3.0 (RFC 2426), which every address book reads.

use super::escape_controls;
use super::ldap::default_names;
use crate::ir::{Attribute, Record, Relation};

/// A line has at most this many bytes before its CRLF.
const MAX_LINE_BYTES: usize = 75;

/// The vCard property for each attribute that has one, by the attribute's usual LDAP name.
const PROPERTIES: [(&str, &str); 8] = [
    ("mail", "EMAIL;TYPE=INTERNET"),
    ("telephoneNumber", "TEL;TYPE=WORK,VOICE"),
    ("mobile", "TEL;TYPE=CELL"),
    ("homePhone", "TEL;TYPE=HOME,VOICE"),
    ("facsimileTelephoneNumber", "TEL;TYPE=FAX"),
    ("pager", "TEL;TYPE=PAGER"),
    ("title", "TITLE"),
    ("labeledURI", "URL"),
];
const ADDRESSES: [(&str, &str); 2] =
    [("postalAddress", "ADR;TYPE=WORK"), ("homePostalAddress", "ADR;TYPE=HOME")];

/// Writes the records of one relation.
pub(crate) struct VcardWriter {
    /// Each LDAP name that an attribute which may be shown has by default.
    attributes: Vec<(&'static str, Attribute)>,
}

fn escape(text: &str) -> String {
    let text = escape_controls(text);
    text.replace('\\', "\\\\").replace(',', "\\,").replace(';', "\\;").replace('\n', "\\n")
}

/// Writes a property whose value is escaped already, and folds the line.
fn write_line(out: &mut String, property: &str, value: &str) {
    let line = format!("{property}:{value}");
    let (first, mut rest) = line.split_at(line.floor_char_boundary(MAX_LINE_BYTES));
    out.extend([first, "\r\n"]);
    while !rest.is_empty() {
        let next;
        (next, rest) = rest.split_at(rest.floor_char_boundary(MAX_LINE_BYTES - 1));
        out.extend([" ", next, "\r\n"]);
    }
}

impl VcardWriter {
    pub(crate) fn new(relation: &Relation, shown: &[Attribute]) -> Self {
        let mut attributes = Vec::new();
        for attribute in shown {
            attributes.extend(
                default_names(relation, *attribute).into_iter().map(|name| (name, *attribute)),
            );
        }
        Self { attributes }
    }

    fn values<'a>(&self, record: &'a Record, ldap_name: &str) -> impl Iterator<Item = &'a str> {
        let attributes = self.attributes.iter().filter(move |(name, _)| *name == ldap_name);
        attributes.flat_map(|(_, attribute)| record.values(*attribute).iter())
    }

    pub(crate) fn write(&self, out: &mut String, record: &Record) {
        let first = |ldap_name| escape(self.values(record, ldap_name).next().unwrap_or(""));
        out.push_str("BEGIN:VCARD\r\nVERSION:3.0\r\n");
        write_line(out, "FN", &first("cn"));
        // The order of the words in a name is not known, so a name with no parts stays in one piece.
        let (surname, given_name) = match (first("sn"), first("givenName")) {
            (surname, given_name) if surname.is_empty() && given_name.is_empty() => {
                (first("cn"), given_name)
            }
            parts => parts,
        };
        write_line(out, "N", &format!("{surname};{given_name};;;"));
        let (organization, unit) = (first("o"), first("ou"));
        if !organization.is_empty() || !unit.is_empty() {
            write_line(out, "ORG", &format!("{organization};{unit}"));
        }
        for (ldap_name, property) in PROPERTIES {
            for line in self.values(record, ldap_name).flat_map(str::lines) {
                let value = if property == "URL" {
                    escape_controls(line).into_owned()
                } else {
                    escape(line)
                };
                write_line(out, property, &value);
            }
        }
        for (ldap_name, property) in ADDRESSES {
            for address in self.values(record, ldap_name) {
                write_line(out, property, &format!(";;{};;;;", escape(address)));
            }
        }
        out.push_str("END:VCARD\r\n");
    }
}
