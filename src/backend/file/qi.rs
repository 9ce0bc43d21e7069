//! Reads qi's dump, in which each line is an entry of `id:value` pairs between tabs.
//!
//! A dump has every field, passwords too. With qi's field list, only what qi would show to a stranger
//! is read. Without it, fields are known by their numbers alone.

use std::path::Path;

use super::rows::unescape;
use super::{Columns, FileDiagnostic, RowSink};
use crate::config::DataFile;
use crate::ir::Values;
use crate::ir::text::names_equal_loosely;

/// An entry that has this field shows only its ForcePub fields.
const SUPPRESS_ID: u32 = 43;
/// The properties start at this part of a line in the field list.
const FIRST_PROPERTY: usize = 5;

struct Field {
    id: u32,
    name: String,
    is_force_pub: bool,
    /// A value that starts with `*` is hidden.
    is_turn: bool,
}

fn parse_pair(pair: &str) -> Option<(u32, &str)> {
    let (id, value) = pair.split_once(':')?;
    Some((id.parse().ok()?, value))
}

/// Returns whether a line is an entry of a dump.
pub(super) fn is_entry(line: &str) -> bool {
    line.contains('\t')
        && line.split('\t').all(|pair| pair.is_empty() || parse_pair(pair).is_some())
}

/// Reads the Public fields of a list whose lines are `id:name:length:description:merge:properties`.
fn read_public_fields(path: &Path) -> Result<Vec<Field>, FileDiagnostic> {
    let error = |problem: String| {
        let message = format!("cannot use the field list {}: {problem}", path.display());
        FileDiagnostic::new(None, message, "`fields` names qi's own list, such as prod.cnf")
    };
    let not_a_field = |index: usize| error(format!("line {} does not describe a field", index + 1));
    let bytes = std::fs::read(path).map_err(|cause| error(cause.to_string()))?;
    let text = String::from_utf8_lossy(&bytes);
    let mut fields = Vec::new();
    for (index, line) in text.trim_start_matches('\u{feff}').lines().enumerate() {
        if line.trim().is_empty() || line.starts_with('#') {
            continue;
        }
        // As qi does, this skips empty parts and knows a property by its first letter.
        let parts: Vec<&str> = line.split(':').filter(|part| !part.is_empty()).collect();
        let [id, name, _, ..] = parts[..] else { return Err(not_a_field(index)) };
        let id = id.trim().parse().map_err(|_| not_a_field(index))?;
        let properties = parts.get(FIRST_PROPERTY..).unwrap_or_default();
        let has = |start: &str| {
            properties
                .iter()
                .any(|property| property.trim().to_ascii_lowercase().starts_with(start))
        };
        if has("p") && !has("private") && !has("e") {
            let name = name.trim().to_owned();
            fields.push(Field { id, name, is_force_pub: has("f"), is_turn: has("t") });
        }
    }
    Ok(fields)
}

/// Returns the fields that the mapping names by number. Nothing is known of their properties.
fn numbered_fields(wanted: &[String]) -> Result<Vec<Field>, FileDiagnostic> {
    let mut fields = Vec::new();
    for name in wanted {
        if let Ok(id) = name.parse() {
            fields.push(Field { id, name: name.clone(), is_force_pub: false, is_turn: true });
        }
    }
    if fields.is_empty() {
        return Err(FileDiagnostic::new(
            None,
            "this is a dump of qi, which needs its field list",
            "put the list beside it, with the same name and the ending .cnf, or set `fields`",
        ));
    }
    Ok(fields)
}

/// The [`Reader`](super::Reader) for qi's dump. Without a sink, it reads only the field list.
pub(super) fn read(
    file: &DataFile,
    text: &str,
    wanted: &[String],
    sink: Option<RowSink<'_>>,
) -> Result<Columns, FileDiagnostic> {
    let fields = match file.field_list() {
        Some(path) => read_public_fields(&path)?,
        None => numbered_fields(wanted)?,
    };
    let find = |name: &String| {
        fields
            .iter()
            .find(|field| names_equal_loosely(&field.name, name) || name.parse() == Ok(field.id))
    };
    let wanted_fields: Vec<Option<&Field>> = wanted.iter().map(find).collect();
    let columns = Columns {
        names: fields.iter().map(|field| field.name.clone()).collect(),
        present: wanted_fields.iter().map(Option::is_some).collect(),
        ..Columns::none_of(wanted)
    };
    let Some(sink) = sink else { return Ok(columns) };
    for (index, line) in text.lines().enumerate().filter(|(_, line)| !line.trim().is_empty()) {
        let pairs: Option<Vec<_>> =
            line.split('\t').filter(|pair| !pair.is_empty()).map(parse_pair).collect();
        let pairs = pairs.ok_or_else(|| {
            let hint = "a tab or a line break in a value is written as \\t or \\n";
            FileDiagnostic::new(
                Some(index + 1),
                "this line is not `id:value` pairs between tabs",
                hint,
            )
        })?;
        let value_of = |wanted_id| {
            pairs.iter().find(|(id, _)| *id == wanted_id).map_or("", |(_, value)| value)
        };
        let is_suppressed = !value_of(SUPPRESS_ID).is_empty();
        let mut texts = Vec::new();
        for field in &wanted_fields {
            let shown = field.filter(|field| field.is_force_pub || !is_suppressed);
            let value = shown.map_or("", |field| value_of(field.id));
            let is_turned_off = shown.is_some_and(|field| field.is_turn) && value.starts_with('*');
            texts.push(unescape(if is_turned_off { "" } else { value }));
        }
        sink(&texts.iter().map(|text| Values::from(&**text)).collect::<Vec<_>>());
    }
    Ok(columns)
}
