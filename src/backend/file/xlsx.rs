//! Turns a sheet of an Excel workbook into CSV, so that titles and headers are found in one way.

use std::collections::{BTreeMap, HashMap};
use std::io::Cursor;

use calamine::{DataRef, Dimensions, Reader, SheetType, SheetVisible, Xlsx};
use zip::ZipArchive;

use super::FileDiagnostic;
use super::decode::MAX_FILE_BYTES;
use super::rows::MAX_CELLS;
use super::xlsx_cells::cell_text;
use crate::config::DataFile;

/// This is the limit of Excel itself.
const MAX_ROWS: u32 = 1 << 20;
/// A cell that is merged over this many columns holds a heading or a remark.
const MIN_HEADING_COLUMNS: u32 = 3;

type Workbook<'a> = Xlsx<Cursor<&'a [u8]>>;

fn unreadable(cause: impl std::fmt::Display) -> FileDiagnostic {
    let cause = super::excerpt(&cause.to_string());
    FileDiagnostic::new(
        None,
        format!("this archive is not a readable xlsx workbook ({cause})"),
        "save it as CSV",
    )
}

fn too_large() -> FileDiagnostic {
    FileDiagnostic::new(
        None,
        "the workbook holds more than 1 GiB",
        "split it over several upstreams",
    )
}

/// Converts the named sheet, or else the only visible one that has cells.
pub(super) fn to_csv(bytes: &[u8], file: &DataFile) -> Result<String, FileDiagnostic> {
    if file.has_escapes == Some(true) {
        return Err(FileDiagnostic::new(None, "a workbook has no escapes", "remove `escapes`"));
    }
    let mut archive = ZipArchive::new(Cursor::new(bytes)).map_err(unreadable)?;
    let mut size: u64 = 0;
    for index in 0..archive.len() {
        size = size.saturating_add(archive.by_index_raw(index).map_err(unreadable)?.size());
    }
    if size > MAX_FILE_BYTES {
        return Err(too_large());
    }
    let mut workbook = Xlsx::new(Cursor::new(bytes)).map_err(unreadable)?;
    let mut found = None;
    for candidate in workbook.sheets_metadata().to_vec() {
        let is_wanted = match &file.sheet {
            Some(name) => candidate.name.to_lowercase() == name.to_lowercase(),
            None => candidate.visible == SheetVisible::Visible,
        };
        if !is_wanted || candidate.typ != SheetType::WorkSheet {
            continue;
        }
        check_formulas(&mut workbook, &candidate.name)?;
        let text = convert(&mut workbook, &candidate.name, file.null.as_deref())?;
        if !text.is_empty() && found.replace(text).is_some() {
            let hint =
                format!("choose one with `sheet`: {}", super::list_names(&workbook.sheet_names()));
            return Err(FileDiagnostic::new(None, "several sheets have data", hint));
        }
    }
    found.ok_or_else(|| {
        let hint = format!("its sheets are: {}", super::list_names(&workbook.sheet_names()));
        FileDiagnostic::new(None, "the workbook has no such sheet, or it is empty", hint)
    })
}

fn cell_error((row, column): (u32, u32), problem: &str, hint: &str) -> FileDiagnostic {
    let message = format!("the cell in column {} {problem}", column.saturating_add(1));
    FileDiagnostic::new(Some(row as usize + 1), message, hint)
}

/// Fails for a formula that was saved without its result, and for a last row of totals, which would
/// be served as a record.
fn check_formulas(workbook: &mut Workbook<'_>, sheet: &str) -> Result<(), FileDiagnostic> {
    let mut cells = workbook.worksheet_cells_reader(sheet).map_err(unreadable)?;
    let mut last_row = 0;
    // A total that every row has belongs to the records, so only a column's first one counts.
    let mut first_total_rows = BTreeMap::new();
    while let Some(cell) = cells.next_cell_with_formula().map_err(unreadable)? {
        let (row, column) = cell.pos;
        if cell.value != DataRef::Empty {
            last_row = row;
        }
        let Some(formula) = cell.formula else { continue };
        if cell.value == DataRef::Empty {
            let hint = "open the workbook in a spreadsheet program, and save it";
            return Err(cell_error(cell.pos, "has a formula and no saved result", hint));
        }
        if ["SUBTOTAL(", "SUM(", "COUNT(", "COUNTA("].iter().any(|name| formula.starts_with(name)) {
            first_total_rows.entry(column).or_insert(row);
        }
    }
    match first_total_rows.into_iter().find(|(_, row)| *row == last_row) {
        Some((column, row)) => {
            Err(cell_error((row, column), "totals the rows above it", "remove the row of totals"))
        }
        None => Ok(()),
    }
}

