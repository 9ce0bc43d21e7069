//! The keys of an upstream that is a file.

use std::path::PathBuf;

use encoding_rs::Encoding;

use super::reader::Table;

/// A local file of records that serves as an upstream.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct DataFile {
    pub path: PathBuf,
    /// `None` means that the format is guessed from the file's name and first character.
    pub format: Option<FileFormat>,
    /// `None` means that the encoding is detected.
    pub encoding: Option<&'static Encoding>,
}

/// The syntax of a data file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FileFormat {
    Csv,
    /// One JSON document, or one on each line.
    Json,
    Ldif,
}

pub(super) fn read(table: &mut Table<'_>) -> Option<DataFile> {
    let formats = [
        ("csv", FileFormat::Csv),
        ("json", FileFormat::Json),
        ("jsonl", FileFormat::Json),
        ("ldif", FileFormat::Ldif),
    ];
    let format = table.choice("format", &formats);
    let encoding = table.get("encoding").and_then(|item| {
        item.parse_with("an encoding such as \"utf-8\" or \"windows-1252\"", |label| {
            Encoding::for_label_no_replacement(label.as_bytes())
        })
    });
    let path = table.require("path", "\"people.csv\"")?.path()?;
    Some(DataFile { path, format, encoding })
}
