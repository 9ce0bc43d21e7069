//! Tells the records of a delimited file from its titles, rulers, remarks and footers, and refuses
//! a row that may be only a part of a record.

use super::dialect::count_names;
use super::rows::{MAX_CELLS, Row, SplitError};
use super::{Columns, FileDiagnostic};
use crate::ir::text::names_equal_loosely;

const EXPORT_AGAIN: &str = "export the table as CSV with quotes";

#[derive(PartialEq)]
pub(super) enum RowKind {
    Record,
    Other,
}

/// What is known of a table while its rows are read.
pub(super) struct Table<'a> {
    header: Row<'a>,
    separator: char,
    wanted: &'a [String],
    /// The wanted names that the header has.
    found_names: Vec<String>,
    /// The number of columns, without unnamed ones at the end.
    width: usize,
    /// A ruler shows that the table was drawn for a terminal, where long values are wrapped.
    has_ruler: bool,
    rows_since_footer: usize,
    /// The line and the number of cells of the first record that is not short.
    first_whole_row: Option<(usize, usize)>,
    /// The line and the number of cells of the previous row, if it had too few.
    last_short_row: Option<(usize, usize)>,
}

impl<'a> Table<'a> {
    pub(super) fn new(header: Row<'a>, separator: u8, wanted: &'a [String]) -> Self {
        let is_found = |name: &&String| header.texts().any(|cell| names_equal_loosely(cell, name));
        let last_named = header.cells.iter().rposition(|cell| !cell.text.trim().is_empty());
        Self {
            separator: separator.into(),
            wanted,
            found_names: wanted.iter().filter(is_found).cloned().collect(),
            width: last_named.map_or(0, |last| last + 1),
            header,
            has_ruler: false,
            rows_since_footer: 0,
            first_whole_row: None,
            last_short_row: None,
        }
    }

    /// Takes each row of the file in turn. A doubtful one gives an error, or a warning in `columns`.
    pub(super) fn classify(
        &mut self,
        row: &Row<'_>,
        columns: &mut Columns,
    ) -> Result<RowKind, FileDiagnostic> {
        let error =
            |message: &str, hint: &str| Err(FileDiagnostic::new(Some(row.line), message, hint));
        if is_same_header(row, &self.header) {
            return Ok(RowKind::Other);
        }
        if self.looks_like_header(row) {
            let message = format!("this row and line {} both look like headers", self.header.line);
            return error(&message, "keep one table, with one header, in a file");
        }
        if is_ruler(row) {
            self.has_ruler = true;
            return Ok(RowKind::Other);
        }
        if row.start <= self.header.start || self.is_remark(row) {
            return Ok(RowKind::Other);
        }
        match row.error {
            Some(SplitError::UnclosedQuote) => {
                return error(
                    "a quote is not closed",
                    "close it, and check that the file is whole",
                );
            }
            Some(SplitError::QuoteInsideValue) => {
                return error("a quote stands inside a quoted value", "write it twice");
            }
            Some(SplitError::TooManyCells) => {
                let message = format!("this row has more than {MAX_CELLS} values");
                return error(&message, "check the file's line ends");
            }
            None => {}
        }
        if self.is_wrapped(row) {
            return error("a value seems to be wrapped over several rows", EXPORT_AGAIN);
        }
        if let Some(count) = footer_count(row) {
            let found = std::mem::take(&mut self.rows_since_footer);
            if self.width > 1 && count != found {
                let message = format!("this footer counts {count} rows, and there are {found}");
                return error(&message, EXPORT_AGAIN);
            }
            return Ok(RowKind::Other);
        }
        if row.cells.len() > 1 || !row.is_blank() {
            self.rows_since_footer += 1;
        }
        if row.is_blank() {
            return Ok(RowKind::Other);
        }
        if let Some(extra) = row.texts().skip(self.width).position(|text| !text.is_empty()) {
            let message = format!("value {} has no column in the header", self.width + extra + 1);
            return error(&message, &format!("name the column, or {}", self.quoting_hint()));
        }
        if row.cells.len() < self.width {
            self.check_short_row(row, columns)?;
        } else {
            self.check_whole_row(row, columns);
        }
        Ok(RowKind::Record)
    }

    fn quoting_hint(&self) -> String {
        format!("put quotes around any value that holds {:?}", self.separator)
    }

    /// A record may hold a name or two, as a help desk called Email does. A header shares names with
    /// the first one, or holds nothing else.
    fn looks_like_header(&self, row: &Row<'_>) -> bool {
        let count = count_names(row, self.wanted);
        count >= 2 && (count_names(row, &self.found_names) >= 2 || count == row.value_count())
    }

