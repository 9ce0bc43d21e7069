//! Makes control characters harmless, for output that may reach a terminal.
//!
//! Each C0 or C1 control, and DEL, is written as `\u` and four hexadecimal digits, which JSON and
//! TOML read back as the character. Tab, LF and the CR of a CRLF stay. Only output is escaped:
//! records are stored and matched as the upstream has them.

use std::borrow::Cow;

/// In UTF-8, every C1 control starts with this byte.
const C1_LEAD_BYTE: u8 = 0xc2;

/// Returns the text with its control characters escaped. Ordinary text is borrowed.
#[inline]
pub(crate) fn escape_controls(text: &str) -> Cow<'_, str> {
    // Without an early exit, the compiler tests many bytes at once.
    let is_suspect = text
        .bytes()
        .fold(false, |found, byte| found | is_ascii_suspect(byte) | (byte == C1_LEAD_BYTE));
    if is_suspect { escape_each(text) } else { Cow::Borrowed(text) }
}

/// Appends text of unknown character set to `out`, with its control characters escaped.
///
/// What is valid UTF-8 is taken as such, since its continuation bytes overlap C1. Any other byte is
/// taken as Latin-1. Neither is converted.
pub(crate) fn append_escaped(bytes: &[u8], out: &mut Vec<u8>) {
    if let Ok(text) = str::from_utf8(bytes) {
        return out.extend_from_slice(escape_controls(text).as_bytes());
    }
    for chunk in bytes.utf8_chunks() {
        out.extend_from_slice(escape_controls(chunk.valid()).as_bytes());
        for &byte in chunk.invalid() {
            match char::from(byte) {
                c if c.is_control() => out.extend(escape(c).bytes()),
                _ => out.push(byte),
            }
        }
    }
}

fn is_ascii_suspect(byte: u8) -> bool {
    byte.is_ascii_control() & (byte != b'\t') & (byte != b'\n')
}

#[cold]
fn escape_each(text: &str) -> Cow<'_, str> {
    let mut escaped = String::new();
    let mut copied = 0;
    for (index, c) in text.char_indices() {
        if c.is_control() && !matches!(c, '\t' | '\n') && !text[index..].starts_with("\r\n") {
            escaped.push_str(&text[copied..index]);
            escaped.push_str(&escape(c));
            copied = index + c.len_utf8();
        }
    }
    if copied == 0 { Cow::Borrowed(text) } else { Cow::Owned(escaped + &text[copied..]) }
}

fn escape(c: char) -> String {
    format!("\\u{:04x}", u32::from(c))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_control_but_tab_and_lf_is_escaped() {
        for c in ('\0'..='\u{2ff}').filter(|c| !matches!(c, '\t' | '\n')) {
            let expected = if c.is_control() { escape(c) } else { c.to_string() };
            assert_eq!(escape_controls(&format!("a{c}é")), format!("a{expected}é"));
        }
    }

    #[test]
    fn tabs_line_breaks_and_letters_are_borrowed() {
        assert!(matches!(escape_controls("a\tb\nc\r\n£ ß 李"), Cow::Borrowed(_)));
    }

    #[test]
    fn bytes_keep_their_character_set() {
        let mut out = Vec::new();
        append_escaped(b"\xe9 \xc3\x9b \x9b \xc2\x9b \xe9\x9b \x1b\r\n", &mut out);
        assert_eq!(out, b"\xe9 \xc3\x9b \\u009b \\u009b \xe9\\u009b \\u001b\r\n");
    }
}
