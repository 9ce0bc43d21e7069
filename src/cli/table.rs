//! Prints aligned columns, with whatever could act on a terminal escaped.

use std::io::{self, Write};

use unicode_width::UnicodeWidthStr;

use crate::wire::escape_controls;

/// Writes the first row as headings, with a rule below them. A value of several lines makes its row
/// that many lines high.
pub(super) fn write_table(out: &mut impl Write, grid: &[Vec<impl AsRef<str>>]) -> io::Result<()> {
    let cell = |value: &str| {
        value.split('\n').map(|line| escape_controls(line).replace('\t', "\\t")).collect::<Vec<_>>()
    };
    let mut rows: Vec<Vec<_>> =
        grid.iter().map(|row| row.iter().map(|value| cell(value.as_ref())).collect()).collect();
    let width =
        |column: usize| rows.iter().flat_map(|row| &row[column]).map(|line| line.width()).max();
    let widths: Vec<usize> = (0..rows[0].len()).map(|column| width(column).unwrap_or(0)).collect();
    rows.insert(1, widths.iter().map(|width| vec!["-".repeat(*width)]).collect());
    for row in rows {
        for line_number in 0..row.iter().map(Vec::len).max().unwrap_or(0) {
            let mut line = String::new();
            for (cell, width) in row.iter().zip(&widths) {
                let text = cell.get(line_number).map_or("", String::as_str);
                line.push_str(text);
                line.push_str(&" ".repeat(width - text.width() + 2));
            }
            writeln!(out, "{}", line.trim_end())?;
        }
    }
    Ok(())
}