fn convert(
    workbook: &mut Workbook<'_>,
    sheet: &str,
    null: Option<&str>,
) -> Result<String, FileDiagnostic> {
    let merged = workbook.merge_cells_by_sheet_name(sheet).map_err(unreadable)?;
    let mut writer = CsvWriter {
        merged: merged.into_iter().map(|region| (region.start, region)).collect(),
        ..CsvWriter::default()
    };
    let mut cells = workbook.worksheet_cells_reader(sheet).map_err(unreadable)?;
    let mut previous = None;
    while let Some((cell, style_id)) = cells.next_cell_with_style_id().map_err(unreadable)? {
        let position = cell.get_position();
        if previous >= Some(position) || position.0 >= MAX_ROWS {
            return Err(unreadable("its cells are out of order"));
        }
        previous = Some(position);
        let number_format =
            cells.styles().get(style_id).and_then(|style| style.number_format.as_ref());
        let format_code = number_format.map_or("", |format| &format.format_code);
        let value = cell_text(cell.get_value(), format_code)
            .map_err(|problem| cell_error(position, problem, "mend it, or empty it"))?;
        if !value.is_empty() && value.trim() != null.unwrap_or("\\N") {
            writer.add(position, value)?;
        }
    }
    writer.end_row()?;
    Ok(writer.text)
}

/// Writes one line of CSV for each row of a sheet, so that messages have the sheet's row numbers.
#[derive(Default)]
struct CsvWriter {
    text: String,
    /// The size of all values so far. Many cells can refer to one long string.
    value_bytes: u64,
    /// The merged regions, by their first cell.
    merged: HashMap<(u32, u32), Dimensions>,
    row: u32,
    /// The values of the current row, by column.
    values: BTreeMap<u32, String>,
    /// For each column, a value that is merged downwards, and the last row that it belongs to.
    inherited: BTreeMap<u32, (String, u32)>,
    /// Rows are padded to the widest so far, since a sheet leaves out empty cells.
    last_column: u32,
}

impl CsvWriter {
    fn add(&mut self, position: (u32, u32), value: String) -> Result<(), FileDiagnostic> {
        let (row, column) = position;
        if column as usize >= MAX_CELLS {
            return Err(cell_error(position, "is too far to the right", "empty it"));
        }
        self.value_bytes += value.len() as u64;
        if self.value_bytes > MAX_FILE_BYTES {
            return Err(too_large());
        }
        if row > self.row {
            self.end_row()?;
            self.text.extend((self.row..row).map(|_| '\n'));
            self.row = row;
        }
        self.values.insert(column, value);
        Ok(())
    }

    fn is_heading(&self) -> bool {
        let is_wide = |column: &u32| {
            let region = self.merged.get(&(self.row, *column));
            region.is_some_and(|region| region.end.1 >= column + MIN_HEADING_COLUMNS - 1)
        };
        self.values.len() == 1 && self.values.keys().all(is_wide)
    }

    fn end_row(&mut self) -> Result<(), FileDiagnostic> {
        if self.values.is_empty() || self.is_heading() {
            self.values.clear();
            return Ok(());
        }
        let mut values = std::mem::take(&mut self.values);
        self.inherited.retain(|_, (_, last_row)| *last_row >= self.row);
        for (column, (value, _)) in &self.inherited {
            values.entry(*column).or_insert_with(|| value.clone());
        }
        let mut written_column = 0;
        for (column, value) in values {
            self.text.extend((written_column..column).map(|_| ','));
            written_column = column;
            // A line break in a value becomes CR, which is not counted as a line.
            let quoted = value.replace('"', "\"\"").replace("\r\n", "\r").replace('\n', "\r");
            // The CSV reader warns of this value only if it has no quotes.
            if value == "NULL" {
                self.text += &value;
            } else {
                self.text.extend(["\"", &quoted, "\""]);
            }
            if let Some(region) = self.merged.get(&(self.row, column)) {
                self.inherited.insert(column, (value, region.end.0));
            }
        }
        self.last_column = self.last_column.max(written_column);
        self.text.extend((written_column..self.last_column).map(|_| ','));
        if self.text.len() as u64 > MAX_FILE_BYTES { Err(too_large()) } else { Ok(()) }
    }
}
