//! LDIF (RFC 2849). Each value of an attribute is a line of the field.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::{Columns, Flaw, RowSink};
use crate::ir::text::same_name;

/// Logical lines, each with the number of its first physical one.
fn unfolded(text: &str) -> impl Iterator<Item = (usize, String)> {
    let ending = if text.contains('\n') { '\n' } else { '\r' };
    let mut lines =
        text.split(ending).map(|line| line.trim_end_matches('\r')).enumerate().peekable();
    std::iter::from_fn(move || {
        let (at, first) = lines.next()?;
        let mut line = if first.trim().is_empty() { String::new() } else { first.to_owned() };
        while let Some((_, more)) = lines.next_if(|(_, next)| {
            !line.is_empty() && next.starts_with(' ') && !next.trim().is_empty()
        }) {
            line.push_str(&more[1..]);
        }
        Some((at + 1, line))
    })
}

fn value(rest: &str, number: usize) -> Result<String, Flaw> {
    match rest.split_at_checked(1) {
        Some((":", encoded)) => {
            let bytes = STANDARD.decode(encoded.trim()).map_err(|_| {
                Flaw::new(
                    Some(number),
                    "this value is not valid base64",
                    "after `::` comes base64; plain text has one colon",
                )
            })?;
            String::from_utf8(bytes).map_err(|_| {
                Flaw::new(
                    Some(number),
                    "this base64 value is not UTF-8 text",
                    "export it in UTF-8, or map no attribute to this field",
                )
            })
        }
        Some(("<", _)) => Err(Flaw::new(
            Some(number),
            "a value cannot be read from a URL",
            "export the values themselves",
        )),
        _ => Ok(rest.trim_start().to_owned()),
    }
}

pub(crate) fn read(
    text: &str,
    wanted: &[String],
    mut sink: Option<RowSink<'_>>,
) -> Result<Columns, Flaw> {
    let mut columns =
        Columns { names: Vec::new(), present: vec![false; wanted.len()], notice: None };
    let (mut row, mut in_entry) = (vec![String::new(); wanted.len()], false);
    for (number, line) in
        unfolded(text).chain([(0, String::new())]).filter(|(_, line)| !line.starts_with('#'))
    {
        if line.is_empty() {
            if let Some(sink) = sink.as_mut().filter(|_| in_entry) {
                sink(&row.iter().map(String::as_str).collect::<Vec<_>>());
            }
            row.iter_mut().for_each(String::clear);
            in_entry = false;
            continue;
        }
        let flaw = |message: &str, hint: &str| Flaw::new(Some(number), message, hint);
        let (name, rest) = line.split_once(':').ok_or_else(|| {
            flaw("this line is not `name: value`", "a folded line starts with a blank")
        })?;
        match (name.trim().to_ascii_lowercase().as_str(), in_entry) {
            ("dn", true) => {
                return Err(flaw("a second dn in one entry", "put an empty line between entries"));
            }
            ("dn", false) => in_entry = true,
            ("changetype", _) if rest.trim() != "add" => {
                return Err(flaw(
                    "this is a change, not an entry",
                    "export the entries with slapcat or ldapsearch",
                ));
            }
            ("ref", _) => {
                return Err(flaw(
                    "this is a referral, so the file lacks some entries",
                    "put the entries that it leads to in its place",
                ));
            }
            // What ldapsearch writes around the entries.
            ("result", false) if !rest.trim().starts_with('0') => {
                return Err(flaw(
                    "the search that made this file did not finish",
                    "export it with slapcat, or with paging",
                ));
            }
            ("version" | "search" | "result" | "control" | "pagedresults", false)
            | ("changetype", _) => continue,
            (_, false) => {
                return Err(flaw(
                    "this entry does not start with its dn",
                    "remove any empty line inside an entry",
                ));
            }
            _ => {}
        }
        if columns.names.len() < 1000
            && !columns.names.iter().any(|own| own.eq_ignore_ascii_case(name))
        {
            columns.names.push(name.to_owned());
        }
        if let Some(at) = wanted.iter().position(|own| same_name(own, name)) {
            columns.present[at] = true;
            let joint = if row[at].is_empty() { "" } else { "\n" };
            row[at].extend([joint, &value(rest, number)?]);
        }
    }
    Ok(columns)
}
