//! Parses the reply to `fields`, which has two lines for each field. The first holds the field's
//! properties (RFC 2378 §3.3).

use super::reply::{split_at_colon, split_number};
use crate::wire::{Charset, lines};

/// A field of a CCSO server, with properties such as `Indexed` and `Public`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct FieldDescriptor {
    pub name: String,
    properties: String,
}

impl FieldDescriptor {
    pub(crate) fn has_property(&self, property: &str) -> bool {
        self.properties.split_whitespace().any(|word| word.eq_ignore_ascii_case(property))
    }
}

/// Parses the fields that a server lists, leaving out the pseudo-field `all`.
pub(crate) fn parse_fields(reply: &[u8], charset: Charset) -> Vec<FieldDescriptor> {
    let mut fields: Vec<_> = lines(reply)
        .filter_map(|line| parse_field_line(line, charset))
        .filter(|field| !matches!(field.name.as_str(), "" | "all"))
        .collect();
    fields.dedup_by(|later, first| later.name == first.name);
    fields
}

/// Parses a line of the form `-200:id:name:text`.
fn parse_field_line(line: &[u8], charset: Charset) -> Option<FieldDescriptor> {
    let (-200, rest) = split_number(line)? else { return None };
    let (_field_id, rest) = split_number(rest)?;
    let (name, text) = split_at_colon(rest)?;
    let name = charset.decode(name.trim_ascii()).into_owned();
    Some(FieldDescriptor { name, properties: charset.decode(text).into_owned() })
}
