//! Presents a relation's attributes as CCSO fields, and answers the `fields` command.

use crate::ir::{Attribute, Relation};
use crate::wire::GATEWAY_MARKER;
use crate::wire::ccso::{Argument, ReplyWriter};

/// The ids that the original qi server gives these fields. Lynx relies on `name` being 3.
const WELL_KNOWN_IDS: [(&str, u32); 13] = [
    ("address", 0),
    ("phone", 1),
    ("email", 2),
    ("name", 3),
    ("type", 4),
    ("id", 5),
    ("alias", 6),
    ("department", 9),
    ("title", 10),
    ("hours", 14),
    ("other", 16),
    ("nickname", 23),
    ("www", 48),
];

/// A client has named a field that the relation does not have.
#[derive(Debug, thiserror::Error)]
#[error("{field}:unknown field.")]
pub(crate) struct UnknownFieldError {
    field: String,
}

impl UnknownFieldError {
    pub(crate) fn new(field: &str) -> Self {
        Self { field: field.to_owned() }
    }
}

/// Returns a field's name in lower case, and its attribute.
///
/// Every client assumes a `name` field. If no attribute is called that, it means the common name.
pub(crate) fn find<'a>(relation: &'a Relation, field: &str) -> Option<(&'a str, Attribute)> {
    match relation.find(field) {
        Some(attribute) => Some((relation.lower_name_of(attribute), attribute)),
        None if field.eq_ignore_ascii_case("name") => Some(("name", relation.common_name)),
        None => None,
    }
}

/// Returns the attribute that a `field=value` argument names. A bare value means the common name.
pub(crate) fn attribute_of(
    relation: &Relation,
    argument: &Argument,
) -> Result<Attribute, UnknownFieldError> {
    let field = argument.field.as_deref().unwrap_or("");
    if field.is_empty() {
        return Ok(relation.common_name);
    }
    match find(relation, field) {
        Some((_, attribute)) => Ok(attribute),
        None => Err(UnknownFieldError::new(field)),
    }
}

/// Returns the id that a field gets unless another has taken it. A form that Lynx built earlier
/// posts ids, so an id follows from the field's name and not from its place in the relation.
fn preferred_id(name: &str) -> u32 {
    if let Some((_, id)) = WELL_KNOWN_IDS.iter().find(|(known_name, _)| *known_name == name) {
        return *id;
    }
    let hash = name.bytes().fold(0, |hash, byte| (hash * 31 + u32::from(byte)) % 29_989);
    100 + hash
}

/// Returns the id, name and attribute of each field.
fn fields_with_ids(relation: &Relation) -> Vec<(u32, &str, Attribute)> {
    let mut fields = Vec::new();
    if relation.find("name").is_none() {
        fields.push((preferred_id("name"), "name", relation.common_name));
    }
    for attribute in relation.attributes() {
        let name = relation.lower_name_of(attribute);
        let mut id = preferred_id(name);
        while fields.iter().any(|(taken_id, ..)| *taken_id == id) {
            id += 1;
        }
        fields.push((id, name, attribute));
    }
    fields
}

/// Answers `fields`, for the requested fields or, if there are none, for all.
pub(crate) fn describe(
    reply: &mut ReplyWriter<'_>,
    relation: &Relation,
    requested: &[Argument],
    writable: bool,
) {
    let mut has_unknown = false;
    for argument in requested {
        if find(relation, &argument.value).is_none() {
            reply.status(-507, &UnknownFieldError::new(&argument.value).to_string());
            has_unknown = true;
        }
    }
    if has_unknown {
        return reply.status(599, "Invalid field request.");
    }
    for (id, name, attribute) in fields_with_ids(relation) {
        let is_requested = requested.is_empty()
            || requested.iter().any(|argument| argument.value.eq_ignore_ascii_case(name));
        if !is_requested {
            continue;
        }
        let default = if name == relation.lower_name_of(attribute) { " Default" } else { "" };
        let is_source = attribute == relation.source();
        let change = if writable && !is_source { " Change" } else { "" };
        // Every field is called indexed. If an upstream needs other terms, a 515 fault says so.
        reply.status(-200, &format!("{id}:{name}:max 256 Indexed Lookup Public{default}{change}"));
        let description = relation.name_of(attribute).replace('_', " ");
        let mark = if is_source { GATEWAY_MARKER } else { "" };
        reply.status(-200, &format!("{id}:{name}:{description} {mark}"));
    }
    reply.ok();
}
