//! Prints records so that no value can act on a terminal or a spreadsheet.

use std::collections::HashSet;
use std::io::{self, Write};

use serde_json::{Map, Value, json};
use unicode_width::UnicodeWidthStr;

use super::Listing;
use crate::cli::printable;
use crate::wire::snqp::ReplyWriter;

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum Format {
    Table,
    Json,
    Csv,
}

pub(super) fn write(out: &mut impl Write, format: Format, listing: &Listing) -> io::Result<()> {
    match format {
        Format::Table => write_table(out, listing)?,
        Format::Json => write_json(out, listing)?,
        Format::Csv => write_csv(out, listing)?,
    }
    out.flush()
}

/// A header and one row for each record. A field first seen late goes after its neighbour.
fn grid(listing: &Listing) -> Vec<Vec<&str>> {
    let as_sent = |asked| {
        let mut names = listing.records.iter().flatten().map(|(name, _)| name);
        names.find(|name| name.eq_ignore_ascii_case(String::as_str(asked))).unwrap_or(asked)
    };
    let mut known = HashSet::new();
    let asked = listing.columns.iter().map(as_sent).filter(|name| known.insert(*name));
    let mut header: Vec<&str> = asked.map(String::as_str).collect();
    for record in &listing.records {
        for (at, (name, _)) in record.iter().enumerate() {
            if known.insert(name) {
                let before =
                    at.checked_sub(1).and_then(|at| header.iter().position(|h| *h == record[at].0));
                header.insert(before.map_or(0, |before| before + 1), name);
            }
        }
    }
    let rows = listing.records.iter().map(|record| {
        let value = |name: &&str| {
            record.iter().find(|(own, _)| own == name).map_or("", |(_, v)| v.as_str())
        };
        header.iter().map(value).collect()
    });
    [header.clone()].into_iter().chain(rows).collect()
}

fn write_table(out: &mut impl Write, listing: &Listing) -> io::Result<()> {
    if listing.records.is_empty() {
        let complete = listing.faults.is_empty();
        return writeln!(out, "{}", if complete { "No matches." } else { "No records received." });
    }
    let cell = |value: &str| value.split('\n').map(|line| printable(line, &[])).collect::<Vec<_>>();
    let mut rows: Vec<Vec<_>> =
        grid(listing).into_iter().map(|row| row.into_iter().map(cell).collect()).collect();
    let width =
        |column: usize| rows.iter().flat_map(|row| &row[column]).map(|line| line.width()).max();
    let widths: Vec<usize> = (0..rows[0].len()).map(|column| width(column).unwrap_or(0)).collect();
    rows.insert(1, widths.iter().map(|width| vec!["-".repeat(*width)]).collect());
    for row in rows {
        for depth in 0..row.iter().map(Vec::len).max().unwrap_or(0) {
            let mut line = String::new();
            for (cell, width) in row.iter().zip(&widths) {
                let text = cell.get(depth).map_or("", String::as_str);
                line.extend([text, &" ".repeat(width - text.width() + 2)]);
            }
            writeln!(out, "{}", line.trim_end())?;
        }
    }
    Ok(())
}

fn write_json(out: &mut impl Write, listing: &Listing) -> io::Result<()> {
    let records = listing.records.iter().map(|record| {
        record
            .iter()
            .map(|(name, value)| (name.clone(), Value::from(value.as_str())))
            .collect::<Map<_, _>>()
    });
    let faults = listing.faults.iter().map(|fault| {
        json!({
            "code": ReplyWriter::fault_code(fault.kind),
            "error": fault.error,
            "location": fault.origin.location,
            "description": fault.origin.description,
        })
    });
    let document = json!({
        "complete": listing.faults.is_empty(),
        "records": records.collect::<Vec<_>>(),
        "faults": faults.collect::<Vec<_>>(),
    });
    writeln!(out, "{document:#}")
}

fn write_csv(out: &mut impl Write, listing: &Listing) -> io::Result<()> {
    // A spreadsheet would run these as formulas; the apostrophe marks them as text.
    let inert = |value: &&str| match value.trim_start().starts_with(['=', '+', '-', '@']) {
        true => format!("'{value}"),
        false => (*value).to_owned(),
    };
    // Quoting everything keeps a semicolon from starting a cell where that is the separator.
    let mut csv = csv::WriterBuilder::new().quote_style(csv::QuoteStyle::Always).from_writer(out);
    for row in grid(listing).iter().filter(|row| !row.is_empty()) {
        csv.write_record(row.iter().map(inert))?;
    }
    csv.flush()
}
