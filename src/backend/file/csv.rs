//! CSV as spreadsheets save it: any common separator, and perhaps a title above the header.

use std::borrow::Cow;

use csv::{ReaderBuilder, StringRecord};

use super::{Columns, Flaw, RowSink};
use crate::ir::text::{normal_form, same_name};

const SEPARATORS: [u8; 4] = [b',', b';', b'\t', b'|'];
const HEADER_WITHIN_ROWS: usize = 20;

pub(crate) fn read(
    text: &str,
    wanted: &[String],
    mut sink: Option<RowSink<'_>>,
) -> Result<Columns, Flaw> {
    let (separator, header_row, header) = find_header(text, wanted)?;
    let text = &*without_padding(text, separator);
    let line_of = |row: &StringRecord| {
        let start = row.position().and_then(|at| text.get(usize::try_from(at.byte()).ok()?..))?;
        let before = &text[..text.len() - start.trim_start_matches(['\r', '\n']).len()];
        Some(1 + before.matches(if text.contains('\n') { '\n' } else { '\r' }).count())
    };
    let mut columns = Vec::new();
    for name in wanted {
        let mut found = (0..header.len()).filter(|at| same_name(&normal_form(&header[*at]), name));
        columns.push(found.next());
        if found.next().is_some() {
            let message = format!("two columns are called \"{name}\"");
            return Err(Flaw::new(line_of(&header), message, "rename one of them"));
        }
    }
    let width = header.iter().collect::<Vec<_>>().iter().rposition(|name| !name.trim().is_empty());
    let mut notice = None;
    for (number, row) in
        rows(text, separator).take(if sink.is_some() { usize::MAX } else { 0 }).enumerate()
    {
        if !quotes_are_closed(&row, text) {
            let hint = "close it, and double any quote inside a value";
            return Err(Flaw::new(line_of(&row), "a quote is not closed", hint));
        }
        if number <= header_row && names_in(&row, wanted) < 2 || is_same_header(&row, &header) {
            continue;
        }
        if names_in(&row, wanted) >= 2 {
            let message = format!(
                "this row and line {} both look like headers",
                line_of(&header).unwrap_or(1)
            );
            return Err(Flaw::new(
                line_of(&row),
                message,
                "keep one table, with one header, in a file",
            ));
        }
        let unnamed =
            row.iter().skip(width.map_or(0, |last| last + 1)).find(|v| !v.trim().is_empty());
        if let Some(value) = unnamed {
            let message = format!("the value \"{value}\" has no column in the header");
            let hint =
                format!("put quotes around any value that holds {:?}", char::from(separator));
            return Err(Flaw::new(line_of(&row), message, hint));
        }
        if let Some(sink) = sink.as_mut().filter(|_| !is_decoration(&row)) {
            if row.len() == 1 && width > Some(0) && notice.is_none() {
                let message = "this row has one value and no separator, and is served as a record";
                notice = Some(Flaw::new(
                    line_of(&row),
                    message,
                    "remove it if it is a footer or a remark",
                ));
            }
            sink(
                &columns
                    .iter()
                    .map(|at| at.and_then(|at| row.get(at)).unwrap_or(""))
                    .collect::<Vec<_>>(),
            );
        }
    }
    Ok(Columns {
        notice,
        names: header.iter().map(|name| name.trim().to_owned()).collect(),
        present: columns.iter().map(Option::is_some).collect(),
    })
}

/// How many of the wanted names are among a row's cells.
fn names_in(row: &StringRecord, wanted: &[String]) -> usize {
    wanted.iter().filter(|name| row.iter().any(|cell| same_name(cell, name))).count()
}

/// Exports that were joined repeat the header.
fn is_same_header(row: &StringRecord, header: &StringRecord) -> bool {
    row.len() == header.len() && row.iter().zip(header).all(|(cell, name)| same_name(cell, name))
}

/// The parser forgives a missing quote by running on to the next one, taking rows with it. A value
/// of several lines is sound only if it stands in the text exactly as it would be written.
fn quotes_are_closed(row: &StringRecord, text: &str) -> bool {
    let raw =
        row.position().and_then(|at| text.get(usize::try_from(at.byte()).ok()?..)).unwrap_or("");
    let raw = &raw[..raw.floor_char_boundary(2 * row.as_slice().len() + 3 * row.len() + 1024)];
    let mut spanning = row.iter().filter(|value| value.contains(['\n', '\r']));
    let is_written = |value: &str| raw.contains(&format!("\"{}\"", value.replace('"', "\"\"")));
    spanning.all(|value| is_written(value) || is_written(value.trim_end_matches(' ')))
}

/// Without the blanks in `a, "b, c"`, after which the parser would take the quotes for text.
fn without_padding(text: &str, separator: u8) -> Cow<'_, str> {
    if !text.contains(" \"") {
        return text.into();
    }
    let ends = [char::from(separator), '\r', '\n'];
    let (mut plain, mut rest) = (String::with_capacity(text.len()), text);
    while !rest.is_empty() {
        let unpadded = rest.trim_start_matches(' ');
        let is_whole = |length: &usize| {
            unpadded[*length..]
                .trim_start_matches(' ')
                .chars()
                .next()
                .is_none_or(|c| ends.contains(&c))
        };
        let (cell, quoted) =
            quoted_length(unpadded).filter(is_whole).map_or((rest, 0), |length| (unpadded, length));
        let end = cell[quoted..].find(ends).map_or(cell.len(), |at| quoted + at + 1);
        plain.push_str(&cell[..end]);
        rest = &cell[end..];
    }
    plain.into()
}

/// The length of the quoted value at the start, with its quotes.
fn quoted_length(text: &str) -> Option<usize> {
    let mut rest = text.strip_prefix('"')?;
    loop {
        rest = &rest[rest.find('"')? + 1..];
        match rest.strip_prefix('"') {
            Some(after_pair) => rest = after_pair,
            None => return Some(text.len() - rest.len()),
        }
    }
}

/// An empty row, or the fence or a ruler of a table that was copied from Markdown or from psql.
fn is_decoration(row: &StringRecord) -> bool {
    let text = row.as_slice().trim();
    text.trim_matches('`').is_empty()
        || (text.contains("---") && text.trim_matches(['-', '+', ':', '|', ' ']).is_empty())
}

/// Reading from text, with rows of any length allowed, cannot fail.
fn rows(text: &str, separator: u8) -> impl Iterator<Item = StringRecord> {
    let mut builder = ReaderBuilder::new();
    builder.delimiter(separator).has_headers(false).flexible(true);
    builder.from_reader(text.as_bytes()).into_records().flatten()
}

/// The separator and the early row that together show most of the wanted names.
fn find_header(text: &str, wanted: &[String]) -> Result<(u8, usize, StringRecord), Flaw> {
    if text.trim().is_empty() {
        return Err(Flaw::new(
            None,
            "the file is empty",
            "it needs at least a row of column names",
        ));
    }
    let texts = SEPARATORS.map(|separator| without_padding(text, separator));
    let candidates = SEPARATORS.iter().zip(&texts).flat_map(|(separator, text)| {
        let filled =
            rows(text, *separator).enumerate().filter(|(_, row)| !row.as_slice().trim().is_empty());
        filled.take(HEADER_WITHIN_ROWS).map(|(number, row)| (*separator, number, row))
    });
    let best = candidates.min_by_key(|(_, number, row)| {
        (std::cmp::Reverse(names_in(row, wanted)), *number, std::cmp::Reverse(row.len()))
    });
    best.ok_or_else(|| Flaw::new(None, "no header row found", "start with a row of column names"))
}
