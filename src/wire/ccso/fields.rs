//! The reply to `fields`: two lines a field, properties first (RFC 2378 §3.3).

use super::reply::{numbered, split_at_colon};
use crate::wire::{Charset, lines};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct FieldDescriptor {
    pub name: String,
    properties: String,
}

impl FieldDescriptor {
    pub(crate) fn has(&self, property: &str) -> bool {
        self.properties.split_whitespace().any(|own| own.eq_ignore_ascii_case(property))
    }
}

/// Leaves out the pseudo-field `all`.
pub(crate) fn parse_fields(reply: &[u8], charset: Charset) -> Vec<FieldDescriptor> {
    let described = lines(reply).filter_map(|line| {
        let (_, rest) = numbered(line).filter(|(code, _)| *code == -200)?;
        let (name, text) = split_at_colon(numbered(rest)?.1)?;
        let name = charset.decode(name.trim_ascii()).into_owned();
        Some(FieldDescriptor { name, properties: charset.decode(text).into_owned() })
    });
    let mut fields: Vec<_> =
        described.filter(|f| !["", "all"].contains(&f.name.as_str())).collect();
    fields.dedup_by(|later, first| later.name == first.name);
    fields
}
