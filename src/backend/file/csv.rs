//! Reads CSV as spreadsheets save it: with any common separator, and perhaps with a title above the
//! header. A row that may have been split wrongly is an error rather than a wrong record.

use std::borrow::Cow;

use csv::{ReaderBuilder, StringRecord};

use super::{Columns, FileDiagnostic, RowSink};
use crate::ir::Values;
use crate::ir::text::{names_equal_loosely, normalize};

const SEPARATORS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// The header must be among this many non-empty rows at the start of the file.
const MAX_HEADER_SEARCH_ROWS: usize = 20;

/// The [`Reader`](super::Reader) for CSV. Without a sink, it reads only the header.
pub(crate) fn read(
    text: &str,
    wanted: &[String],
    sink: Option<RowSink<'_>>,
) -> Result<Columns, FileDiagnostic> {
    let (separator, header_row, header) = find_header(text, wanted)?;
    let text = &*without_padding(text, separator);
    let line_of = |row: &StringRecord| {
        let start = text_from_row(row, text)?;
        let before = &text[..text.len() - start.trim_start_matches(['\r', '\n']).len()];
        Some(1 + before.matches(if text.contains('\n') { '\n' } else { '\r' }).count())
    };
    let mut columns = Vec::new();
    for name in wanted {
        let mut found = (0..header.len())
            .filter(|index| names_equal_loosely(&normalize(&header[*index]), name));
        columns.push(found.next());
        if found.next().is_some() {
            let message = format!("two columns are called \"{name}\"");
            return Err(FileDiagnostic::new(line_of(&header), message, "rename one of them"));
        }
    }
    let names: Vec<String> = header.iter().map(|name| name.trim().to_owned()).collect();
    let present = columns.iter().map(Option::is_some).collect();
    let Some(sink) = sink else {
        return Ok(Columns { names, present, warning: None });
    };
    let width = names.iter().rposition(|name| !name.is_empty()).map_or(0, |last| last + 1);
    let mut warning = None;
    for (number, row) in rows(text, separator).enumerate() {
        if !quotes_are_closed(&row, text) {
            let hint = "close it, and double any quote inside a value";
            return Err(FileDiagnostic::new(line_of(&row), "a quote is not closed", hint));
        }
        let looks_like_header = count_wanted_names(&row, wanted) >= 2;
        if (number <= header_row && !looks_like_header) || is_same_header(&row, &header) {
            continue;
        }
        if looks_like_header {
            let message = format!(
                "this row and line {} both look like headers",
                line_of(&header).unwrap_or(1)
            );
            return Err(FileDiagnostic::new(
                line_of(&row),
                message,
                "keep one table, with one header, in a file",
            ));
        }
        let unnamed = row.iter().skip(width).find(|value| !value.trim().is_empty());
        if let Some(value) = unnamed {
            let message = format!("the value \"{value}\" has no column in the header");
            let hint =
                format!("put quotes around any value that holds {:?}", char::from(separator));
            return Err(FileDiagnostic::new(line_of(&row), message, hint));
        }
        if is_decoration(&row) {
            continue;
        }
        if row.len() == 1 && width > 1 && warning.is_none() {
            let message = "this row has one value and no separator, and is served as a record";
            let hint = "remove it if it is a footer or a remark";
            warning = Some(FileDiagnostic::new(line_of(&row), message, hint));
        }
        let values: Vec<Values<'_>> = columns
            .iter()
            .map(|column| column.and_then(|index| row.get(index)).unwrap_or("").into())
            .collect();
        sink(&values);
    }
    Ok(Columns { names, present, warning })
}

/// Returns the text from where the parser began to read `row` to the end of the file.
fn text_from_row<'a>(row: &StringRecord, text: &'a str) -> Option<&'a str> {
    let offset = usize::try_from(row.position()?.byte()).ok()?;
    text.get(offset..)
}

/// Counts how many of the wanted field names are among a row's cells.
fn count_wanted_names(row: &StringRecord, wanted: &[String]) -> usize {
    wanted.iter().filter(|name| row.iter().any(|cell| names_equal_loosely(cell, name))).count()
}

