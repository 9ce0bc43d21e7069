//! CSV as spreadsheets save it: any common separator, and perhaps a title above the header.

use std::io::Read;

use csv::{ReaderBuilder, StringRecord};

use super::{Columns, Flaw, RowSink};
use crate::ir::text::{normal_form, same_name};

const SEPARATORS: [u8; 4] = [b',', b';', b'\t', b'|'];
const HEADER_WITHIN_ROWS: usize = 20;

/// Appended as a last row. The parser takes an unclosed quote to run to the end of the file, and
/// then swallows this. The text itself holds no NUL.
const END_MARK: &str = "\n\0";

pub(crate) fn read(
    text: &str,
    wanted: &[String],
    mut sink: Option<RowSink<'_>>,
) -> Result<Columns, Flaw> {
    let (separator, header_row, header) = find_header(text, wanted)?;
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
    let rows = rows(text, separator).skip(header_row + 1).take(if sink.is_some() {
        usize::MAX
    } else {
        0
    });
    for row in rows {
        if row.len() == 1 && &row[0] == "\0" {
            break;
        }
        if row.as_slice().ends_with(END_MARK) {
            let hint = "close it, and double any quote inside a value";
            return Err(Flaw::new(line_of(&row), "a quote is not closed", hint));
        }
        let unnamed =
            row.iter().skip(width.map_or(0, |last| last + 1)).find(|v| !v.trim().is_empty());
        if let Some(value) = unnamed {
            let message = format!("the value \"{value}\" has no column in the header");
            let hint =
                format!("put quotes around any value that holds {:?}", char::from(separator));
            return Err(Flaw::new(line_of(&row), message, hint));
        }
        let repeats_header = row.iter().map(str::trim).eq(header.iter().map(str::trim));
        // Backticks alone are the fence around a table copied from Markdown.
        let is_blank = row.as_slice().trim().trim_matches('`').is_empty();
        if let Some(sink) = sink.as_mut().filter(|_| !repeats_header && !is_blank) {
            sink(
                &columns
                    .iter()
                    .map(|at| at.and_then(|at| row.get(at)).unwrap_or(""))
                    .collect::<Vec<_>>(),
            );
        }
    }
    Ok(Columns {
        names: header.iter().map(|name| name.trim().to_owned()).collect(),
        present: columns.iter().map(Option::is_some).collect(),
    })
}

/// Reading from text, with rows of any length allowed, cannot fail.
fn rows(text: &str, separator: u8) -> impl Iterator<Item = StringRecord> {
    let mut builder = ReaderBuilder::new();
    builder.delimiter(separator).has_headers(false).flexible(true);
    builder.from_reader(text.as_bytes().chain(END_MARK.as_bytes())).into_records().flatten()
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
    let candidates = SEPARATORS.iter().flat_map(|separator| {
        let filled =
            rows(text, *separator).enumerate().filter(|(_, row)| !row.as_slice().trim().is_empty());
        filled.take(HEADER_WITHIN_ROWS).map(|(number, row)| (*separator, number, row))
    });
    let best = candidates.min_by_key(|(_, number, row)| {
        let named = |name: &&String| row.iter().any(|cell| same_name(&normal_form(cell), name));
        let known = wanted.iter().filter(named).count();
        (std::cmp::Reverse(known), *number, std::cmp::Reverse(row.len()))
    });
    best.ok_or_else(|| Flaw::new(None, "no header row found", "start with a row of column names"))
}
