//! Reads CSV as spreadsheets and database tools save it: with any common separator, and perhaps with
//! a title above the header. A row that may have been split wrongly is an error rather than a wrong
//! record.

use std::borrow::Cow;

use super::decode::without_invisibles;
use super::dialect::{self, count_names};
use super::rows::{Cell, Dialect, QuoteError, Row, Rows};
use super::{Columns, FileDiagnostic, RowSink};
use crate::config::DataFile;
use crate::ir::Values;
use crate::ir::text::{names_equal_loosely, normalize};

/// The [`Reader`](super::Reader) for CSV. Without a sink, it reads only the header.
pub(super) fn read(
    file: &DataFile,
    text: &str,
    wanted: &[String],
    sink: Option<RowSink<'_>>,
) -> Result<Columns, FileDiagnostic> {
    let (standard, header) = dialect::find_header(text, wanted)?;
    let names: Vec<String> = header.texts().map(str::to_owned).collect();
    let mut columns = Vec::new();
    for name in wanted {
        let mut found =
            (0..names.len()).filter(|index| names_equal_loosely(&normalize(&names[*index]), name));
        columns.push(found.next());
        if found.next().is_some() {
            let message = format!("two columns are called \"{name}\"");
            return Err(FileDiagnostic::new(Some(header.line), message, "rename one of them"));
        }
    }
    let present: Vec<bool> = columns.iter().map(Option::is_some).collect();
    let Some(sink) = sink else {
        return Ok(Columns { names, present, warnings: Vec::new() });
    };
    let dialect = dialect::detect(text, standard, &header, file.has_escapes);
    let mut table = Table {
        file,
        dialect,
        wanted,
        own_names: columns.iter().flatten().map(|index| names[*index].clone()).collect(),
        width: names.iter().rposition(|name| !name.is_empty()).map_or(0, |last| last + 1),
        is_csvde: names.iter().any(|name| name == "DN"),
        header,
        rows_since_footer: 0,
        last_short_row: None,
        warnings: Vec::new(),
    };
    for row in Rows::new(text, dialect) {
        if !table.is_record(&row)? {
            continue;
        }
        let mut texts = Vec::with_capacity(columns.len());
        for column in &columns {
            texts.push(match column.and_then(|index| row.cells.get(index)) {
                Some(cell) => table.value(cell, row.line)?,
                None => "".into(),
            });
        }
        sink(&texts.iter().map(|text| Values::from(&**text)).collect::<Vec<_>>());
    }
    Ok(Columns { names, present, warnings: table.warnings })
}

/// What is known of a table while its rows are read.
struct Table<'a> {
    file: &'a DataFile,
    dialect: Dialect,
    header: Row<'a>,
    wanted: &'a [String],
    /// The wanted names that the header has.
    own_names: Vec<String>,
    /// The number of columns, without unnamed ones at the end.
    width: usize,
    is_csvde: bool,
    rows_since_footer: usize,
    /// The line and the number of cells of the previous row, if it had too few.
    last_short_row: Option<(usize, usize)>,
    warnings: Vec<FileDiagnostic>,
}

