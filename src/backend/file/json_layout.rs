//! Finds the records in a JSON file: in a list, in a wrapper around one, one on each line, or spread
//! over columns.

use std::cmp::Reverse;
use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::json::line_of;
use super::{FileDiagnostic, excerpt, json_paging};
use crate::ir::text::names_equal_loosely;

/// A wrapper may have these keys without being a record itself.
const TITLE_KEYS: [&str; 6] = ["name", "title", "description", "id", "type", "url"];
/// Records are looked for this deep inside a wrapper.
const MAX_WRAPPER_DEPTH: usize = 8;

/// The members of an object in order, including duplicate keys. The values stay raw so that numbers
/// are kept as they were written.
#[derive(Default)]
pub(super) struct Members<'a>(pub Vec<(String, &'a RawValue)>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Members::default())
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}

/// Returns the members of an object, or none for any other value.
pub(super) fn members(raw: &RawValue) -> Vec<(String, &RawValue)> {
    if !raw.get().starts_with('{') {
        return Vec::new();
    }
    serde_json::from_str::<Members<'_>>(raw.get()).unwrap_or_default().0
}

pub(super) fn as_list(raw: &RawValue) -> Option<Vec<&RawValue>> {
    if !raw.get().starts_with('[') {
        return None;
    }
    serde_json::from_str(raw.get()).ok()
}

/// Returns the rest of a dotted path after this key, if the path starts with it. A key may hold dots.
pub(super) fn path_below<'p>(path: &'p str, key: &str) -> Option<&'p str> {
    let mut dots = path.match_indices('.');
    let (dot, _) = dots.find(|(dot, _)| names_equal_loosely(&path[..*dot], key))?;
    Some(&path[dot + 1..])
}

pub(super) enum Layout<'a> {
    /// Each value stands for one record.
    Records(Vec<&'a RawValue>),
    /// Each key has one value for each record.
    Columns(Vec<(String, Vec<&'a RawValue>)>),
}

pub(super) fn find<'a>(text: &'a str, wanted: &[String]) -> Result<Layout<'a>, FileDiagnostic> {
    let documents: Vec<&RawValue> = serde_json::Deserializer::from_str(text)
        .into_iter()
        .collect::<Result<_, _>>()
        .map_err(|error| {
            let hint = "write a list of objects, or one object on each line";
            FileDiagnostic::new(Some(error.line()), format!("not valid JSON: {error}"), hint)
        })?;
    let Some(first) = documents.first() else {
        return Err(FileDiagnostic::new(None, "the file is empty", "write [] for no records"));
    };
    if documents.len() == 1
        && let Some(columns) = as_columns(first, wanted)
    {
        return Ok(Layout::Columns(columns));
    }
    let mut records = Vec::new();
    let mut has_wrapper = false;
    let is_personal = |document: &&RawValue| Fields::of(document, wanted) == Fields::Personal;
    let is_page = |document: &&RawValue| matches!(shape_of(document, wanted), Shape::List(list) if list.iter().any(is_personal));
    let is_json_lines = documents.len() > 1 && !is_page(first) && documents.iter().any(is_personal);
    // Several documents are records, or the pages of one export, or several exports.
    for document in &documents {
        let is_record = is_json_lines && !document.get().starts_with('[');
        let shape = if is_record { Shape::Record } else { shape_of(document, wanted) };
        let error = |message: String, hint: &str| {
            Err(FileDiagnostic::new(line_of(document, text), message, hint))
        };
        match shape {
            Shape::List(list) => {
                has_wrapper |= document.get().starts_with('{');
                records.extend(list);
            }
            Shape::Record if has_wrapper => {
                let message = "this page has no list of records".to_owned();
                return error(message, "fetch the page again");
            }
            Shape::Record => records.push(*document),
            // Each line is a record, since the pages of an export would have more than titles.
            Shape::Ambiguous(_) if documents.len() > 1 && !has_wrapper => records.push(*document),
            Shape::Nested(key) => {
                let message = format!("the list of records is inside \"{}\"", excerpt(&key));
                return error(message, "save just that object, as `jq` can");
            }
            Shape::Ambiguous(key) => {
                let message =
                    format!("there are records both in \"{}\" and outside it", excerpt(&key));
                return error(message, "keep just one list of records");
            }
        }
    }
    if has_wrapper {
        json_paging::check(text, &documents, records.len())?;
    }
    Ok(Layout::Records(records))
}

fn is_wanted(key: &str, wanted: &[String]) -> bool {
    wanted.iter().any(|name| names_equal_loosely(name, key) || path_below(name, key).is_some())
}

