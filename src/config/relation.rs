//! `[relation.NAME]`

use std::sync::Arc;

use super::reader::{Item, Table};
use crate::ir::{Attribute, Relation};

const MOST_ATTRIBUTES: usize = 500;

pub(crate) fn read_all(root: &mut Table<'_>) -> Vec<Arc<Relation>> {
    let declared = root.section("relation").entries();
    let mut relations: Vec<Arc<Relation>> = Vec::new();
    for (name, item) in declared {
        check_identifier(name, &item, relations.iter().map(|relation| relation.name.as_str()));
        relations.extend(item.table().map(|table| Arc::new(read(name, table))));
    }
    relations
}

fn read(name: &str, mut table: Table<'_>) -> Relation {
    let mut names: Vec<String> = Vec::new();
    let listed = table.require("attributes", "[\"Name\", \"Email\"]");
    for item in listed.iter().flat_map(Item::filled_list) {
        if let Some(name) = item.text() {
            check_identifier(name, &item, names.iter().map(String::as_str));
            names.push(name.to_owned());
        }
    }
    let mut relation = Relation::new(name.to_owned(), names);
    if !(1..=MOST_ATTRIBUTES).contains(&relation.declared().count()) && listed.is_some() {
        let hint = format!("list 1 to {MOST_ATTRIBUTES}, not counting Source");
        table.report(format!("relation `{name}` has too few or too many attributes"), hint);
    }
    let mut role = |key| {
        let item = table.get(key)?;
        attribute(item.text()?, &item, &relation)
    };
    let (key, common_name, uri) = (role("key"), role("name"), role("uri"));
    relation.key = key;
    relation.common_name = common_name.unwrap_or(relation.common_name);
    relation.uri = uri;
    relation
}

fn is_well_formed(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_alphabetic())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '_' | '-'))
}

/// Names have to be words in SQL and field names in CCSO, where `all` is taken.
pub(crate) fn is_identifier(name: &str) -> bool {
    let reserved = ["all", "select", "distinct", "from", "where", "not"];
    is_well_formed(name) && !reserved.iter().any(|word| word.eq_ignore_ascii_case(name))
}

fn check_identifier<'a>(name: &str, item: &Item<'_>, mut earlier: impl Iterator<Item = &'a str>) {
    if !is_well_formed(name) {
        let hint = "start with a letter and use letters, digits, `_` and `-`, as in Given_Name";
        item.report(format!("`{name}` cannot be a name"), hint);
    } else if !is_identifier(name) {
        item.report(
            format!("`{name}` is a keyword"),
            "choose another name, and map it to the field",
        );
    } else if earlier.any(|other| other.eq_ignore_ascii_case(name)) {
        item.report(format!("`{name}` is defined twice"), "letter case does not tell names apart");
    }
}

/// Finds a declared attribute, or reports at `item` that there is none.
pub(crate) fn attribute(name: &str, item: &Item<'_>, relation: &Relation) -> Option<Attribute> {
    let known: Vec<&str> = relation.declared().map(|own| relation.name_of(own)).collect();
    relation.declared().nth(item.resolve(name, "attribute", &known)?)
}

/// Finds the relation that `item` names.
pub(crate) fn named(item: &Item<'_>, relations: &[Arc<Relation>]) -> Option<Arc<Relation>> {
    let known: Vec<&str> = relations.iter().map(|relation| relation.name.as_str()).collect();
    relations.get(item.reference("relation", &known)?).cloned()
}
