//! Reads the fields and the words of a data file, for the commands that have no relation to map it
//! to.

use std::sync::Arc;

use super::{Columns, FileDiagnostic, RowSink, choose_reader, decode};
use crate::config::{DataFile, Diagnostic};
use crate::ir::text::{names_equal_loosely, normalize};
use crate::ir::{Values, WordList};

/// Nearly every export of people has one of these fields.
const USUAL_FIELDS: [&str; 10] = [
    "name",
    "alias",
    "email",
    "phone",
    "cn",
    "mail",
    "full name",
    "first name",
    "last name",
    "surname",
];

/// This is a data file whose text has been decoded.
struct Dump<'a> {
    file: &'a DataFile,
    text: String,
    /// This is set if the file's encoding had to be guessed.
    warning: Option<Diagnostic>,
}

impl<'a> Dump<'a> {
    fn open(file: &'a DataFile) -> Result<Self, Diagnostic> {
        let path_hint = "a relative path starts from the current folder";
        let (text, warning) = decode::read(file, path_hint).map_err(|error| error.in_file(file))?;
        Ok(Self { file, text, warning: warning.map(|warning| warning.in_file(file)) })
    }

    /// Passes each row to the sink. Without one, it only finds out which fields exist.
    fn read(&self, fields: &[String], sink: Option<RowSink<'_>>) -> Result<Columns, Diagnostic> {
        choose_reader(self.file, &self.text)
            .and_then(|read| read(self.file, &self.text, fields, sink))
            .map_err(|error| error.in_file(self.file))
    }
}

/// Lists the names of a file's fields.
pub(crate) fn all_dump_fields(file: &DataFile) -> Result<Vec<String>, Diagnostic> {
    // The readers find a header, or the list of records, by the fields that they are asked for.
    let usual = USUAL_FIELDS.map(str::to_owned);
    let columns = Dump::open(file)?.read(&usual, None)?;
    if columns.may_lack_header && columns.has_value_as_name() {
        let message = "the first row looks like a record, not like a header";
        let hint = "start the file with a row of column names";
        return Err(FileDiagnostic::new(None, message, hint).in_file(file));
    }
    let Columns { mut names, present, .. } = columns;
    for (field, is_present) in usual.into_iter().zip(present) {
        if is_present && !names.iter().any(|name| names_equal_loosely(name, &field)) {
            names.push(field);
        }
    }
    Ok(names)
}

/// Returns those of the given fields that a file has.
pub(crate) fn dump_fields(file: &DataFile, fields: &[String]) -> Result<Vec<String>, Diagnostic> {
    let mut distinct: Vec<String> = Vec::new();
    for field in fields {
        if !distinct.iter().any(|known| names_equal_loosely(known, field)) {
            distinct.push(field.clone());
        }
    }
    let present = Dump::open(file)?.read(&distinct, None)?.present;
    let is_present = |field: &&String| {
        distinct
            .iter()
            .zip(&present)
            .any(|(known, is_present)| *is_present && names_equal_loosely(known, field))
    };
    Ok(fields.iter().filter(is_present).cloned().collect())
}

/// Returns the distinct words in each of the given fields of a file, and any warnings about how
/// it was read.
pub(crate) fn dump_words(
    file: &DataFile,
    fields: &[String],
) -> Result<(Vec<Arc<WordList>>, Vec<Diagnostic>), Diagnostic> {
    let dump = Dump::open(file)?;
    let columns = dump.read(fields, None)?;
    for (field, is_present) in fields.iter().zip(&columns.present) {
        if !is_present {
            let message = format!("there is no field `{field}`");
            let hint = columns.suggest(field);
            return Err(FileDiagnostic::new(None, message, hint).in_file(file));
        }
    }
    let mut field_texts = vec![String::new(); fields.len()];
    let mut add_row = |row: &[Values<'_>]| {
        for (field_text, values) in field_texts.iter_mut().zip(row) {
            field_text.push_str(&normalize(values.text));
            field_text.push('\n');
        }
    };
    let row_warnings = dump.read(fields, Some(&mut add_row))?.warnings;
    let mut warnings = Vec::from_iter(dump.warning);
    warnings.extend(row_warnings.into_iter().map(|warning| warning.in_file(file)));
    let word_lists =
        field_texts.iter().map(|text| WordList::from_texts([text.as_str()].into_iter())).collect();
    Ok((word_lists, warnings))
}
