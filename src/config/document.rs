//! The main configuration file and the files that it includes, parsed into one TOML table.
//!
//! The files' texts are numbered as if they stood one after another, so a byte offset names a file
//! as well as a place in it.

use std::cell::RefCell;
use std::ops::Range;
use std::path::{Path, PathBuf};

use toml::Spanned;
use toml::de::{DeArray, DeTable, DeValue};

use super::diagnostic::{Diagnostic, Diagnostics, Position};
use super::reader::Table;

/// The text of one configuration file.
pub(super) struct SourceFile {
    pub path: PathBuf,
    pub text: String,
}

/// The files of a configuration, the main one first, and the diagnostics found in them so far.
pub(super) struct Document<'a> {
    files: &'a [SourceFile],
    diagnostics: RefCell<Vec<(usize, Diagnostic)>>,
    pub warnings: RefCell<Vec<Diagnostic>>,
}

impl SourceFile {
    pub(super) fn read(path: &Path) -> Result<Self, Diagnostic> {
        let bytes = std::fs::read(path).map_err(|error| {
            Diagnostic::new(path, None, format!("cannot read the file: {error}"))
                .hint("name a TOML file with --config; config/gateway.toml is an example")
        })?;
        let (text, encoding, malformed) = encoding_rs::UTF_8.decode(&bytes);
        if malformed {
            let index = text.lines().position(|line| line.contains(char::REPLACEMENT_CHARACTER));
            let message = format!("this line is not valid {}", encoding.name());
            let diagnostic = Diagnostic::new(path, index.map(|index| index + 1), message);
            return Err(diagnostic.hint("save the file as UTF-8"));
        }
        Ok(Self { path: path.to_owned(), text: text.into_owned() })
    }

    pub(super) fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(Path::new(""))
    }

    /// Returns the line, counted from 1, that holds the byte at `offset`.
    pub(super) fn line_at(&self, offset: usize) -> usize {
        1 + self.text.bytes().take(offset).filter(|byte| *byte == b'\n').count()
    }

    fn parse(&self) -> Result<DeTable<'_>, Diagnostic> {
        DeTable::parse(&self.text).map(Spanned::into_inner).map_err(|error| {
            let line = error.span().map(|span| self.line_at(span.start));
            let hint = match line.and_then(|line| self.text.lines().nth(line - 1)) {
                Some(source) if source.contains('\u{a0}') => {
                    "this line has a no-break space; type a blank in its place"
                }
                _ => "write `key = value`, once for each key, with text in double quotes",
            };
            let message = format!("not valid TOML: {}", error.message());
            Diagnostic::new(&self.path, line, message).hint(hint)
        })
    }

    /// Returns the number of offsets that the file takes up. An empty file takes one too.
    fn extent(&self) -> usize {
        self.text.len() + 1
    }
}

impl<'a> Document<'a> {
    /// Parses the files and passes their merged root table to `read_root`. If anything was reported,
    /// it returns the diagnostics in the order of their lines instead of the value.
    pub(super) fn read<T>(
        files: &'a [SourceFile],
        read_root: impl FnOnce(Table<'_>) -> T,
    ) -> Result<T, Diagnostics> {
        let document =
            Document { files, diagnostics: RefCell::default(), warnings: RefCell::default() };
        let mut root = DeTable::new();
        let mut start = 0;
        for file in files {
            let mut table = shift_table(file.parse()?, start);
            if start > 0
                && let Some(include) = table.remove("include")
            {
                let message = "only the main file may have `include`".to_owned();
                document.report(include.span().start, message, "move it there".to_owned());
            }
            document.merge(&mut root, table, true);
            start += file.extent();
        }
        let value = read_root(Table::root(&document, &root));
        let mut reported = document.diagnostics.take();
        reported.sort_by_key(|(offset, diagnostic)| (document.file_at(*offset).1, diagnostic.line));
        let mut diagnostics: Vec<_> =
            reported.into_iter().map(|(_, diagnostic)| diagnostic).collect();
        diagnostics.dedup();
        if diagnostics.is_empty() { Ok(value) } else { Err(Diagnostics(diagnostics)) }
    }

    /// Adds a file's keys. At the root, lists are joined and sections take further keys. Nothing
    /// may be given twice, so no file can override another.
    fn merge(&self, target: &mut DeTable<'a>, source: DeTable<'a>, is_root: bool) {
        for (key, value) in source {
            let Some(existing) = target.get_mut(key.get_ref().as_ref()) else {
                target.insert(key, value);
                continue;
            };
            let first_offset = existing.span().start;
            match (existing.get_mut(), value.into_inner()) {
                (DeValue::Table(existing), DeValue::Table(added)) if is_root => {
                    self.merge(existing, added, false);
                }
                (DeValue::Array(existing), DeValue::Array(added)) if is_root => {
                    for element in added {
                        existing.push(element);
                    }
                }
                _ => {
                    let first = self.position(first_offset);
                    let message = format!("`{}` is also given at {first}", key.get_ref());
                    self.report(key.span().start, message, "keep one of the two".to_owned());
                }
            }
        }
    }

    /// Returns the file that holds `offset`, and the offset of its first byte.
    pub(super) fn file_at(&self, offset: usize) -> (&'a SourceFile, usize) {
        let mut start = 0;
        for file in self.files {
            if offset < start + file.extent() {
                return (file, start);
            }
            start += file.extent();
        }
        (&self.files[0], 0)
    }

    pub(super) fn position(&self, offset: usize) -> Position {
        let (file, start) = self.file_at(offset);
        Position { file: file.path.clone(), line: file.line_at(offset - start) }
    }

    pub(super) fn source_text(&self, span: Range<usize>) -> &'a str {
        let (file, start) = self.file_at(span.start);
        file.text.get(span.start - start..span.end - start).unwrap_or("")
    }

    pub(super) fn report(&self, offset: usize, message: String, hint: String) {
        let diagnostic = self.position(offset).diagnostic(message).hint(hint);
        self.diagnostics.borrow_mut().push((offset, diagnostic));
    }
}

/// Adds `shift` to every offset in a table.
fn shift_table(table: DeTable<'_>, shift: usize) -> DeTable<'_> {
    let mut shifted = DeTable::new();
    for (key, value) in table {
        let span = key.span().start + shift..key.span().end + shift;
        shifted.insert(Spanned::new(span, key.into_inner()), shift_value(value, shift));
    }
    shifted
}

fn shift_value(value: Spanned<DeValue<'_>>, shift: usize) -> Spanned<DeValue<'_>> {
    let span = value.span().start + shift..value.span().end + shift;
    let shifted = match value.into_inner() {
        DeValue::Table(table) => DeValue::Table(shift_table(table, shift)),
        DeValue::Array(elements) => {
            let shifted = elements.into_iter().map(|element| shift_value(element, shift));
            DeValue::Array(shifted.collect::<DeArray<'_>>())
        }
        scalar => scalar,
    };
    Spanned::new(span, shifted)
}
