//! Reads a data file as text, in whatever encoding it was saved.

use std::io::Read;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::FileDiagnostic;
use crate::config::DataFile;

const MAX_FILE_BYTES: u64 = 1 << 30;

/// The first bytes of a ZIP archive (such as .xlsx), an OLE file (such as .xls) and a gzip file.
const BINARY_SIGNATURES: [&[u8]; 3] = [b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b"];

/// Returns the text of the file, and a warning if its encoding had to be guessed. `path_hint` goes
/// with an error in reading it, and says where a relative path starts.
pub(crate) fn read(
    file: &DataFile,
    path_hint: &str,
) -> Result<(String, Option<FileDiagnostic>), FileDiagnostic> {
    let mut bytes = Vec::new();
    let read_error = |error: std::io::Error| {
        FileDiagnostic::new(None, format!("cannot read the file: {error}"), path_hint)
    };
    let opened = std::fs::File::open(&file.path).map_err(read_error)?;
    let length = opened.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes).map_err(read_error)?;
    if length as u64 > MAX_FILE_BYTES {
        return Err(FileDiagnostic::new(
            None,
            "the file is larger than 1 GiB",
            "split it over several upstreams",
        ));
    }
    let (text, warning) = decode(&bytes, file.encoding)?;
    Ok((with_plain_spaces(text), warning))
}

/// Replaces no-break spaces with ordinary ones. They come with text pasted from web pages, and
/// would hide a word from every search.
pub(crate) fn with_plain_spaces(text: String) -> String {
    if text.contains('\u{a0}') { text.replace('\u{a0}', " ") } else { text }
}

/// Decodes by the byte order mark, or else the configured encoding, or else as UTF-16 if the text
/// starts like it, or else as UTF-8. Invalid UTF-8 that looks like Western text is read as
/// windows-1252, with a warning.
pub(super) fn decode(
    bytes: &[u8],
    configured: Option<&'static Encoding>,
) -> Result<(String, Option<FileDiagnostic>), FileDiagnostic> {
    if BINARY_SIGNATURES.iter().any(|signature| bytes.starts_with(signature)) {
        return Err(FileDiagnostic::new(
            None,
            "this is a workbook or an archive, not text",
            "save it as CSV",
        ));
    }
    let from_bom = Encoding::for_bom(bytes).map(|(encoding, _)| encoding);
    let known = from_bom.or(configured).or(match bytes {
        [1..=255, 0, ..] => Some(UTF_16LE),
        [0, 1..=255, ..] => Some(UTF_16BE),
        _ => None,
    });
    let (text, encoding, malformed) = known.unwrap_or(UTF_8).decode(bytes);
    let line_with = |c: char| text.lines().position(|line| line.contains(c)).map(|line| line + 1);
    if let Some(line) = line_with('\0') {
        return Err(FileDiagnostic::new(
            Some(line),
            "this line holds a NUL byte",
            "save the file as UTF-8 text",
        ));
    }
    if !malformed {
        return Ok((text.into_owned(), None));
    }
    let line = line_with(char::REPLACEMENT_CHARACTER);
    let message = format!("this line is not valid {}", encoding.name());
    let hint = "save the file as UTF-8, or set the upstream's `encoding`, such as \"windows-1250\"";
    // Valid multi-byte characters elsewhere mean a mixture, which no one code page reads rightly.
    let mixed = text.chars().any(|c| !c.is_ascii() && c != char::REPLACEMENT_CHARACTER);
    // Western words do not have four accented letters in a row; words in other scripts do.
    let other_script = bytes.windows(4).any(|run| run.iter().all(|byte| !byte.is_ascii()));
    if known.is_some() || mixed || other_script {
        return Err(FileDiagnostic::new(line, message, hint));
    }
    let warning =
        FileDiagnostic::new(line, format!("{message}, so the file is read as windows-1252"), hint);
    Ok((WINDOWS_1252.decode(bytes).0.into_owned(), Some(warning)))
}
