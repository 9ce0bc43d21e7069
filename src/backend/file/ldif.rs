//! Reads LDIF (RFC 2849). Each value of an LDAP attribute becomes one line of the field. A file
//! that shows signs of being incomplete, such as a referral or a failed search, is an error.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::decode::without_invisibles;
use super::{Columns, FileDiagnostic, RowSink};
use crate::backend::ldap::is_url_of_system_partition;
use crate::config::DataFile;
use crate::ir::ValueList;
use crate::ir::text::names_equal_loosely;

/// The most field names that are collected for diagnostics.
const MAX_FIELD_NAMES: usize = 1000;

/// Joins folded lines. Yields each logical line with the number of its first physical line.
fn unfolded(text: &str) -> impl Iterator<Item = (usize, String)> {
    let ending = if text.contains('\n') { '\n' } else { '\r' };
    let mut lines =
        text.split(ending).map(|line| line.trim_end_matches('\r')).enumerate().peekable();
    std::iter::from_fn(move || {
        let (index, first) = lines.next()?;
        let mut line = if first.trim().is_empty() { String::new() } else { first.to_owned() };
        while let Some((_, continuation)) = lines.next_if(|(_, next)| {
            !line.is_empty() && next.starts_with(' ') && !next.trim().is_empty()
        }) {
            line.push_str(&continuation[1..]);
        }
        Some((index + 1, line))
    })
}

/// Decodes what follows the first colon of a line, which is plain text or base64.
fn parse_value(rest: &str, line_number: usize) -> Result<String, FileDiagnostic> {
    match rest.split_at_checked(1) {
        Some((":", encoded)) => {
            let bytes = STANDARD.decode(encoded.trim()).map_err(|_| {
                FileDiagnostic::new(
                    Some(line_number),
                    "this value is not valid base64",
                    "after `::` comes base64; plain text has one colon",
                )
            })?;
            String::from_utf8(bytes).map(without_invisibles).map_err(|_| {
                FileDiagnostic::new(
                    Some(line_number),
                    "this base64 value is not UTF-8 text",
                    "export it in UTF-8, or map no attribute to this field",
                )
            })
        }
        Some(("<", _)) => Err(FileDiagnostic::new(
            Some(line_number),
            "a value cannot be read from a URL",
            "export the values themselves",
        )),
        _ => Ok(rest.trim_start().to_owned()),
    }
}

/// The [`Reader`](super::Reader) for LDIF.
pub(super) fn read(
    _: &DataFile,
    text: &str,
    wanted: &[String],
    mut sink: Option<RowSink<'_>>,
) -> Result<Columns, FileDiagnostic> {
    let mut columns =
        Columns { names: Vec::new(), present: vec![false; wanted.len()], warnings: Vec::new() };
    let mut row = vec![ValueList::default(); wanted.len()];
    let mut in_entry = false;
    // ldapsearch ends each page with a cookie, which is empty after the last.
    let mut unfinished_page = None;
    // The extra empty line ends the last entry.
    for (line_number, line) in unfolded(text).chain([(0, String::new())]) {
        if !in_entry
            && let Some((_, cookie)) = line.split_once("cookie=")
            && line.trim_start_matches(['#', ' ']).starts_with("pagedresults:")
        {
            unfinished_page = (!cookie.trim().is_empty()).then_some(line_number);
        }
        if line.starts_with('#') {
            continue;
        }
        if line.is_empty() {
            if in_entry && let Some(sink) = &mut sink {
                sink(&row.iter().map(ValueList::as_values).collect::<Vec<_>>());
            }
            row.fill(ValueList::default());
            in_entry = false;
            continue;
        }
        let error_here =
            |message: &str, hint: &str| FileDiagnostic::new(Some(line_number), message, hint);
        let (name, rest) = line.split_once(':').ok_or_else(|| {
            error_here("this line is not `name: value`", "a folded line starts with a blank")
        })?;
        match (name.trim().to_ascii_lowercase().as_str(), in_entry) {
            ("dn", true) => {
                return Err(error_here(
                    "a second dn in one entry",
                    "put an empty line between entries",
                ));
            }
            ("dn", false) => in_entry = true,
            ("changetype", _) if rest.trim() != "add" => {
                return Err(error_here(
                    "this is a change, not an entry",
                    "export the entries with slapcat or ldapsearch",
                ));
            }
            // An export of an Active Directory domain has these references, which lead to no people.
            ("ref", false) if is_url_of_system_partition(&parse_value(rest, line_number)?) => {
                continue;
            }
            ("ref", _) => {
                return Err(error_here(
                    "this is a referral, so the file lacks some entries",
                    "put the entries that it leads to in its place",
                ));
            }
            // ldapsearch writes these lines around the entries.
            ("result", false) if !rest.trim().starts_with('0') => {
                return Err(error_here(
                    "the search that made this file did not finish",
                    "export it with slapcat, or with paging",
                ));
            }
            ("version" | "search" | "result" | "control" | "pagedresults", false)
            | ("changetype", _) => continue,
            (_, false) => {
                return Err(error_here(
                    "this entry does not start with its dn",
                    "remove any empty line inside an entry",
                ));
            }
            _ => {}
        }
        if columns.names.len() < MAX_FIELD_NAMES
            && !columns.names.iter().any(|known| known.eq_ignore_ascii_case(name))
        {
            columns.names.push(name.to_owned());
        }
        if let Some(index) = wanted.iter().position(|field| names_equal_loosely(field, name)) {
            columns.present[index] = true;
            row[index].push(parse_value(rest, line_number)?.to_string(), None);
        }
    }
    if unfinished_page.is_some() {
        let hint = "export it again with `-E pr=1000/noprompt`";
        return Err(FileDiagnostic::new(
            unfinished_page,
            "more pages follow this one, and the file lacks them",
            hint,
        ));
    }
    Ok(columns)
}
