//! Reads vCards of versions 2.1, 3.0 (RFC 2426) and 4.0 (RFC 6350).

use encoding_rs::{Encoding, UTF_8};

use super::decode::without_invisibles;
use super::rows::unescape;
use super::{Columns, FileDiagnostic, RowSink};
use crate::config::DataFile;
use crate::ir::ValueList;
use crate::ir::text::names_equal_loosely;

/// Each field, with its property, and its position if it is one component of that property.
const FIELDS: [(&str, &str, Option<usize>); 14] = [
    ("Name", "FN", None),
    ("Surname", "N", Some(0)),
    ("Given_Name", "N", Some(1)),
    ("Nickname", "NICKNAME", None),
    ("Email", "EMAIL", None),
    ("Phone", "TEL", None),
    ("Title", "TITLE", None),
    ("Organization", "ORG", Some(0)),
    ("Department", "ORG", Some(1)),
    ("Address", "ADR", None),
    ("Www", "URL", None),
    ("Notes", "NOTE", None),
    ("Role", "ROLE", None),
    ("Uid", "UID", None),
];

fn is_quoted_printable(line: &str) -> bool {
    let head = line.split(':').next().unwrap_or("");
    head.to_ascii_uppercase().contains("QUOTED-PRINTABLE")
}

/// Joins folded lines and soft line breaks. Returns each with the number of its first line.
fn unfold(text: &str) -> Vec<(usize, String)> {
    let mut lines: Vec<(usize, String)> = Vec::new();
    let ending = if text.contains('\n') { '\n' } else { '\r' };
    for (index, line) in text.split(ending).map(|line| line.trim_end_matches('\r')).enumerate() {
        match lines.last_mut() {
            Some((_, last)) if last.ends_with('=') && is_quoted_printable(last) => {
                last.pop();
                last.push_str(line);
            }
            Some((_, last)) if line.starts_with([' ', '\t']) => last.push_str(&line[1..]),
            _ if line.trim().is_empty() => {}
            _ => lines.push((index + 1, line.to_owned())),
        }
    }
    lines
}

/// Splits a line at the first colon that is not in a quoted parameter.
fn split_line(line: &str) -> Option<(&str, &str)> {
    let mut is_quoted = false;
    for (position, c) in line.char_indices() {
        match c {
            '"' => is_quoted = !is_quoted,
            ':' if !is_quoted => return Some((&line[..position], &line[position + 1..])),
            _ => {}
        }
    }
    None
}

/// Decodes a quoted-printable value in the character set that its parameters name.
fn decode_quoted_printable(head: &str, value: &str) -> Option<String> {
    let mut pieces = value.split('=');
    let mut bytes = pieces.next()?.as_bytes().to_vec();
    for piece in pieces {
        let (hex, rest) = piece.split_at_checked(2)?;
        bytes.push(u8::from_str_radix(hex, 16).ok()?);
        bytes.extend(rest.bytes());
    }
    let head = head.to_ascii_uppercase();
    let encoding = match head.split(';').find_map(|parameter| parameter.strip_prefix("CHARSET=")) {
        Some(label) => Encoding::for_label(label.as_bytes())?,
        None => UTF_8,
    };
    let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes)?;
    Some(without_invisibles(text.into_owned()))
}

/// Splits a structured value at each semicolon that no backslash protects.
fn components(value: &str) -> Vec<&str> {
    let mut is_escaped = false;
    let is_separator = |c: char| {
        let is_separator = c == ';' && !is_escaped;
        is_escaped = c == '\\' && !is_escaped;
        is_separator
    };
    value.split(is_separator).collect()
}

fn field_text(property: &str, position: Option<usize>, value: &str) -> String {
    let decode = |text: &str| unescape(&text.replace("\\N", "\\n")).trim().to_owned();
    match (property, position) {
        (_, Some(position)) => decode(components(value).get(position).unwrap_or(&"")),
        ("ADR", _) => {
            let mut lines: Vec<String> = components(value).into_iter().map(decode).collect();
            lines.retain(|line| !line.is_empty());
            lines.join("\n")
        }
        ("TEL", _) => decode(value.strip_prefix("tel:").unwrap_or(value)),
        _ => decode(value),
    }
}

/// The [`Reader`](super::Reader) for vCard. A field may also be asked for by its property's name.
pub(super) fn read(
    _: &DataFile,
    text: &str,
    wanted: &[String],
    mut sink: Option<RowSink<'_>>,
) -> Result<Columns, FileDiagnostic> {
    let mut columns =
        Columns { names: Vec::new(), present: vec![false; wanted.len()], warnings: Vec::new() };
    let mut row = vec![ValueList::default(); wanted.len()];
    let mut card_start = None;
    for (number, line) in unfold(text) {
        let error = |message: &str, hint: &str| FileDiagnostic::new(Some(number), message, hint);
        let (head, value) = split_line(&line).ok_or_else(|| {
            error("this line is not `PROPERTY:value`", "a folded line starts with a blank")
        })?;
        // A property may have a group before it, as in `item1.EMAIL`.
        let property =
            head.split(';').next().and_then(|name| name.rsplit('.').next()).unwrap_or("");
        match (property.trim().to_ascii_uppercase().as_str(), card_start) {
            ("BEGIN", None) => card_start = Some(number),
            ("BEGIN", Some(_)) => {
                return Err(error("a card begins inside another", "end each with END:VCARD"));
            }
            (_, None) => {
                return Err(error("this line is outside any card", "begin each with BEGIN:VCARD"));
            }
            ("END", Some(_)) => {
                if let Some(sink) = &mut sink {
                    sink(&row.iter().map(ValueList::as_values).collect::<Vec<_>>());
                }
                row.fill(ValueList::default());
                card_start = None;
            }
            (property, Some(_)) => {
                for (field, _, position) in
                    FIELDS.into_iter().filter(|(_, name, _)| *name == property)
                {
                    if !columns.names.iter().any(|name| name == field) {
                        columns.names.push(field.to_owned());
                    }
                    for (index, name) in wanted.iter().enumerate() {
                        let is_property = position.is_none() && names_equal_loosely(name, property);
                        if !is_property && !names_equal_loosely(name, field) {
                            continue;
                        }
                        let value = match is_quoted_printable(head) {
                            true => decode_quoted_printable(head, value).ok_or_else(|| {
                                error(
                                    "this quoted-printable value is not text in its charset",
                                    "export the cards as version 3.0 or 4.0",
                                )
                            })?,
                            false => value.to_owned(),
                        };
                        columns.present[index] = true;
                        row[index].push(field_text(property, position, &value), None);
                    }
                }
            }
        }
    }
    match card_start {
        Some(_) => Err(FileDiagnostic::new(
            card_start,
            "this card has no END:VCARD",
            "check that the file is whole",
        )),
        None => Ok(columns),
    }
}
