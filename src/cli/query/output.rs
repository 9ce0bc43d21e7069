//! Prints records as a table, as JSON or as CSV.
//!
//! Values come from a remote server, so the CSV marks what a spreadsheet would run as a formula.

use std::collections::HashSet;
use std::io::{self, Write};

use serde_json::{Map, Value, json};

use super::ServerAnswer;
use crate::cli::table;
use crate::wire::answer::{CsvWriter, fault_to_json};

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum Format {
    Table,
    Json,
    Csv,
}

/// Writes the answer in the chosen format, and flushes `out`.
pub(super) fn write(out: &mut impl Write, format: Format, answer: &ServerAnswer) -> io::Result<()> {
    match format {
        Format::Table => write_table(out, answer)?,
        Format::Json => write_json(out, answer)?,
        Format::Csv => write_csv(out, answer)?,
    }
    out.flush()
}

/// Returns the names of the columns: those that were asked for, spelled as the server spells them,
/// and every other field that a record has. Such a field goes after the one that precedes it in
/// the first record that has it.
fn header(answer: &ServerAnswer) -> Vec<&str> {
    let mut header: Vec<&str> = Vec::new();
    let mut seen = HashSet::new();
    for column in &answer.columns {
        let mut names = answer.records.iter().flatten().map(|(name, _)| name);
        let name = names.find(|name| name.eq_ignore_ascii_case(column)).unwrap_or(column);
        if seen.insert(name) {
            header.push(name);
        }
    }
    for record in &answer.records {
        let mut previous_field = None;
        for (name, _) in record {
            if seen.insert(name) {
                let previous_column =
                    header.iter().position(|column| Some(*column) == previous_field);
                header.insert(previous_column.map_or(0, |index| index + 1), name);
            }
            previous_field = Some(name.as_str());
        }
    }
    header
}

/// Returns the header, followed by one row for each record.
fn grid(answer: &ServerAnswer) -> Vec<Vec<&str>> {
    let header = header(answer);
    let mut rows = vec![header.clone()];
    for record in &answer.records {
        let value_of = |column: &&str| {
            record.iter().find(|(name, _)| name == column).map_or("", |(_, value)| value.as_str())
        };
        rows.push(header.iter().map(value_of).collect());
    }
    rows
}

fn write_table(out: &mut impl Write, answer: &ServerAnswer) -> io::Result<()> {
    if answer.records.is_empty() {
        let complete = answer.faults.is_empty();
        return writeln!(out, "{}", if complete { "No matches." } else { "No records received." });
    }
    table::write_table(out, &grid(answer))
}

fn write_json(out: &mut impl Write, answer: &ServerAnswer) -> io::Result<()> {
    let records = answer.records.iter().map(|record| {
        record
            .iter()
            .map(|(name, value)| (name.clone(), Value::from(value.as_str())))
            .collect::<Map<_, _>>()
    });
    let faults = answer.faults.iter().map(fault_to_json);
    let document = json!({
        "complete": answer.faults.is_empty(),
        "records": records.collect::<Vec<_>>(),
        "faults": faults.collect::<Vec<_>>(),
    });
    writeln!(out, "{document:#}")
}

fn write_csv(out: &mut impl Write, answer: &ServerAnswer) -> io::Result<()> {
    let mut csv = CsvWriter::new(out);
    for row in grid(answer).into_iter().filter(|row| !row.is_empty()) {
        csv.row(row)?;
    }
    csv.flush()
}