/// Returns whether the row repeats the header, as happens where exports were concatenated.
fn is_same_header(row: &StringRecord, header: &StringRecord) -> bool {
    row.len() == header.len()
        && row.iter().zip(header).all(|(cell, name)| names_equal_loosely(cell, name))
}

/// Detects a missing closing quote. The parser tolerates one by reading on to the next quote, which
/// swallows rows. A value of several lines is therefore accepted only if it appears in the text
/// exactly as a CSV writer would quote it.
fn quotes_are_closed(row: &StringRecord, text: &str) -> bool {
    let raw = text_from_row(row, text).unwrap_or("");
    let raw = &raw[..raw.floor_char_boundary(2 * row.as_slice().len() + 3 * row.len() + 1024)];
    let mut spanning = row.iter().filter(|value| value.contains(['\n', '\r']));
    let is_written = |value: &str| raw.contains(&format!("\"{}\"", value.replace('"', "\"\"")));
    spanning.all(|value| is_written(value) || is_written(value.trim_end_matches(' ')))
}

/// Removes the blanks before a quoted cell, as in `a, "b, c"`. After a blank, the parser would take
/// the quotes for ordinary text.
fn without_padding(text: &str, separator: u8) -> Cow<'_, str> {
    if !text.contains(" \"") {
        return text.into();
    }
    let ends = [char::from(separator), '\r', '\n'];
    let mut plain = String::with_capacity(text.len());
    let mut rest = text;
    while !rest.is_empty() {
        let unpadded = rest.trim_start_matches(' ');
        let cell_ends_after = |length: usize| {
            let next = unpadded[length..].trim_start_matches(' ').chars().next();
            next.is_none_or(|c| ends.contains(&c))
        };
        let (cell, quoted) = match quoted_length(unpadded) {
            Some(length) if cell_ends_after(length) => (unpadded, length),
            _ => (rest, 0),
        };
        let end = cell[quoted..].find(ends).map_or(cell.len(), |offset| quoted + offset + 1);
        plain.push_str(&cell[..end]);
        rest = &cell[end..];
    }
    plain.into()
}

/// Returns the length of the quoted value that starts the text, including its quotes.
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

/// Returns whether the row is empty, or is a code fence or a ruler of a table that was copied from
/// Markdown or from psql.
fn is_decoration(row: &StringRecord) -> bool {
    let text = row.as_slice().trim();
    text.trim_matches('`').is_empty()
        || (text.contains("---") && text.trim_matches(['-', '+', ':', '|', ' ']).is_empty())
}

/// Iterates over the rows. No error is lost, because the parser cannot fail on text in memory when
/// rows may have any length.
fn rows(text: &str, separator: u8) -> impl Iterator<Item = StringRecord> {
    let mut builder = ReaderBuilder::new();
    builder.delimiter(separator).has_headers(false).flexible(true);
    builder.from_reader(text.as_bytes()).into_records().flatten()
}

/// Finds the separator and the early row that together show the most wanted names. Returns the
/// separator, the row's index and the row.
fn find_header(text: &str, wanted: &[String]) -> Result<(u8, usize, StringRecord), FileDiagnostic> {
    if text.trim().is_empty() {
        return Err(FileDiagnostic::new(
            None,
            "the file is empty",
            "it needs at least a row of column names",
        ));
    }
    let texts = SEPARATORS.map(|separator| without_padding(text, separator));
    let candidates = SEPARATORS.iter().zip(&texts).flat_map(|(separator, text)| {
        let non_empty =
            rows(text, *separator).enumerate().filter(|(_, row)| !row.as_slice().trim().is_empty());
        non_empty.take(MAX_HEADER_SEARCH_ROWS).map(|(number, row)| (*separator, number, row))
    });
    let best = candidates.min_by_key(|(_, number, row)| {
        (std::cmp::Reverse(count_wanted_names(row, wanted)), *number, std::cmp::Reverse(row.len()))
    });
    best.ok_or_else(|| {
        FileDiagnostic::new(None, "no header row found", "start with a row of column names")
    })
}
