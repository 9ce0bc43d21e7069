//! The keys of an upstream that is a file.

use std::path::PathBuf;

use encoding_rs::Encoding;

use super::reader::Table;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct DataFile {
    pub path: PathBuf,
    /// `None` goes by the file's name and first character.
    pub format: Option<FileFormat>,
    pub encoding: Option<&'static Encoding>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FileFormat {
    Csv,
    /// One document, or one on each line.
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
        item.parsed("an encoding such as \"utf-8\" or \"windows-1252\"", |label| {
            Encoding::for_label_no_replacement(label.as_bytes())
        })
    });
    Some(DataFile { path: table.require("path", "\"people.csv\"")?.path()?, format, encoding })
}
