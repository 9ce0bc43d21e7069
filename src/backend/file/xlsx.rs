//! Turns a sheet of an Excel workbook into CSV, so that titles and headers are found in one way.

use std::io::Cursor;

use calamine::{DataRef, Reader, SheetType, SheetVisible, Xlsx};
use zip::ZipArchive;

use super::FileDiagnostic;
use super::decode::MAX_FILE_BYTES;

/// These are the limits of Excel itself.
const MAX_ROWS: u32 = 1 << 20;
const MAX_COLUMNS: u32 = 1 << 14;
const MAX_PADDED_DIGITS: usize = 32;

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
pub(super) fn to_csv(bytes: &[u8], sheet: Option<&str>) -> Result<String, FileDiagnostic> {
    let archive = ZipArchive::new(Cursor::new(bytes)).map_err(unreadable)?;
    if archive.decompressed_size().is_some_and(|size| size > MAX_FILE_BYTES.into()) {
        return Err(too_large());
    }
    let mut workbook = Xlsx::new(Cursor::new(bytes)).map_err(unreadable)?;
    let mut found = None;
    for candidate in workbook.sheets_metadata().to_vec() {
        let is_wanted = match sheet {
            Some(name) => candidate.name.to_lowercase() == name.to_lowercase(),
            None => candidate.visible == SheetVisible::Visible,
        };
        if !is_wanted || candidate.typ != SheetType::WorkSheet {
            continue;
        }
        let text = convert(&mut workbook, &candidate.name)?;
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

fn convert(workbook: &mut Workbook<'_>, sheet: &str) -> Result<String, FileDiagnostic> {
    let mut cells = workbook.worksheet_cells_reader(sheet).map_err(unreadable)?;
    let mut text = String::new();
    let (mut row, mut column) = (0, 0);
    // Rows are padded to the widest so far, since a sheet leaves out empty cells.
    let mut last_column = 0;
    let mut previous = None;
    while let Some((cell, style_id)) = cells.next_cell_with_style_id().map_err(unreadable)? {
        let position @ (cell_row, cell_column) = cell.get_position();
        if previous.replace(position) >= Some(position)
            || cell_row >= MAX_ROWS
            || cell_column >= MAX_COLUMNS
        {
            return Err(unreadable("its cells are out of order"));
        }
        let number_format =
            cells.styles().get(style_id).and_then(|style| style.number_format.as_ref());
        let format_code = number_format.map_or("", |format| &format.format_code);
        let value = cell_text(cell.get_value(), format_code).ok_or_else(|| {
            let message = format!("the formula in column {} has failed", cell_column + 1);
            FileDiagnostic::new(Some(cell_row as usize + 1), message, "mend it, or empty the cell")
        })?;
        if value.is_empty() {
            continue;
        }
        if cell_row > row {
            text.extend((column..last_column).map(|_| ','));
            text.extend((row..cell_row).map(|_| '\n'));
            (row, column) = (cell_row, 0);
        }
        text.extend((column..cell_column).map(|_| ','));
        column = cell_column;
        last_column = last_column.max(column);
        text.extend(["\"", &value.replace('"', "\"\""), "\""]);
        if text.len() as u64 > MAX_FILE_BYTES {
            return Err(too_large());
        }
    }
    text.extend((column..last_column).map(|_| ','));
    Ok(text)
}

/// Returns a cell as text, or `None` if it holds an error such as `#REF!`.
fn cell_text(value: &DataRef<'_>, format_code: &str) -> Option<String> {
    // A format such as 00000 keeps the leading zeros of an id or a postcode.
    let is_padded =
        format_code.len() <= MAX_PADDED_DIGITS && format_code.bytes().all(|byte| byte == b'0');
    let width = if is_padded { format_code.len() } else { 0 };
    Some(match value {
        DataRef::Empty => String::new(),
        DataRef::Int(number) => format!("{number:0width$}"),
        DataRef::Float(number) => format!("{number:0width$}"),
        DataRef::Bool(flag) => flag.to_string(),
        DataRef::SharedString(text) => (*text).to_owned(),
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => {
            text.clone()
        }
        DataRef::DateTime(time) => {
            let (year, month, day, hour, minute, second, _) = time.to_ymd_hms_milli();
            let date = format!("{year:04}-{month:02}-{day:02}");
            let clock = format!("{hour:02}:{minute:02}:{second:02}");
            match time.as_f64() {
                days if days < 1.0 => clock,
                days if days.fract() == 0.0 => date,
                _ => format!("{date} {clock}"),
            }
        }
        DataRef::Error(_) => return None,
    })
}
