//! Finds the records in a JSON file: in a list, in a wrapper around one, one on each line, or spread
//! over columns.

use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::{FileDiagnostic, excerpt, json_paging};
use crate::ir::text::names_equal_loosely;

/// A wrapper may have these keys without being a record itself.
const TITLE_KEYS: [&str; 6] = ["name", "title", "description", "id", "type", "url"];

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
    raw.get().starts_with('[').then(|| serde_json::from_str(raw.get()).ok())?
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
    let (Some(first), Some(last)) = (documents.first(), documents.last()) else {
        return Err(FileDiagnostic::new(None, "the file is empty", "write [] for no records"));
    };
    if documents.len() == 1
        && let Some(columns) = as_columns(first, wanted)
    {
        return Ok(Layout::Columns(columns));
    }
    if documents.len() > 1 && is_record(first, wanted) {
        return Ok(Layout::Records(documents));
    }
    let Some(mut records) = unwrap_list(first, wanted)? else {
        return Ok(Layout::Records(documents));
    };
    // Further documents are the other pages of one export, or other exports.
    for document in &documents[1..] {
        records.extend(unwrap_list(document, wanted)?.unwrap_or_else(|| vec![*document]));
    }
    json_paging::check(text, first, last, records.len())?;
    Ok(Layout::Records(records))
}

fn is_wanted(key: &str, wanted: &[String]) -> bool {
    wanted.iter().any(|name| names_equal_loosely(name, key) || path_below(name, key).is_some())
}

fn is_record(raw: &RawValue, wanted: &[String]) -> bool {
    members(raw).iter().any(|(key, _)| is_wanted(key, wanted))
}

/// Returns the list that a document is or wraps, or `None` if the document is a record.
fn unwrap_list<'a>(
    document: &'a RawValue,
    wanted: &[String],
) -> Result<Option<Vec<&'a RawValue>>, FileDiagnostic> {
    if let Some(list) = as_list(document) {
        return Ok(Some(list));
    }
    let mut record_lists = Vec::new();
    let mut other_list = None;
    let mut has_wanted_key = false;
    let mut has_own_fields = false;
    for (key, value) in members(document) {
        let is_field = is_wanted(&key, wanted);
        has_wanted_key |= is_field;
        has_own_fields |=
            is_field && !TITLE_KEYS.iter().any(|title| names_equal_loosely(title, &key));
        match as_list(value) {
            Some(list) if list.iter().any(|raw| is_record(raw, wanted)) => {
                record_lists.push((key, list))
            }
            Some(list) => other_list = other_list.or(Some(list)),
            None => {}
        }
    }
    match record_lists.pop() {
        Some((_, list)) if record_lists.is_empty() && !has_own_fields => Ok(Some(list)),
        Some((key, _)) => {
            let message = format!("there are records both in \"{}\" and outside it", excerpt(&key));
            Err(FileDiagnostic::new(None, message, "keep just one list of records"))
        }
        None if has_wanted_key => Ok(None),
        None => Ok(other_list),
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