    fn is_remark(&self, row: &Row<'_>) -> bool {
        let first = &row.cells[0];
        let starts = ["# ", "-- ", "// ", "Completion time: "];
        row.cells.len() < self.width
            && !first.is_quoted
            && starts.iter().any(|start| first.text.starts_with(start))
    }

    /// psql ends a cell with `+` if its value goes on in the next row. sqlite3 marks nothing, and pads
    /// the cells whose values have ended.
    fn is_wrapped(&self, row: &Row<'_>) -> bool {
        if self.separator != '|' || !self.has_ruler || row.is_blank() {
            return false;
        }
        if row.cells.iter().any(|cell| cell.text.starts_with(' ') && cell.text.ends_with('+')) {
            return true;
        }
        let is_padding = |text: &str| text.len() > 2 && text.trim().is_empty();
        let first_column = self.header.texts().position(|name| !name.is_empty()).unwrap_or(0);
        let lacks_first = row.cells.get(first_column).is_some_and(|cell| is_padding(&cell.text));
        let has_padding = row.cells.iter().any(|cell| is_padding(&cell.text));
        let has_one_of_many = row.value_count() == 1 && self.header.value_count() > 1;
        self.rows_since_footer > 0 && (lacks_first || (has_padding && has_one_of_many))
    }

    fn check_whole_row(&mut self, row: &Row<'_>, columns: &mut Columns) {
        self.last_short_row = None;
        let length = row.cells.len();
        let (first_line, first_length) = *self.first_whole_row.get_or_insert((row.line, length));
        if length != first_length && length.max(first_length) > self.header.cells.len() {
            let line = if length > first_length { row.line } else { first_line };
            let message = "this row has more separators than the others, so its values may be in the wrong columns";
            columns.warn(line, message, &self.quoting_hint());
        }
        if self.width > 2 && row.value_count() == 1 && row.cells[0].text.trim().contains(' ') {
            let message = "this row has only its first value, and is served as a record";
            columns.warn(row.line, message, "remove it if it is a remark");
        }
    }

    /// Warns of a short row. In the output of a database tool, two that add up to a whole one are an error.
    fn check_short_row(
        &mut self,
        row: &Row<'_>,
        columns: &mut Columns,
    ) -> Result<(), FileDiagnostic> {
        let length = row.cells.len();
        if let Some((line, previous_length)) = self.last_short_row
            && previous_length + length == self.width + 1
            && matches!(self.separator, '\t' | '|')
        {
            let message = "this row and the next are short, as if a value held a line break";
            return Err(FileDiagnostic::new(Some(line), message, EXPORT_AGAIN));
        }
        self.last_short_row = Some((row.line, length));
        if length == 1 {
            let message = "this row has one value and no separator, and is served as a record";
            let hint = "remove it if it is a remark, or quote the value that it continues";
            columns.warn(row.line, message, hint);
        } else {
            let message =
                "this row has fewer values than the header, and the last ones are taken as empty";
            columns.warn(row.line, message, "put quotes around any value that holds a line break");
        }
        Ok(())
    }
}

/// Returns whether the row repeats the header, as happens where exports were concatenated.
fn is_same_header(row: &Row<'_>, header: &Row<'_>) -> bool {
    row.cells.len() == header.cells.len()
        && row.texts().zip(header.texts()).all(|(cell, name)| names_equal_loosely(cell, name))
}

/// Returns whether the row is a code fence, or a ruler of a table from Markdown or a database tool.
pub(super) fn is_ruler(row: &Row<'_>) -> bool {
    let consists_of = |marks: &str| row.texts().all(|text| text.chars().all(|c| marks.contains(c)));
    let has = |part| row.texts().any(|text| text.contains(part));
    (has("`") && consists_of("`")) || (has("---") && consists_of("-+:| "))
}

/// Reads a footer such as `(3 rows)`, `(3 rows affected)`, `3 rows selected.` or `3 rows in set (0.01 sec)`.
pub(super) fn footer_count(row: &Row<'_>) -> Option<usize> {
    let [cell] = &row.cells[..] else { return None };
    let (count, words) = cell.text.trim().trim_start_matches('(').split_once(" row")?;
    let ending = words.trim_start_matches("(s)").trim_start_matches('s');
    let endings = [")", " affected", " selected", " in set"];
    if endings.iter().any(|known| ending.starts_with(known)) { count.parse().ok() } else { None }
}