/// Says how surely the keys of an object show that it is a record.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fields {
    None,
    /// It has only wanted keys that a wrapper or a group may have too.
    Titles,
    Personal,
}

impl Fields {
    fn of(object: &RawValue, wanted: &[String]) -> Self {
        let mut fields = Self::None;
        for (key, _) in members(object) {
            if !is_wanted(&key, wanted) {
                continue;
            }
            if !TITLE_KEYS.iter().any(|title| names_equal_loosely(title, &key)) {
                return Self::Personal;
            }
            fields = Self::Titles;
        }
        fields
    }
}

/// What one document of a file stands for.
enum Shape<'a> {
    Record,
    /// It is a list of records, or wraps one.
    List(Vec<&'a RawValue>),
    /// The objects under this key may be the records, or may belong to a record.
    Ambiguous(String),
    /// The list of records is inside the object under this key.
    Nested(String),
}

/// Returns whether a list with records is anywhere inside a value. With `counts_lone_record`, a record
/// that is in no list counts too.
fn holds_records(value: &RawValue, wanted: &[String], counts_lone_record: bool) -> bool {
    let mut level = vec![value];
    for _ in 0..MAX_WRAPPER_DEPTH {
        let mut next_level = Vec::new();
        for parent in level {
            let list = as_list(parent);
            let counts = counts_lone_record || list.is_some();
            let children = list
                .unwrap_or_else(|| members(parent).into_iter().map(|(_, child)| child).collect());
            if counts && children.iter().any(|child| Fields::of(child, wanted) == Fields::Personal)
            {
                return true;
            }
            next_level.extend(children);
        }
        level = next_level;
    }
    false
}

fn shape_of<'a>(document: &'a RawValue, wanted: &[String]) -> Shape<'a> {
    if let Some(list) = as_list(document) {
        return Shape::List(list);
    }
    let outer_fields = Fields::of(document, wanted);
    let mut lists = Vec::new();
    let mut other_members = Vec::new();
    for (key, value) in members(document) {
        if let Some(list) = as_list(value) {
            let fields = list.iter().map(|object| Fields::of(object, wanted)).max();
            lists.push((fields.unwrap_or(Fields::None), key, list));
        } else {
            other_members.push((key, value));
        }
    }
    lists.sort_by_key(|(fields, _, list)| Reverse((*fields, list.len())));
    let inner_fields = lists.first().map_or(Fields::None, |(fields, ..)| *fields);
    // A lone record beside a list of records, or inside what may be a record, is an author or the like.
    let counts_lone_record = (outer_fields, inner_fields) == (Fields::None, Fields::None);
    for (key, value) in other_members {
        if outer_fields == Fields::Personal
            || json_paging::is_metadata(&key)
            || !holds_records(value, wanted, counts_lone_record)
        {
            continue;
        }
        let may_be_record = outer_fields == Fields::Titles && inner_fields != Fields::Personal;
        return if may_be_record { Shape::Ambiguous(key) } else { Shape::Nested(key) };
    }
    let mut lists = lists.into_iter();
    let Some((_, key, list)) = lists.next() else { return Shape::Record };
    let has_rival = lists.next().is_some_and(|(fields, ..)| fields == inner_fields);
    match (outer_fields, inner_fields) {
        // The longest list gives the names for a message about the mapping.
        (Fields::None, Fields::None) => Shape::List(list),
        (_, Fields::None) => Shape::Record,
        (outer, inner) if outer >= inner || has_rival => Shape::Ambiguous(key),
        _ => Shape::List(list),
    }
}

/// Reads an object whose members are equally long lists of plain values, or objects with the same row
/// numbers as keys. pandas writes both.
fn as_columns<'a>(
    document: &'a RawValue,
    wanted: &[String],
) -> Option<Vec<(String, Vec<&'a RawValue>)>> {
    let mut columns: Vec<(String, Vec<&RawValue>)> = Vec::new();
    let mut first_labels = None;
    for (key, value) in members(document) {
        let (labels, cells): (Vec<String>, Vec<&RawValue>) = match as_list(value) {
            Some(list) => (Vec::new(), list),
            None => members(value).into_iter().unzip(),
        };
        if cells.is_empty()
            || cells.iter().any(|cell| cell.get().starts_with('{'))
            || labels.iter().any(|label| label.parse::<u64>().is_err())
            || *first_labels.get_or_insert_with(|| labels.clone()) != labels
            || columns.first().is_some_and(|(_, first)| first.len() != cells.len())
        {
            return None;
        }
        columns.push((key, cells));
    }
    columns.iter().any(|(key, _)| is_wanted(key, wanted)).then_some(columns)
}
