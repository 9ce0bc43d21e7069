//! Splits delimited text into rows and cells.
//!
//! The csv crate accepts any quoting and guesses what was meant. This reports a misplaced quote, so
//! that the caller can try another dialect or refuse the file.

use std::borrow::Cow;

/// This is more than any database allows, and bounds the memory that one row takes.
pub(super) const MAX_CELLS: usize = 2048;

/// How a file separates and protects its values.
#[derive(Clone, Copy)]
pub(super) struct CsvDialect {
    pub separator: u8,
    /// Values may be enclosed in double quotes.
    pub has_quotes: bool,
    /// A backslash protects the next character, and `\N` is a null.
    pub has_escapes: bool,
}

/// Why a row cannot be split with certainty.
#[derive(Clone, Copy)]
pub(super) enum SplitError {
    UnclosedQuote,
    QuoteInsideValue,
    TooManyCells,
}

pub(super) struct Cell<'a> {
    pub text: Cow<'a, str>,
    pub is_quoted: bool,
}

pub(super) struct Row<'a> {
    /// The number of the line on which the row starts.
    pub line: usize,
    /// The position of its first byte in the text.
    pub start: usize,
    pub cells: Vec<Cell<'a>>,
    pub error: Option<SplitError>,
}

impl Row<'_> {
    pub(super) fn texts(&self) -> impl Iterator<Item = &str> {
        self.cells.iter().map(|cell| cell.text.trim())
    }

    pub(super) fn is_blank(&self) -> bool {
        self.texts().all(str::is_empty)
    }

    /// Counts the cells that are not blank.
    pub(super) fn value_count(&self) -> usize {
        self.texts().filter(|text| !text.is_empty()).count()
    }
}

/// An iterator over the rows of a text.
pub(super) struct Rows<'a> {
    rest: &'a str,
    text_len: usize,
    dialect: CsvDialect,
    line: usize,
    /// Lines are counted by this character.
    line_end: char,
}

/// Returns the character that ends the lines of a text. It is CR only in a text with no LF.
pub(super) fn line_end(text: &str) -> char {
    if text.contains('\n') { '\n' } else { '\r' }
}

/// Decodes the backslash escapes of MySQL, PostgreSQL and qi.
pub(super) fn unescape(text: &str) -> Cow<'_, str> {
    if !text.contains('\\') {
        return text.into();
    }
    let mut plain = String::with_capacity(text.len());
    let mut chars = text.chars();
    while let Some(c) = chars.next() {
        if c != '\\' {
            plain.push(c);
            continue;
        }
        match chars.next() {
            Some('n') => plain.push('\n'),
            Some('r') => plain.push('\r'),
            Some('t') => plain.push('\t'),
            Some('0' | 'b' | 'f' | 'v' | 'Z') => plain.push(' '),
            Some(other) => plain.push(other),
            None => plain.push('\\'),
        }
    }
    plain.into()
}

impl<'a> Rows<'a> {
    pub(super) fn new(text: &'a str, dialect: CsvDialect) -> Self {
        Self { rest: text, text_len: text.len(), dialect, line: 1, line_end: line_end(text) }
    }

    fn ends_cell(&self, byte: u8) -> bool {
        byte == self.dialect.separator || byte == b'\r' || byte == b'\n'
    }

    /// Returns the position of the first byte that `is_wanted` and that no backslash protects.
    fn find_unescaped(&self, text: &str, is_wanted: impl Fn(u8) -> bool) -> Option<usize> {
        let mut bytes = text.bytes().enumerate();
        while let Some((position, byte)) = bytes.next() {
            if self.dialect.has_escapes && byte == b'\\' {
                bytes.next();
            } else if is_wanted(byte) {
                return Some(position);
            }
        }
        None
    }

    /// Takes the text after an opening quote, and returns the value and what follows its cell.
    fn split_quoted(&self, text: &'a str) -> Result<(&'a str, &'a str), SplitError> {
        let mut end = 0;
        loop {
            end += self
                .find_unescaped(&text[end..], |byte| byte == b'"')
                .ok_or(SplitError::UnclosedQuote)?;
            if !text[end + 1..].starts_with('"') {
                break;
            }
            end += 2;
        }
        let (value, after) = (&text[..end], text[end + 1..].trim_start_matches(' '));
        match after.bytes().next() {
            Some(byte) if !self.ends_cell(byte) && value.contains(['\r', '\n']) => {
                Err(SplitError::UnclosedQuote)
            }
            Some(byte) if !self.ends_cell(byte) => Err(SplitError::QuoteInsideValue),
            _ => Ok((value, after)),
        }
    }

    fn decode(&self, raw: &'a str) -> Cow<'a, str> {
        if self.dialect.has_escapes { unescape(raw) } else { raw.into() }
    }

    /// Reads one cell, up to its separator or the end of its line.
    fn read_cell(&mut self, error: &mut Option<SplitError>) -> Cell<'a> {
        if self.dialect.has_quotes
            && let Some(text) = self.rest.trim_start_matches(' ').strip_prefix('"')
        {
            match self.split_quoted(text) {
                Ok((raw, after)) => {
                    self.rest = after;
                    let text = if raw.contains("\"\"") {
                        self.decode(raw).replace("\"\"", "\"").into()
                    } else {
                        self.decode(raw)
                    };
                    return Cell { text, is_quoted: true };
                }
                // After a blank, quotes that do not enclose the whole value are ordinary text.
                Err(SplitError::QuoteInsideValue) if self.rest.starts_with(' ') => {}
                Err(cause) => *error = error.or(Some(cause)),
            }
        }
        let end =
            self.find_unescaped(self.rest, |byte| self.ends_cell(byte)).unwrap_or(self.rest.len());
        let (raw, after) = self.rest.split_at(end);
        self.rest = after;
        let is_null = self.dialect.has_escapes && raw == "\\N";
        Cell { text: if is_null { "".into() } else { self.decode(raw) }, is_quoted: false }
    }
}

impl<'a> Iterator for Rows<'a> {
    type Item = Row<'a>;

    fn next(&mut self) -> Option<Row<'a>> {
        if self.rest.is_empty() {
            return None;
        }
        let start = self.rest;
        let mut row = Row {
            line: self.line,
            start: self.text_len - start.len(),
            cells: Vec::new(),
            error: None,
        };
        loop {
            let cell = self.read_cell(&mut row.error);
            if row.cells.len() < MAX_CELLS {
                row.cells.push(cell);
            } else if !cell.text.is_empty() {
                row.error = Some(SplitError::TooManyCells);
            }
            match self.rest.strip_prefix(char::from(self.dialect.separator)) {
                Some(rest) => self.rest = rest,
                None => break,
            }
        }
        self.rest = self.rest.strip_prefix('\r').unwrap_or(self.rest);
        self.rest = self.rest.strip_prefix('\n').unwrap_or(self.rest);
        self.line += start[..start.len() - self.rest.len()].matches(self.line_end).count();
        Some(row)
    }
}
