//! A relation's attributes as CCSO fields.

use crate::ir::{Attribute, Relation};
use crate::wire::GATEWAY_MARK;
use crate::wire::ccso::{Argument, ReplyWriter};

/// The ids that qi gives these fields. Lynx counts on `name` being 3.
const CUSTOMARY_IDS: [(&str, u32); 13] = [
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

/// Every client assumes a `name` field, so where no attribute is called that, the common name is.
pub(crate) fn find<'a>(relation: &'a Relation, field: &str) -> Option<(&'a str, Attribute)> {
    match relation.find(field) {
        Some(attribute) => Some((relation.lower_name_of(attribute), attribute)),
        None => field.eq_ignore_ascii_case("name").then_some(("name", relation.common_name)),
    }
}

pub(crate) fn unknown(field: &str) -> String {
    format!("{field}:unknown field.")
}

/// Each field with its id. A form that Lynx built earlier posts ids, so an id follows from the
/// field's name and not from its place in the relation.
fn numbered(relation: &Relation) -> Vec<(u32, &str, Attribute)> {
    let own = relation.attributes().map(|attribute| (relation.lower_name_of(attribute), attribute));
    let stand_in = find(relation, "name").filter(|_| relation.find("name").is_none());
    let mut fields: Vec<(u32, &str, Attribute)> = Vec::new();
    for (name, attribute) in stand_in.into_iter().chain(own) {
        let hash = name.bytes().fold(0, |hash, byte| (hash * 31 + u32::from(byte)) % 29_989);
        let customary = CUSTOMARY_IDS.iter().find(|(own, _)| *own == name);
        let mut id = customary.map_or(100 + hash, |(_, id)| *id);
        while fields.iter().any(|(taken, ..)| *taken == id) {
            id += 1;
        }
        fields.push((id, name, attribute));
    }
    fields
}

pub(crate) fn describe(
    reply: &mut ReplyWriter<'_>,
    relation: &Relation,
    asked: &[Argument],
    writable: bool,
) {
    let unknown_fields: Vec<_> =
        asked.iter().filter(|a| find(relation, &a.value).is_none()).collect();
    if !unknown_fields.is_empty() {
        unknown_fields.iter().for_each(|argument| reply.status(-507, &unknown(&argument.value)));
        return reply.status(599, "Invalid field request.");
    }
    for (id, name, attribute) in numbered(relation) {
        if asked.is_empty()
            || asked.iter().any(|argument| argument.value.eq_ignore_ascii_case(name))
        {
            // Which terms an upstream needs is its own affair, and a 515 says so when it matters.
            let default = if name == relation.lower_name_of(attribute) { " Default" } else { "" };
            let is_source = attribute == relation.source();
            let change = if writable && !is_source { " Change" } else { "" };
            reply.status(
                -200,
                &format!("{id}:{name}:max 256 Indexed Lookup Public{default}{change}"),
            );
            let mark = if is_source { GATEWAY_MARK } else { "" };
            reply.status(
                -200,
                &format!("{id}:{name}:{} {mark}", relation.name_of(attribute).replace('_', " ")),
            );
        }
    }
    reply.ok();
}
