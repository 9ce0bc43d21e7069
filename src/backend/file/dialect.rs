//! Finds a delimited file's header, its separator, and how it protects its values.

use std::cmp::Reverse;

use super::FileDiagnostic;
use super::rows::{Cell, CsvDialect, Row, Rows};
use super::table::{footer_count, is_ruler};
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
) -> Result<(CsvDialect, Row<'a>), FileDiagnostic> {
    let candidates = SEPARATORS.into_iter().flat_map(|separator| {
        let dialect = CsvDialect { separator, has_quotes: true, has_escapes: false };
        let rows = Rows::new(text, dialect).filter(|row| !row.is_blank());
        rows.take(MAX_HEADER_SEARCH_ROWS).map(move |row| (dialect, row))
    });
    let best = candidates.min_by_key(|(_, row)| {
        (Reverse(count_names(row, wanted)), row.start, Reverse(row.cells.len()))
    });
    let (dialect, header) = best.ok_or_else(|| {
        FileDiagnostic::new(None, "the file is empty", "it needs at least a row of column names")
    })?;
    // A record may hold a name or two. The true header is then a row above it that is just as full.
    let (name_count, value_count) = (count_names(&header, wanted), header.value_count());
    if name_count < value_count.min(3) {
        let mut above = Rows::new(text, dialect).take_while(|row| row.start < header.start);
        if let Some(row) = above.find(|row| row.value_count() >= value_count) {
            return Err(FileDiagnostic::new(
                Some(row.line),
                format!("either this row or line {} may be the header", header.line),
                "remove this row if it is a title, or else map the attributes to its names",
            ));
        }
    }
    Ok((dialect, header))
}

/// Finds the dialect of the delimited text below a header.
pub(super) struct DialectDetector<'a> {
    pub text: &'a str,
    pub header: &'a Row<'a>,
    /// The dialect of RFC 4180, with the file's separator.
    pub standard: CsvDialect,
}

impl<'a> DialectDetector<'a> {
    /// Returns the standard dialect, unless the rows show that they have another.
    pub(super) fn detect_dialect(
        &self,
        configured_escapes: Option<bool>,
    ) -> Result<CsvDialect, FileDiagnostic> {
        let has_escapes = match configured_escapes {
            Some(has_escapes) => has_escapes,
            None => self.has_escapes()?,
        };
        let quoted = CsvDialect { has_escapes, ..self.standard };
        Ok(CsvDialect { has_quotes: !self.has_quotes_as_text(quoted), ..quoted })
    }

    fn rows(&self, dialect: CsvDialect) -> impl Iterator<Item = Row<'a>> {
        Rows::new(self.text, dialect).filter(|row| row.start > self.header.start)
    }

    fn is_well_quoted(&self, dialect: CsvDialect) -> bool {
        self.rows(dialect).all(|row| row.error.is_none())
    }

    fn has_nulls(&self) -> bool {
        let is_null = |cell: &Cell<'_>| !cell.is_quoted && cell.text == "\\N";
        self.text.contains("\\N")
            && self.rows(self.standard).any(|row| row.cells.iter().any(is_null))
    }

    /// PostgreSQL writes `\N` or `\"` on request in files whose other backslashes are text, so those
    /// signs count only if every backslash can be an escape.
    fn has_escapes(&self) -> Result<bool, FileDiagnostic> {
        let has_escaped_quotes = || {
            self.text.contains("\\\"")
                && !self.is_well_quoted(self.standard)
                && self.is_well_quoted(CsvDialect { has_escapes: true, ..self.standard })
        };
        if !self.has_nulls() && !has_escaped_quotes() {
            return Ok(false);
        }
        let separator = self.standard.separator;
        let mut doubtful = None;
        let mut bytes = self.text.bytes().enumerate().peekable();
        while bytes.any(|(_, byte)| byte == b'\\') {
            let Some((position, escaped)) = bytes.next() else { break };
            let ends_cell = |byte: u8| byte == separator || byte == b'\r' || byte == b'\n';
            match escaped {
                b'N' if bytes.peek().is_none_or(|(_, next)| ends_cell(*next)) => {}
                b'\\' | b'"' | b'\'' => {}
                b'n' | b'r' | b't' | b'b' | b'f' | b'v' | b'0' | b'Z' => {
                    doubtful = doubtful.or(Some(position));
                }
                other if ends_cell(other) => {}
                _ => return Ok(false),
            }
        }
        match doubtful {
            Some(position) if separator != b'\t' => Err(FileDiagnostic::new(
                Some(1 + self.text[..position].matches('\n').count()),
                "a backslash here may be an escape, or may be text",
                "set `escapes = true` or `escapes = false`, or export the table as plain CSV",
            )),
            _ => Ok(true),
        }
    }

    /// Many tools write tabs or bars and never quote. Their quotes then seem misplaced, or to join lines
    /// that are whole rows, or they stand where a writer that quotes would not leave them.
    fn has_quotes_as_text(&self, quoted: CsvDialect) -> bool {
        let width = self.header.cells.len();
        if !matches!(quoted.separator, b'\t' | b'|')
            || width == 1
            || self.header.cells.iter().any(|cell| cell.is_quoted)
            || !self.text.contains('"')
        {
            return false;
        }
        let unquoted = CsvDialect { has_quotes: false, ..quoted };
        let is_whole = |row: Row<'_>| {
            row.cells.len() == width
                || row.is_blank()
                || is_ruler(&row)
                || footer_count(&row).is_some()
        };
        if !self.rows(unquoted).all(is_whole) {
            return false;
        }
        let has_bare_quote = |cell: &Cell<'_>| !cell.is_quoted && cell.text.contains('"');
        !self.is_well_quoted(quoted)
            || self.rows(quoted).count() < self.rows(unquoted).count()
            || self.rows(quoted).any(|row| is_ruler(&row) || row.cells.iter().any(has_bare_quote))
            || (quoted.has_escapes && self.has_nulls())
    }
}
