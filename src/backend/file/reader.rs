//! What the readers of all formats share, and the choice between them.

use super::{csv, json, ldif, qi, vcard};
use crate::config::{DataFile, Diagnostic, FileFormat, suggest_name};
use crate::ir::Values;

/// A message quotes at most this many of a file's names, and this much of each.
const MAX_SHOWN_NAMES: usize = 30;
const MAX_SHOWN_CHARS: usize = 40;

/// An error or a warning about a data file, before the file's path is attached to it.
#[derive(Debug)]
pub(super) struct FileDiagnostic {
    pub line: Option<usize>,
    pub message: String,
    /// Tells the operator what to do about it.
    pub hint: String,
}

impl FileDiagnostic {
    pub(super) fn new(
        line: Option<usize>,
        message: impl Into<String>,
        hint: impl Into<String>,
    ) -> Self {
        Self { line, message: message.into(), hint: hint.into() }
    }

    /// Attaches the file's path, which gives a diagnostic that can be shown to the operator.
    pub(super) fn in_file(self, file: &DataFile) -> Diagnostic {
        Diagnostic::new(&file.path, self.line, self.message).hint(self.hint)
    }
}

/// A callback that receives one row, with the values of each of the wanted fields.
pub(super) type RowSink<'a> = &'a mut dyn FnMut(&[Values<'_>]);

/// What a [`Reader`] found out about the fields of a file.
pub(super) struct Columns {
    /// The names of the file's fields. For JSON, these are only the keys that were not asked for.
    pub names: Vec<String>,
    /// Nothing shows that `names` come from a header and not from a record.
    pub may_lack_header: bool,
    /// Says for each wanted field whether the file has it.
    pub present: Vec<bool>,
    /// Warnings about rows that were read, but may have been meant otherwise.
    pub warnings: Vec<FileDiagnostic>,
}

impl Columns {
    /// Describes a file in which none of the wanted fields has been found yet.
    pub(super) fn none_of(wanted: &[String]) -> Self {
        Self {
            names: Vec::new(),
            may_lack_header: false,
            present: vec![false; wanted.len()],
            warnings: Vec::new(),
        }
    }

    /// Adds a warning, unless an earlier line has caused the same one.
    pub(super) fn warn(&mut self, line: usize, message: &str, hint: &str) {
        if self.warnings.iter().all(|warning| warning.message != message) {
            self.warnings.push(FileDiagnostic::new(Some(line), message, hint));
        }
    }

    /// Returns whether one of the names is more like an address, a number or a password hash.
    pub(super) fn has_value_as_name(&self) -> bool {
        self.names.iter().any(|name| {
            name.contains(['$', '\t'])
                || name.trim_start_matches('@').contains('@')
                || name.chars().filter(char::is_ascii_digit).count() > 2
        })
    }

    /// Returns the names that a message may quote. There are none if they may be a person's values.
    pub(super) fn shown_names(&self) -> Vec<String> {
        if self.may_lack_header || self.has_value_as_name() {
            return Vec::new();
        }
        self.names.iter().take(MAX_SHOWN_NAMES).map(|name| excerpt(name)).collect()
    }

    /// Returns a hint for a field that the file lacks.
    pub(super) fn suggest(&self, field: &str) -> String {
        match &self.shown_names()[..] {
            [] => "check the names in the file's header".to_owned(),
            names => suggest_name(field, names.iter().map(String::as_str)),
        }
    }
}

/// Shortens and escapes a name from a file, for a message.
pub(super) fn excerpt(name: &str) -> String {
    let mut shown: String =
        name.chars().take(MAX_SHOWN_CHARS).flat_map(char::escape_debug).collect();
    if name.chars().nth(MAX_SHOWN_CHARS).is_some() {
        shown.push('…');
    }
    shown
}

pub(super) fn list_names(names: &[String]) -> String {
    names.iter().take(MAX_SHOWN_NAMES).map(|name| excerpt(name)).collect::<Vec<_>>().join(", ")
}

/// The parser of one file format. It takes the text and the names of the wanted fields, and passes
/// each row to the sink. Without a sink, it only finds out which fields exist.
pub(super) type Reader =
    fn(&DataFile, &str, &[String], Option<RowSink<'_>>) -> Result<Columns, FileDiagnostic>;

/// Returns the configured format, or else goes by how the text starts and by the file's extension.
fn detect_format(file: &DataFile, text: &str) -> FileFormat {
    if let Some(format) = file.format {
        return format;
    }
    let extension = file.path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
    let mut lines = text.split(['\r', '\n']);
    let first_line =
        lines.find(|line| !line.trim().is_empty() && !line.starts_with(['#', ' '])).unwrap_or("");
    let starts_with = |start: &str| {
        first_line.get(..start.len()).is_some_and(|found| found.eq_ignore_ascii_case(start))
    };
    match extension.as_str() {
        "json" | "jsonl" | "ndjson" => FileFormat::Json,
        "ldif" | "ldf" => FileFormat::Ldif,
        _ if starts_with("begin:vcard") => FileFormat::Vcard,
        _ if file.fields.is_some() || qi::is_entry(first_line) => FileFormat::Qi,
        "csv" | "tsv" => FileFormat::Csv,
        _ if text.trim_start().starts_with(['{', '[']) => FileFormat::Json,
        _ if starts_with("dn:") || starts_with("version:") => FileFormat::Ldif,
        _ => FileFormat::Csv,
    }
}

/// Picks the parser, and refuses settings that it would ignore.
pub(super) fn choose_reader(file: &DataFile, text: &str) -> Result<Reader, FileDiagnostic> {
    let format = detect_format(file, text);
    for (key, is_set, own_format) in [
        ("null", file.null.is_some(), FileFormat::Csv),
        ("escapes", file.has_escapes.is_some(), FileFormat::Csv),
        ("fields", file.fields.is_some(), FileFormat::Qi),
    ] {
        if is_set && format != own_format {
            let message = format!("`{key}` has no meaning in this file's format");
            return Err(FileDiagnostic::new(None, message, "remove it, or set `format`"));
        }
    }
    Ok(match format {
        FileFormat::Csv => csv::read,
        FileFormat::Json => json::read,
        FileFormat::Ldif => ldif::read,
        FileFormat::Qi => qi::read,
        FileFormat::Vcard => vcard::read,
    })
}

/// Checks, for the fuzzer, that both passes of each reader find the same fields and that every row
/// has a value for each wanted field.
#[cfg(any(test, fuzzing))]
pub(crate) fn check(bytes: &[u8]) {
    let file = DataFile::at(std::path::Path::new(""));
    let Ok((text, _)) = super::decode::to_text(bytes.to_vec(), &file) else { return };
    let wanted = ["name", "alias", "emails.value", "3"].map(str::to_owned);
    for read in [csv::read as Reader, json::read, ldif::read, qi::read, vcard::read] {
        let first = read(&file, &text, &wanted, None);
        if let Ok(second) =
            read(&file, &text, &wanted, Some(&mut |row| assert_eq!(row.len(), wanted.len())))
        {
            assert_eq!(first.ok().map(|columns| columns.present), Some(second.present));
        }
    }
}
