//! The rules for text that all protocols share: case, words and normal form.

use std::borrow::Cow;

use unicode_normalization::{UnicodeNormalization, is_nfc};

/// Folds one character for comparison without regard to case.
///
/// Nothing outside ASCII folds into it (the dotless i would), so a server that folds only ASCII
/// agrees with us on every ASCII pattern.
pub(crate) fn fold(c: char) -> char {
    if c.is_ascii() {
        return c.to_ascii_lowercase();
    }
    let upper = only(c.to_uppercase()).unwrap_or(c);
    only(upper.to_lowercase()).filter(|folded| !folded.is_ascii()).unwrap_or(c)
}

/// The upper-case form of a character, where that is one character.
pub(crate) fn upper(c: char) -> char {
    only(c.to_uppercase()).unwrap_or(c)
}

fn only(mut chars: impl Iterator<Item = char>) -> Option<char> {
    let first = chars.next()?;
    chars.next().is_none().then_some(first)
}

/// Word separators, the same in RFC 2259 §3.3 and RFC 2378 §2.3.
pub(crate) fn is_separator(c: char) -> bool {
    matches!(c, ' ' | '\t' | '\n' | ',' | ';' | ':')
}

pub(crate) fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(is_separator).filter(|word| !word.is_empty())
}

/// Whether it is all printable ASCII, for which most rules have a short cut.
fn is_plain(text: &str) -> bool {
    // Without an early exit, the compiler tests many bytes at once.
    text.bytes().fold(true, |is_plain, byte| is_plain & matches!(byte, b' '..=b'~'))
}

/// Equal but for ASCII case. Names nearly always are in the same case, which is quicker to test.
pub(crate) fn is_named(own: &str, name: &str) -> bool {
    own.len() == name.len() && (own == name || own.eq_ignore_ascii_case(name))
}

/// The form in which values are held: trimmed, lines ended by LF, accents composed.
pub(crate) fn normal_form(text: &str) -> Cow<'_, str> {
    if is_plain(text) {
        return Cow::Borrowed(text.trim_ascii());
    }
    let text = text.trim();
    if !text.contains('\r') && (text.is_ascii() || is_nfc(text)) {
        return Cow::Borrowed(text);
    }
    Cow::Owned(text.replace("\r\n", "\n").replace('\r', "\n").nfc().collect())
}

/// Makes text from outside safe to quote in a one-line message, and keeps it short.
pub(crate) fn one_line(text: &str) -> String {
    as_one_line(text).into_owned()
}

pub(crate) fn as_one_line(text: &str) -> Cow<'_, str> {
    const MOST_CHARS: usize = 400;
    if text.len() <= MOST_CHARS && is_plain(text) {
        return Cow::Borrowed(text.trim_ascii());
    }
    let mut chars = text.trim().chars().map(|c| if c.is_control() { ' ' } else { c });
    let mut line: String = chars.by_ref().take(MOST_CHARS).collect();
    if chars.next().is_some() {
        line.push_str("...");
    }
    line.into()
}

/// Whether two field names differ only in case and in how their words are joined.
pub(crate) fn same_name(a: &str, b: &str) -> bool {
    fn letters(name: &str) -> impl Iterator<Item = char> {
        name.chars().filter(|c| !c.is_whitespace() && !matches!(c, '_' | '-')).map(fold)
    }
    letters(a).eq(letters(b))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn folding_covers_unicode_but_never_lands_in_ascii() {
        let folded = |text: &str| text.chars().map(fold).collect::<String>();
        assert_eq!(folded("MUÑOZ Σοφός"), folded("muñoz σοφόσ"));
        assert_eq!(fold('ı'), 'ı');
        assert_eq!(fold('ß'), fold('ẞ'));
    }

    #[test]
    fn normal_form_composes_accents_and_unifies_line_ends() {
        assert_eq!(normal_form(" Jose\u{301}\r\nb\rc "), "José\nb\nc");
    }

    #[test]
    fn a_message_cannot_gain_a_second_line() {
        assert_eq!(one_line("a\r\n200:Ok."), "a  200:Ok.");
    }
}
