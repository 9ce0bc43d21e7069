//! Reads a data file as text, in whatever encoding it was saved.

use std::io::Read;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::{FileDiagnostic, vcard_lines, xlsx};
use crate::config::DataFile;

pub(super) const MAX_FILE_BYTES: u64 = 1 << 30;

const ZIP_SIGNATURE: &[u8] = b"PK\x03\x04";
/// The first bytes of an OLE file (such as .xls) and of a gzip file.
const BINARY_SIGNATURES: [&[u8]; 2] = [b"\xd0\xcf\x11\xe0", b"\x1f\x8b"];

/// Returns the text of the file, and a warning if its encoding had to be guessed. `path_hint` goes
/// with an error in reading it, and says where a relative path starts.
pub(super) fn read(
    file: &DataFile,
    path_hint: &str,
) -> Result<(String, Option<FileDiagnostic>), FileDiagnostic> {
    let read_error = |error: std::io::Error| {
        FileDiagnostic::new(None, format!("cannot read the file: {error}"), path_hint)
    };
    let opened = std::fs::File::open(&file.path).map_err(read_error)?;
    let mut length = opened.metadata().map_err(read_error)?.len();
    let mut bytes = Vec::new();
    // A pipe has no length, and a file may grow while it is read.
    if length <= MAX_FILE_BYTES {
        length =
            opened.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes).map_err(read_error)? as u64;
    }
    if length > MAX_FILE_BYTES {
        return Err(FileDiagnostic::new(
            None,
            "the file is larger than 1 GiB",
            "split it over several upstreams",
        ));
    }
    to_text(bytes, file)
}

pub(super) fn to_text(
    mut bytes: Vec<u8>,
    file: &DataFile,
) -> Result<(String, Option<FileDiagnostic>), FileDiagnostic> {
    if bytes.starts_with(ZIP_SIGNATURE) {
        return Ok((without_invisibles(xlsx::to_csv(&bytes, file)?), None));
    }
    if file.sheet.is_some() {
        return Err(FileDiagnostic::new(None, "this is not an xlsx workbook", "remove `sheet`"));
    }
    if let Some(mended) = with_whole_characters(&bytes) {
        bytes = mended;
    }
    let mut encoding = file.encoding;
    if encoding.is_none() && std::str::from_utf8(&bytes).is_err() {
        encoding = vcard_lines::declared_encoding(&bytes);
    }
    let (text, warning) = decode(&bytes, encoding)?;
    drop(bytes);
    Ok((without_invisibles(separate_joined_files(text)), warning))
}

/// LDIF and vCard writers may fold a line inside a UTF-8 character. This moves each such fold to before
/// the character, and returns `None` unless that makes invalid UTF-8 valid.
fn with_whole_characters(bytes: &[u8]) -> Option<Vec<u8>> {
    if std::str::from_utf8(bytes).is_ok() {
        return None;
    }
    let is_continuation = |byte: &u8| byte & 0xc0 == 0x80;
    let mut mended = bytes.to_vec();
    for line_feed in memchr::memmem::find_iter(bytes, b"\n ") {
        if !bytes.get(line_feed + 2).is_some_and(is_continuation) {
            continue;
        }
        let fold = line_feed - usize::from(bytes[..line_feed].ends_with(b"\r"));
        let length =
            1 + bytes[..fold].iter().rev().take(3).position(|byte| !is_continuation(byte))?;
        mended[fold - length..line_feed + 2].rotate_left(length);
    }
    std::str::from_utf8(&mended).is_ok().then_some(mended)
}

/// Starts a new line where `cat` has put a second file's BOM and header after an unended line.
fn separate_joined_files(text: String) -> String {
    let first_line = text.split(['\r', '\n']).next().unwrap_or("");
    let second_start = format!("\u{feff}{first_line}");
    if first_line.is_empty() || !text.contains(&second_start) {
        return text;
    }
    let mut separated = String::with_capacity(text.len());
    for (index, part) in text.split(&second_start).enumerate() {
        if index > 0 {
            if !separated.ends_with(['\r', '\n']) {
                separated.push('\n');
            }
            separated.push_str(first_line);
        }
        separated.push_str(part);
    }
    separated
}

/// Replaces no-break spaces with ordinary ones, and removes direction marks, byte order marks and the
/// like. They come with pasted text, and would hide a word from every search. Joiners stay, since
/// they are part of the spelling in some scripts.
pub(super) fn without_invisibles(mut text: String) -> String {
    const NO_BREAK_SPACES: [char; 3] = ['\u{a0}', '\u{2007}', '\u{202f}'];
    if text.is_ascii() {
        return text;
    }
    text.retain(|c| {
        !matches!(c, '\u{ad}' | '\u{61c}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{202a}'..='\u{202e}'
            | '\u{2060}' | '\u{2066}'..='\u{2069}' | '\u{feff}')
    });
    if text.contains(NO_BREAK_SPACES) { text.replace(NO_BREAK_SPACES, " ") } else { text }
}

/// Decodes by the byte order mark, or else the configured encoding, or else as UTF-16 if the text
/// starts like it, or else as UTF-8. Invalid UTF-8 that looks like Western text is read as
/// windows-1252, with a warning.
fn decode(
    bytes: &[u8],
    configured: Option<&'static Encoding>,
) -> Result<(String, Option<FileDiagnostic>), FileDiagnostic> {
    if BINARY_SIGNATURES.iter().any(|signature| bytes.starts_with(signature)) {
        return Err(FileDiagnostic::new(
            None,
            "this is an old workbook or an archive, not text",
            "save it as CSV or xlsx",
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
