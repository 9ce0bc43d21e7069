//! Reads LDIF (RFC 2849). Each value of an LDAP attribute becomes one line of the field. A file
//! that shows signs of being incomplete, such as a referral or a failed search, is an error.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::decode::without_invisibles;
use super::rows::line_end;
use super::{Columns, FileDiagnostic, RowSink};
use crate::backend::ldap::is_url_of_system_partition;
use crate::config::DataFile;
use crate::ir::ValueList;
use crate::ir::text::names_equal_loosely;

/// The most field names that are collected for diagnostics.
const MAX_FIELD_NAMES: usize = 1000;

/// Joins folded lines. Yields each logical line with the number of its first physical line.
fn unfolded(text: &str) -> impl Iterator<Item = (usize, String)> {
    let mut lines =
        text.split(line_end(text)).map(|line| line.trim_end_matches('\r')).enumerate().peekable();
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

/// Follows what ldapsearch writes between the entries, which shows whether it received all of them.
#[derive(Default)]
struct SearchProgress {
    /// This is the line of the comment that opens a search, until the one that closes it.
    unfinished_search: Option<usize>,
    /// This is the line of the last page's cookie, unless that was empty.
    unfinished_page: Option<usize>,
}

impl SearchProgress {
    fn observe(&mut self, line_number: usize, line: &str) -> Result<(), FileDiagnostic> {
        let content = line.trim_start_matches(['#', ' ']).trim_end();
        // A paged search repeats its opening comment, but only after the result of each page.
        if content == "LDAPv3" {
            self.check_search()?;
            self.unfinished_search = Some(line_number);
        } else if content == "search result" || content.starts_with("result:") {
            self.unfinished_search = None;
        } else if content.starts_with("pagedresults:") && content.contains("cookie=") {
            self.unfinished_page = (!content.ends_with(" cookie=")).then_some(line_number);
        } else if let Some(url) = line.strip_prefix("# ref")
            && url.starts_with("ldap")
            && !is_url_of_system_partition(url)
        {
            return Err(referral(line_number));
        }
        Ok(())
    }

    fn finish(&self) -> Result<(), FileDiagnostic> {
        if self.unfinished_page.is_some() {
            let message = "more pages follow this one, and the file lacks them";
            let hint = "export it again with `-E pr=1000/noprompt`";
            return Err(FileDiagnostic::new(self.unfinished_page, message, hint));
        }
        self.check_search()
    }

    fn check_search(&self) -> Result<(), FileDiagnostic> {
        if self.unfinished_search.is_some() {
            let message = "the search that starts here has no result, so the file is cut short";
            let hint = "export it again, or remove this comment if the file is whole";
            return Err(FileDiagnostic::new(self.unfinished_search, message, hint));
        }
        Ok(())
    }
}

fn referral(line_number: usize) -> FileDiagnostic {
    FileDiagnostic::new(
        Some(line_number),
        "this is a referral, so the file lacks some entries",
        "put the entries that it leads to in its place",
    )
}

/// The [`Reader`](super::Reader) for LDIF.
pub(super) fn read(
    _: &DataFile,
    text: &str,
    wanted: &[String],
    mut sink: Option<RowSink<'_>>,
) -> Result<Columns, FileDiagnostic> {
    let mut columns = Columns::none_of(wanted);
    let mut row = vec![ValueList::default(); wanted.len()];
    let mut in_entry = false;
    // Containers, such as the base entry, have no wanted field and are not records.
    let mut has_wanted_field = false;
    let mut progress = SearchProgress::default();
    let mut last_line = None;
    // The extra empty line ends the last entry.
    for (line_number, line) in unfolded(text).chain([(0, String::new())]) {
        if !in_entry {
            progress.observe(line_number, &line)?;
        }
        if line.starts_with('#') {
            continue;
        }
        if line.is_empty() {
            if has_wanted_field && let Some(sink) = &mut sink {
                sink(&row.iter().map(ValueList::as_values).collect::<Vec<_>>());
            }
            row.fill(ValueList::default());
            (in_entry, has_wanted_field) = (false, false);
            continue;
        }
        last_line = Some(line_number);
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
            ("ref", _) => return Err(referral(line_number)),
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
            has_wanted_field = true;
            row[index].push(parse_value(rest, line_number)?.to_string(), None);
        }
    }
    progress.finish()?;
    if let Some(line_number) = last_line
        && !text.trim_end_matches(' ').ends_with(['\r', '\n'])
    {
        let message = "the file ends without a line end, so it may be cut short";
        columns.warn(line_number, message, "add the line end if the file is whole");
    }
    Ok(columns)
}
