//! Reads `[relation.NAME]`, and resolves the names of relations and attributes for other sections.

use std::sync::Arc;

use super::reader::{Item, Table};
use crate::ir::{Attribute, Relation};

const MAX_ATTRIBUTES: usize = 500;

pub(super) fn read_all(root: &mut Table<'_>) -> Vec<Arc<Relation>> {
    let entries = root.section("relation").entries();
    let mut relations: Vec<Arc<Relation>> = Vec::new();
    for (name, item) in entries {
        check_identifier(name, &item, relations.iter().map(|relation| relation.name.as_str()));
        if let Some(table) = item.table() {
            relations.push(Arc::new(read(name, table)));
        }
    }
    relations
}

fn read(name: &str, mut table: Table<'_>) -> Relation {
    let mut names: Vec<String> = Vec::new();
    let list = table.require("attributes", "[\"Name\", \"Email\"]");
    if let Some(list) = list {
        for item in list.non_empty_list() {
            let Some(name) = item.text() else { continue };
            check_identifier(name, &item, names.iter().map(String::as_str));
            names.push(name.to_owned());
        }
    }
    let mut relation = Relation::new(name.to_owned(), names);
    if list.is_some() && !(1..=MAX_ATTRIBUTES).contains(&relation.declared().count()) {
        let hint = format!("list 1 to {MAX_ATTRIBUTES}, not counting Source");
        table.report(format!("relation `{name}` has too few or too many attributes"), hint);
    }
    relation.key = read_attribute(&mut table, "key", &relation);
    if let Some(common_name) = read_attribute(&mut table, "name", &relation) {
        relation.common_name = common_name;
    }
    relation.uri = read_attribute(&mut table, "uri", &relation);
    relation
}

/// Reads a key whose value names one of the relation's attributes.
fn read_attribute(
    table: &mut Table<'_>,
    key: &'static str,
    relation: &Relation,
) -> Option<Attribute> {
    let item = table.get(key)?;
    resolve_attribute(item.text()?, &item, relation)
}

fn is_well_formed(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_alphabetic())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '_' | '-'))
}

/// Returns whether a relation or an attribute may have this name. It has to be a plain word in
/// SQL, and a field name in CCSO, where `all` is reserved.
pub(crate) fn is_identifier(name: &str) -> bool {
    let reserved = ["all", "select", "distinct", "from", "where", "not"];
    is_well_formed(name) && !reserved.iter().any(|word| word.eq_ignore_ascii_case(name))
}

/// Reports at `item` if `name` is not an identifier, or is already among those `defined`.
fn check_identifier<'a>(name: &str, item: &Item<'_>, mut defined: impl Iterator<Item = &'a str>) {
    if !is_well_formed(name) {
        let hint = "start with a letter and use letters, digits, `_` and `-`, as in Given_Name";
        item.report(format!("`{name}` cannot be a name"), hint);
    } else if !is_identifier(name) {
        item.report(
            format!("`{name}` is a keyword"),
            "choose another name, and map it to the field",
        );
    } else if defined.any(|previous| previous.eq_ignore_ascii_case(name)) {
        item.report(format!("`{name}` is defined twice"), "letter case does not tell names apart");
    }
}

/// Returns the names of the declared attributes of all `relations`, duplicates included.
pub(super) fn attribute_names(relations: &[Arc<Relation>]) -> Vec<&str> {
    relations.iter().flat_map(|relation| declared_names(relation)).collect()
}

fn declared_names(relation: &Relation) -> impl Iterator<Item = &str> {
    relation.declared().map(|attribute| relation.name_of(attribute))
}

/// Finds a declared attribute, or reports at `item` that there is none.
pub(super) fn resolve_attribute(
    name: &str,
    item: &Item<'_>,
    relation: &Relation,
) -> Option<Attribute> {
    let known: Vec<&str> = declared_names(relation).collect();
    let index = item.resolve(name, "attribute", &known)?;
    relation.declared().nth(index)
}

/// Finds the relation that `item` names, or reports that there is none.
pub(super) fn resolve(item: &Item<'_>, relations: &[Arc<Relation>]) -> Option<Arc<Relation>> {
    let known: Vec<&str> = relations.iter().map(|relation| relation.name.as_str()).collect();
    let index = item.resolve(item.text()?, "relation", &known)?;
    relations.get(index).cloned()
}
