//! Reads CSV as spreadsheets and database tools save it: with any common separator, and perhaps with
//! a title above the header. A row that may have been split wrongly is an error rather than a wrong
//! record.

use std::borrow::Cow;

use super::decode::without_invisibles;
use super::dialect::{self, DialectDetector};
use super::rows::{Cell, CsvDialect, Rows};
use super::table::{RowKind, Table};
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
    let mut columns = Columns::none_of(wanted);
    columns.names = header.texts().map(str::to_owned).collect();
    let mut positions = Vec::new();
    for name in wanted {
        let names = &columns.names;
        let mut found =
            (0..names.len()).filter(|index| names_equal_loosely(&normalize(&names[*index]), name));
        positions.push(found.next());
        if found.next().is_some() {
            let message = format!("two columns are called \"{name}\"");
            return Err(FileDiagnostic::new(Some(header.line), message, "rename one of them"));
        }
    }
    columns.present = positions.iter().map(Option::is_some).collect();
    columns.may_lack_header = !columns.present.contains(&true);
    let Some(sink) = sink else { return Ok(columns) };
    let dialect =
        DialectDetector { text, header: &header, standard }.detect_dialect(file.has_escapes)?;
    let decoder = ValueDecoder {
        file,
        dialect,
        is_csvde: columns.names.iter().any(|name| name == "DN"),
        has_quoted_header: header.cells.iter().any(|cell| cell.is_quoted),
    };
    let mut table = Table::new(header, dialect.separator, wanted);
    for row in Rows::new(text, dialect) {
        if table.classify(&row, &mut columns)? == RowKind::Other {
            continue;
        }
        let mut texts = Vec::with_capacity(positions.len());
        for position in &positions {
            texts.push(match position.and_then(|index| row.cells.get(index)) {
                Some(cell) => decoder.decode(cell, row.line, &mut columns)?,
                None => "".into(),
            });
        }
        sink(&texts.iter().map(|text| Values::from(&**text)).collect::<Vec<_>>());
    }
    Ok(columns)
}

/// Turns cells into values, by the conventions of the tool that wrote the file.
struct ValueDecoder<'a> {
    file: &'a DataFile,
    dialect: CsvDialect,
    is_csvde: bool,
    has_quoted_header: bool,
}

impl ValueDecoder<'_> {
    fn decode<'c>(
        &self,
        cell: &'c Cell<'_>,
        line: usize,
        columns: &mut Columns,
    ) -> Result<Cow<'c, str>, FileDiagnostic> {
        let text = cell.text.trim();
        if self.is_csvde && text.contains("X'") {
            let parts: Option<Vec<String>> = text.split(';').map(decode_csvde).collect();
            return parts.map(|parts| parts.join(";").into()).ok_or_else(|| {
                let hint = "export with `csvde -u`, or map no attribute to this column";
                FileDiagnostic::new(Some(line), "a hex value is not UTF-8 text", hint)
            });
        }
        let CsvDialect { separator, has_escapes, .. } = self.dialect;
        if cell.is_quoted {
            // A writer that leaves the header bare quotes only the values that need it.
            if matches!(separator, b'\t' | b'|')
                && !self.has_quoted_header
                && !text.is_empty()
                && !text.contains([char::from(separator), '"', '\r', '\n', ',', ';'])
            {
                let hint = "if they belong to the value, export the table as CSV with commas";
                columns.warn(line, "the quotes around a value are dropped", hint);
            }
            return Ok(Cow::Borrowed(&cell.text));
        }
        match &self.file.null {
            Some(null) if text == null => return Ok("".into()),
            None if text == "\\N" && !has_escapes => return Ok("".into()),
            None if text == "NULL" => {
                let hint = "set `null = \"NULL\"` if it stands for no value, or else `null = \"\"`";
                columns.warn(line, "NULL is served as text", hint);
            }
            _ => {}
        }
        if separator == b'\t'
            && !has_escapes
            && self.file.has_escapes.is_none()
            && ["\\n", "\\t", "\\\\"].iter().any(|escape| text.contains(escape))
        {
            let hint = "set `escapes = true` if it comes from MySQL or PostgreSQL, or else `escapes = false`";
            columns.warn(line, "a backslash is served as text", hint);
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
