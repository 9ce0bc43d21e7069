//! Reads JSON data files. A file is a list of objects, an object around one such list, or one
//! object on each line.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::decode::with_plain_spaces;
use super::{Columns, FileDiagnostic, RowSink};
use crate::ir::ValueList;
use crate::ir::text::{names_equal_loosely, normalize};

/// The most names of unused keys that are collected for diagnostics.
const MAX_FIELD_NAMES: usize = 100;

/// The members of an object in order, including duplicate keys. The values stay raw so that numbers
/// are kept as they were written.
struct Members<'a>(Vec<(String, &'a RawValue)>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Members(Vec::new()))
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

/// The [`Reader`](super::Reader) for JSON. A file with no records counts as having every field.
pub(crate) fn read(
    text: &str,
    wanted: &[String],
    mut sink: Option<RowSink<'_>>,
) -> Result<Columns, FileDiagnostic> {
    let error_at = |raw: &RawValue, message: String, hint| {
        let offset = raw.get().as_ptr().addr().saturating_sub(text.as_ptr().addr());
        FileDiagnostic::new(
            text.get(..offset).map(|before| 1 + before.matches('\n').count()),
            message,
            hint,
        )
    };
    let objects = record_objects(text, wanted)?;
    let mut names = BTreeSet::new();
    let mut present = vec![objects.is_empty(); wanted.len()];
    for object in objects {
        let Members(members) = serde_json::from_str(object.get()).map_err(|_| {
            error_at(
                object,
                "this record is not an object".into(),
                "write it as {\"name\": \"...\"}",
            )
        })?;
        let mut values: Vec<Option<ValueList<'_>>> = vec![None; wanted.len()];
        for (key, value) in &members {
            let Some(index) =
                wanted.iter().position(|name| names_equal_loosely(name, &normalize(key)))
            else {
                if sink.is_none() && names.len() < MAX_FIELD_NAMES {
                    names.insert(key.clone());
                }
                continue;
            };
            present[index] = true;
            let hint = "use text, a number, or a list of them";
            let list = as_values(value)
                .ok_or_else(|| error_at(value, format!("bad value for \"{key}\""), hint))?;
            if values[index].replace(list).is_some() {
                return Err(error_at(
                    value,
                    format!("this record has \"{key}\" twice"),
                    "keep one, or use a list",
                ));
            }
        }
        if let Some(sink) = &mut sink
            && !members.is_empty()
        {
            let row = values
                .iter()
                .map(|list| list.as_ref().map(ValueList::as_values).unwrap_or_default());
            sink(&row.collect::<Vec<_>>());
        }
    }
    Ok(Columns { names: names.into_iter().collect(), present, warning: None })
}

/// Finds the values that stand for records, whichever of the three layouts the file has.
fn record_objects<'a>(
    text: &'a str,
    wanted: &[String],
) -> Result<Vec<&'a RawValue>, FileDiagnostic> {
    let documents: Vec<&RawValue> = serde_json::Deserializer::from_str(text)
        .into_iter()
        .collect::<Result<_, _>>()
        .map_err(|error| {
            let hint = "write a list of objects, or one object on each line";
            FileDiagnostic::new(Some(error.line()), format!("not valid JSON: {error}"), hint)
        })?;
    let as_list = |raw: &'a RawValue| serde_json::from_str::<Vec<&RawValue>>(raw.get()).ok();
    let document = match documents[..] {
        [] => {
            return Err(FileDiagnostic::new(None, "the file is empty", "write [] for no records"));
        }
        [document] => document,
        _ => return Ok(documents),
    };
    let members = |raw: &'a RawValue| {
        serde_json::from_str(raw.get()).map(|Members(members)| members).unwrap_or_default()
    };
    let is_wanted = |key: &str| wanted.iter().any(|name| names_equal_loosely(name, key));
    let is_record = |raw: &&'a RawValue| members(raw).iter().any(|(key, _)| is_wanted(key));
    let lists =
        members(document).into_iter().filter_map(|(key, value)| Some((key, as_list(value)?)));
    let (mut record_lists, other_lists): (Vec<_>, Vec<_>) =
        lists.partition(|(_, list)| list.iter().any(is_record));
    match (record_lists.pop(), is_record(&document)) {
        (Some((_, list)), false) if record_lists.is_empty() => Ok(list),
        (Some((key, _)), _) => {
            let message = format!("there are records both in \"{key}\" and outside it");
            Err(FileDiagnostic::new(None, message, "keep just one list of records"))
        }
        (None, false) => Ok(as_list(document)
            .or(other_lists.into_iter().next().map(|(_, list)| list))
            .unwrap_or(documents)),
        (None, true) => Ok(documents),
    }
}

/// Converts a member to the values of a field. A list gives one value for each element. Returns
/// `None` for an object or a nested list.
fn as_values(raw: &RawValue) -> Option<ValueList<'_>> {
    let mut values = ValueList::default();
    if !raw.get().starts_with('[') {
        values.push(as_text(raw)?, None);
        return Some(values);
    }
    for element in serde_json::from_str::<Vec<&RawValue>>(raw.get()).ok()? {
        values.push(as_text(element)?, None);
    }
    Some(values)
}

/// Converts a scalar to text. Returns `None` for an object or a list.
fn as_text(raw: &RawValue) -> Option<Cow<'_, str>> {
    let json = raw.get();
    match json.bytes().next()? {
        b'"' => serde_json::from_str(json).ok().map(|text| with_plain_spaces(text).into()),
        b'n' => Some("".into()),
        b'[' | b'{' => None,
        _ => Some(json.into()),
    }
}
