//! The keys of an upstream that is a file.

use std::path::{Path, PathBuf};

use encoding_rs::Encoding;

use super::reader::Table;

/// A local file of records that serves as an upstream.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct DataFile {
    pub path: PathBuf,
    /// `None` means that the format is guessed from the file's name and first character.
    pub format: Option<FileFormat>,
    /// `None` means that the encoding is detected.
    pub encoding: Option<&'static Encoding>,
    /// In CSV, the unquoted text that stands for no value.
    pub null: Option<String>,
    /// Whether CSV has backslash escapes. `None` means that this is detected.
    pub has_escapes: Option<bool>,
    /// The sheet of a workbook.
    pub sheet: Option<String>,
    /// The field list of a dump of qi.
    pub fields: Option<PathBuf>,
}

impl DataFile {
    /// Describes a file of which everything else is to be detected.
    pub(crate) fn at(path: &Path) -> Self {
        Self { path: path.to_owned(), ..Self::default() }
    }

    /// Returns the configured field list, or else the one that qi's naming puts beside its dump.
    pub(crate) fn field_list(&self) -> Option<PathBuf> {
        self.fields
            .clone()
            .or_else(|| Some(self.path.with_extension("cnf")).filter(|path| path.is_file()))
    }
}

/// The syntax of a data file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FileFormat {
    Csv,
    /// One JSON document, or one on each line.
    Json,
    Ldif,
    Qi,
    Vcard,
}

pub(super) fn read(table: &mut Table<'_>) -> Option<DataFile> {
    let formats = [
        ("csv", FileFormat::Csv),
        ("json", FileFormat::Json),
        ("jsonl", FileFormat::Json),
        ("ldif", FileFormat::Ldif),
        ("qi", FileFormat::Qi),
        ("vcard", FileFormat::Vcard),
    ];
    let format = table.choice("format", &formats);
    let encoding = table.get("encoding").and_then(|item| {
        item.parse_with("an encoding such as \"utf-8\" or \"windows-1252\"", |label| {
            Encoding::for_label_no_replacement(label.as_bytes())
        })
    });
    let null = table.get("null").and_then(|item| {
        item.or_report(item.raw_text(), "text such as \"NULL\"").map(str::to_owned)
    });
    let has_escapes = table.get("escapes").and_then(|item| item.flag());
    let sheet = table.text("sheet");
    let fields = table.path("fields");
    let path = table.require("path", "\"people.csv\"")?.path()?;
    Some(DataFile { path, format, encoding, null, has_escapes, sheet, fields })
}
