//! Reads the values of the records in a JSON data file.

use std::borrow::Cow;
use std::collections::BTreeSet;

use serde_json::value::RawValue;

use super::decode::without_invisibles;
use super::json_layout::{self, Layout, Members, as_list, members, path_below};
use super::{Columns, FileDiagnostic, RowSink, excerpt};
use crate::config::DataFile;
use crate::ir::ValueList;
use crate::ir::text::{names_equal_loosely, normalize};

/// The most names of unused keys that are collected for diagnostics.
const MAX_FIELD_NAMES: usize = 100;

/// Returns the number of the line on which a part of `text` starts.
pub(super) fn line_of(raw: &RawValue, text: &str) -> Option<usize> {
    let offset = raw.get().as_ptr().addr().checked_sub(text.as_ptr().addr())?;
    Some(1 + text.get(..offset)?.matches('\n').count())
}

/// The [`Reader`](super::Reader) for JSON. A file with no records counts as having every field.
pub(super) fn read(
    _: &DataFile,
    text: &str,
    wanted: &[String],
    sink: Option<RowSink<'_>>,
) -> Result<Columns, FileDiagnostic> {
    let mut reader = RecordReader {
        text,
        wanted,
        sink,
        unused_keys: BTreeSet::new(),
        present: vec![false; wanted.len()],
    };
    match json_layout::find(text, wanted)? {
        Layout::Records(objects) => {
            reader.present.fill(objects.is_empty());
            for object in objects {
                let Members(members) = serde_json::from_str(object.get()).map_err(|_| {
                    let hint = "write it as {\"name\": \"...\"}";
                    FileDiagnostic::new(line_of(object, text), "this record is not an object", hint)
                })?;
                reader.read(&members)?;
            }
        }
        Layout::Columns(columns) => {
            for index in 0..columns.first().map_or(0, |(_, cells)| cells.len()) {
                let row = columns.iter().map(|(key, cells)| (key.clone(), cells[index]));
                reader.read(&row.collect::<Vec<_>>())?;
            }
        }
    }
    let names = reader.unused_keys.into_iter().collect();
    Ok(Columns { names, present: reader.present, ..Columns::none_of(wanted) })
}

struct RecordReader<'a, 's> {
    text: &'a str,
    wanted: &'a [String],
    sink: Option<RowSink<'s>>,
    unused_keys: BTreeSet<String>,
    present: Vec<bool>,
}

impl RecordReader<'_, '_> {
    fn read(&mut self, members: &[(String, &RawValue)]) -> Result<(), FileDiagnostic> {
        let mut values: Vec<Option<ValueList<'_>>> = vec![None; self.wanted.len()];
        for (key, value) in members {
            let key = normalize(key);
            let error = |message: String, hint: &str| {
                FileDiagnostic::new(line_of(value, self.text), message, hint)
            };
            let mut is_used = false;
            for (index, path) in self.wanted.iter().enumerate() {
                let mut found = Vec::new();
                select(&key, value, path, &mut found);
                if found.is_empty() {
                    continue;
                }
                is_used = true;
                self.present[index] = true;
                let list = as_values(&found).map_err(|cause| {
                    let hint = match cause {
                        BadValue::Nested => format!(
                            "map a nested value as \"{path}.KEY\", or write one object for each record"
                        ),
                        BadValue::HalfCharacter => "a \\u escape in it is half of a character".to_owned(),
                    };
                    error(format!("bad value for \"{path}\""), &hint)
                })?;
                if values[index].replace(list).is_some() {
                    let message = format!("this record has \"{}\" twice", excerpt(&key));
                    return Err(error(message, "keep one, or use a list"));
                }
            }
            if !is_used && self.sink.is_none() && self.unused_keys.len() < MAX_FIELD_NAMES {
                self.unused_keys.insert(key.to_string());
            }
        }
        if let Some(sink) = &mut self.sink
            && !members.is_empty()
        {
            let row = values
                .iter()
                .map(|list| list.as_ref().map(ValueList::as_values).unwrap_or_default());
            sink(&row.collect::<Vec<_>>());
        }
        Ok(())
    }
}

/// Collects the values that a dotted path reaches through one member. It goes into every element of a list.
fn select<'a>(key: &str, value: &'a RawValue, path: &str, found: &mut Vec<&'a RawValue>) {
    if names_equal_loosely(path, key) {
        found.push(value);
    } else if let Some(rest) = path_below(path, key) {
        for element in as_list(value).unwrap_or_else(|| vec![value]) {
            for (inner_key, inner_value) in members(element) {
                select(&normalize(&inner_key), inner_value, rest, found);
            }
        }
    }
}

enum BadValue {
    /// An object, or a list in a list.
    Nested,
    /// A string with an unpaired surrogate.
    HalfCharacter,
}

/// Converts JSON values to the values of a field. A list gives one for each element.
fn as_values<'a>(found: &[&'a RawValue]) -> Result<ValueList<'a>, BadValue> {
    let mut values = ValueList::default();
    for raw in found {
        match as_list(raw) {
            None => values.push(as_text(raw)?, None),
            Some(elements) => {
                for element in elements {
                    values.push(as_text(element)?, None);
                }
            }
        }
    }
    Ok(values)
}

fn as_text(raw: &RawValue) -> Result<Cow<'_, str>, BadValue> {
    let json = raw.get();
    match json.bytes().next() {
        Some(b'"') => match serde_json::from_str(json) {
            Ok(text) => Ok(without_invisibles(text).into()),
            Err(_) => Err(BadValue::HalfCharacter),
        },
        Some(b'n') => Ok("".into()),
        Some(b'[' | b'{') => Err(BadValue::Nested),
        _ => Ok(json.into()),
    }
}
