//! Finds a delimited file's header, its separator, and how it protects its values.

use std::cmp::Reverse;

use super::FileDiagnostic;
use super::rows::{Dialect, Row, Rows};
use crate::ir::text::names_equal_loosely;

const SEPARATORS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// The header must be among this many non-empty rows at the start of the file.
const MAX_HEADER_SEARCH_ROWS: usize = 20;

/// Counts how many of the names are among a row's cells.
pub(super) fn count_names(row: &Row<'_>, names: &[String]) -> usize {
    names.iter().filter(|name| row.texts().any(|cell| names_equal_loosely(cell, name))).count()
}

/// Finds the separator and the early row that together show the most wanted names.
pub(super) fn find_header<'a>(
    text: &'a str,
    wanted: &[String],
) -> Result<(Dialect, Row<'a>), FileDiagnostic> {
    let candidates = SEPARATORS.into_iter().flat_map(|separator| {
        let dialect = Dialect { separator, has_quotes: true, has_escapes: false };
        let rows = Rows::new(text, dialect).filter(|row| !row.is_blank());
        rows.take(MAX_HEADER_SEARCH_ROWS).map(move |row| (dialect, row))
    });
    let best = candidates.min_by_key(|(_, row)| {
        (Reverse(count_names(row, wanted)), row.line, Reverse(row.cells.len()))
    });
    best.ok_or_else(|| {
        FileDiagnostic::new(None, "the file is empty", "it needs at least a row of column names")
    })
}

/// Returns the dialect in which the rows below the header are to be read. `standard` is the one of
/// RFC 4180, which is kept unless the file shows that it has another.
pub(super) fn detect(
    text: &str,
    standard: Dialect,
    header: &Row<'_>,
    configured_escapes: Option<bool>,
) -> Dialect {
    let body = |dialect| Rows::new(text, dialect).filter(|row| row.line > header.line);
    let is_well_quoted = |dialect| body(dialect).all(|row| row.error.is_none());
    let has_nulls = || {
        text.contains("\\N")
            && body(standard)
                .any(|row| row.cells.iter().any(|cell| !cell.is_quoted && cell.text == "\\N"))
    };
    let has_escaped_quotes = || {
        text.contains("\\\"")
            && !is_well_quoted(standard)
            && is_well_quoted(Dialect { has_escapes: true, ..standard })
    };
    let has_escapes = configured_escapes.unwrap_or_else(|| has_nulls() || has_escaped_quotes());
    let quoted = Dialect { has_escapes, ..standard };
    if standard.separator != b'\t'
        || header.cells.iter().any(|cell| cell.is_quoted)
        || !text.contains('"')
    {
        return quoted;
    }
    // Many tools write tabs and never quote. Their quotes then seem misplaced, or to join lines that
    // are whole rows.
    let unquoted = Dialect { has_quotes: false, ..quoted };
    let joins_lines = || body(quoted).count() < body(unquoted).count();
    let has_whole_lines =
        body(unquoted).all(|row| row.cells.len() == header.cells.len() || row.is_blank());
    let is_unquoted =
        has_whole_lines && header.cells.len() > 1 && (!is_well_quoted(quoted) || joins_lines());
    if is_unquoted { unquoted } else { quoted }
}