impl Table<'_> {
    /// Adds a warning, unless an earlier row has caused the same one.
    fn warn(&mut self, line: usize, message: &str, hint: &str) {
        if self.warnings.iter().all(|warning| warning.message != message) {
            self.warnings.push(FileDiagnostic::new(Some(line), message, hint));
        }
    }

    /// Returns false for a title, a header, a footer or the like, and fails for a doubtful row.
    fn is_record(&mut self, row: &Row<'_>) -> Result<bool, FileDiagnostic> {
        let error =
            |message: &str, hint: &str| Err(FileDiagnostic::new(Some(row.line), message, hint));
        if is_same_header(row, &self.header) {
            return Ok(false);
        }
        if self.looks_like_header(row) {
            let message = format!("this row and line {} both look like headers", self.header.line);
            return error(&message, "keep one table, with one header, in a file");
        }
        if row.line <= self.header.line || is_ruler(row) || self.is_remark(row) {
            return Ok(false);
        }
        match row.error {
            Some(QuoteError::Unclosed) => {
                return error(
                    "a quote is not closed",
                    "close it, and check that the file is whole",
                );
            }
            Some(QuoteError::InsideValue) => {
                return error("a quote stands inside a quoted value", "write it twice");
            }
            None => {}
        }
        if let Some(count) = footer_count(row) {
            let found = std::mem::take(&mut self.rows_since_footer);
            if self.width > 1 && count != found {
                let message = format!("this footer counts {count} rows, and there are {found}");
                return error(&message, "export the table again, as CSV with quotes");
            }
            return Ok(false);
        }
        if row.cells.len() > 1 || !row.is_blank() {
            self.rows_since_footer += 1;
        }
        if row.is_blank() {
            return Ok(false);
        }
        if let Some(extra) = row.texts().skip(self.width).position(|text| !text.is_empty()) {
            let message = format!("value {} has no column in the header", self.width + extra + 1);
            let separator = char::from(self.dialect.separator);
            return error(
                &message,
                &format!("put quotes around any value that holds {separator:?}"),
            );
        }
        self.check_length(row)?;
        Ok(true)
    }

    /// A record may hold a name or two, as a help desk called Email does. A header shares names with
    /// the first one, or holds nothing else.
    fn looks_like_header(&self, row: &Row<'_>) -> bool {
        let count = count_names(row, self.wanted);
        count >= 2
            && (count_names(row, &self.own_names) >= 2
                || count == row.texts().filter(|text| !text.is_empty()).count())
    }

    fn is_remark(&self, row: &Row<'_>) -> bool {
        let first = &row.cells[0];
        let starts = ["# ", "-- ", "// ", "Completion time: "];
        row.cells.len() < self.width
            && !first.is_quoted
            && starts.iter().any(|start| first.text.starts_with(start))
    }

    /// Warns of a short row. In the output of a database tool, two that add up to a whole one are an error.
    fn check_length(&mut self, row: &Row<'_>) -> Result<(), FileDiagnostic> {
        let length = row.cells.len();
        let previous = self.last_short_row.take();
        if length >= self.width {
            return Ok(());
        }
        if let Some((line, previous_length)) = previous
            && previous_length + length == self.width + 1
            && matches!(self.dialect.separator, b'\t' | b'|')
        {
            let message = "this row and the next are short, as if a value held a line break";
            return Err(FileDiagnostic::new(
                Some(line),
                message,
                "export the table as CSV with quotes",
            ));
        }
        self.last_short_row = Some((row.line, length));
        if length == 1 {
            let message = "this row has one value and no separator, and is served as a record";
            self.warn(
                row.line,
                message,
                "remove it if it is a remark, or quote the value that it continues",
            );
        } else {
            let message =
                "this row has fewer values than the header, and the last ones are taken as empty";
            self.warn(row.line, message, "put quotes around any value that holds a line break");
        }
        Ok(())
    }

    fn value<'c>(
        &mut self,
        cell: &'c Cell<'_>,
        line: usize,
    ) -> Result<Cow<'c, str>, FileDiagnostic> {
        let text = cell.text.trim();
        if self.is_csvde && text.contains("X'") {
            let parts: Option<Vec<String>> = text.split(';').map(decode_csvde).collect();
            return parts.map(|parts| parts.join(";").into()).ok_or_else(|| {
                let hint = "export with `csvde -u`, or map no attribute to this column";
                FileDiagnostic::new(Some(line), "a hex value is not UTF-8 text", hint)
            });
        }
        if cell.is_quoted {
            return Ok(Cow::Borrowed(&cell.text));
        }
        match &self.file.null {
            Some(null) if text == null => return Ok("".into()),
            None if text == "NULL" => {
                let hint = "set `null = \"NULL\"` if it stands for no value, or else `null = \"\"`";
                self.warn(line, "NULL is served as text", hint);
            }
            _ => {}
        }
        if self.dialect.separator == b'\t'
            && !self.dialect.has_escapes
            && self.file.has_escapes.is_none()
            && ["\\n", "\\t", "\\\\"].iter().any(|escape| text.contains(escape))
        {
            let hint = "set `escapes = true` if it comes from MySQL or PostgreSQL, or else `escapes = false`";
            self.warn(line, "a backslash is served as text", hint);
        }
        Ok(Cow::Borrowed(&cell.text))
    }
}

/// Decodes `X'5a6fc3ab'`, which is how csvde writes a value that is not ASCII. Other text stays as it is.
fn decode_csvde(value: &str) -> Option<String> {
    let Some(hex) = value.strip_prefix("X'").and_then(|rest| rest.strip_suffix('\'')) else {
        return Some(value.to_owned());
    };
    let mut bytes = Vec::new();
    for start in (0..hex.len()).step_by(2) {
        bytes.push(u8::from_str_radix(hex.get(start..start + 2)?, 16).ok()?);
    }
    String::from_utf8(bytes).ok().map(without_invisibles)
}

/// Returns whether the row repeats the header, as happens where exports were concatenated.
fn is_same_header(row: &Row<'_>, header: &Row<'_>) -> bool {
    row.cells.len() == header.cells.len()
        && row.texts().zip(header.texts()).all(|(cell, name)| names_equal_loosely(cell, name))
}

/// Returns whether the row is a code fence, or a ruler of a table from Markdown or a database tool.
fn is_ruler(row: &Row<'_>) -> bool {
    let consists_of = |marks: &str| row.texts().all(|text| text.chars().all(|c| marks.contains(c)));
    let has = |part| row.texts().any(|text| text.contains(part));
    (has("`") && consists_of("`")) || (has("---") && consists_of("-+:| "))
}

/// Reads a footer such as `(3 rows)`, `(3 rows affected)`, `3 rows selected.` or `3 rows in set (0.01 sec)`.
fn footer_count(row: &Row<'_>) -> Option<usize> {
    let [cell] = &row.cells[..] else { return None };
    let (count, words) = cell.text.trim().trim_start_matches('(').split_once(" row")?;
    let ending = words.trim_start_matches("(s)").trim_start_matches('s');
    let endings = [")", " affected", " selected", " in set"];
    if endings.iter().any(|known| ending.starts_with(known)) { count.parse().ok() } else { None }
}
