//! The rules for text that all protocols share: case folding, word splitting and normalization.

use std::borrow::Cow;

use smallvec::SmallVec;
use unicode_normalization::{UnicodeNormalization, is_nfc, is_nfd};

/// Folds one character for comparison without regard to case.
///
/// Nothing outside ASCII folds into it (the dotless i would), so a server that folds only ASCII
/// agrees with us on every ASCII pattern.
pub(crate) fn fold_case(c: char) -> char {
    if c.is_ascii() {
        return c.to_ascii_lowercase();
    }
    match single_char(to_upper(c).to_lowercase()) {
        Some(folded) if !folded.is_ascii() => folded,
        _ => c,
    }
}

/// Returns the upper-case form of a character, or the character itself if that form is several
/// characters.
pub(crate) fn to_upper(c: char) -> char {
    single_char(c.to_uppercase()).unwrap_or(c)
}

/// Returns the characters that are equal to `c` without regard to case.
pub(crate) fn case_variants(c: char) -> SmallVec<[char; 3]> {
    /// These letters fold to another letter without being its usual capital.
    const EXTRA_CASES: [char; 7] = ['ς', 'ẞ', 'µ', 'ǅ', 'ǈ', 'ǋ', 'ǲ'];
    let folded = fold_case(c);
    let mut cases = SmallVec::new();
    for case in [c, folded, to_upper(folded)].into_iter().chain(EXTRA_CASES) {
        if fold_case(case) == folded && !cases.contains(&case) {
            cases.push(case);
        }
    }
    cases
}

fn single_char(mut chars: impl Iterator<Item = char>) -> Option<char> {
    match (chars.next(), chars.next()) {
        (Some(first), None) => Some(first),
        _ => None,
    }
}

/// Returns whether `c` separates words. RFC 2259 §3.3 and RFC 2378 §2.3 list the same separators.
pub(crate) fn is_word_separator(c: char) -> bool {
    matches!(c, ' ' | '\t' | '\n' | ',' | ';' | ':')
}

/// Splits text at word separators, leaving out empty words.
pub(crate) fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(is_word_separator).filter(|word| !word.is_empty())
}

/// Returns whether the text is all printable ASCII, for which most rules have a fast path.
fn is_printable_ascii(text: &str) -> bool {
    // Without an early exit, the compiler tests many bytes at once.
    text.bytes().fold(true, |printable, byte| printable & matches!(byte, b' '..=b'~'))
}

/// Compares two names without regard to ASCII case.
///
/// Equal names nearly always have the same case too, so that quicker test comes first.
pub(crate) fn names_equal(a: &str, b: &str) -> bool {
    a.len() == b.len() && (a == b || a.eq_ignore_ascii_case(b))
}

/// Converts text to the form in which values are stored: trimmed, with LF between lines, and with
/// accents composed (NFC).
pub(crate) fn normalize(text: &str) -> Cow<'_, str> {
    if is_printable_ascii(text) {
        return Cow::Borrowed(text.trim_ascii());
    }
    let text = text.trim();
    if !text.contains('\r') && (text.is_ascii() || is_nfc(text)) {
        return Cow::Borrowed(text);
    }
    Cow::Owned(text.replace("\r\n", "\n").replace('\r', "\n").nfc().collect())
}

/// Returns the text with its accents decomposed (NFD), as a server may have stored it, unless that
/// is the same text.
pub(crate) fn decomposed(text: &str) -> Option<String> {
    if is_nfd(text) { None } else { Some(text.nfd().collect()) }
}

/// Makes untrusted text safe to quote in a one-line message, by replacing control characters with
/// spaces and truncating it.
pub(crate) fn one_line(text: &str) -> String {
    as_one_line(text).into_owned()
}

/// Does the same as [`one_line`], but borrows text that is short and printable ASCII.
pub(crate) fn as_one_line(text: &str) -> Cow<'_, str> {
    const MAX_CHARS: usize = 400;
    if text.len() <= MAX_CHARS && is_printable_ascii(text) {
        return Cow::Borrowed(text.trim_ascii());
    }
    let mut chars = text.trim().chars().map(|c| if c.is_control() { ' ' } else { c });
    let mut line: String = chars.by_ref().take(MAX_CHARS).collect();
    if chars.next().is_some() {
        line.push_str("...");
    }
    line.into()
}

/// Returns whether two field names differ only in case and in how their words are joined.
pub(crate) fn names_equal_loosely(a: &str, b: &str) -> bool {
    fn letters(name: &str) -> impl Iterator<Item = char> {
        name.chars().filter(|c| !c.is_whitespace() && !matches!(c, '_' | '-')).map(fold_case)
    }
    letters(a).eq(letters(b))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn folding_covers_unicode_but_never_lands_in_ascii() {
        let folded = |text: &str| text.chars().map(fold_case).collect::<String>();
        assert_eq!(folded("MUÑOZ Σοφός"), folded("muñoz σοφόσ"));
        assert_eq!(fold_case('ı'), 'ı');
        assert_eq!(fold_case('ß'), fold_case('ẞ'));
    }

    #[test]
    fn folding_never_turns_one_letter_into_two() {
        assert!(!crate::ir::Pattern::literal("STRAUSS").matches("Strauß"));
    }

    #[test]
    fn normal_form_composes_accents_and_unifies_line_ends() {
        assert_eq!(normalize(" Jose\u{301}\r\nb\rc "), "José\nb\nc");
    }

    #[test]
    fn a_message_cannot_gain_a_second_line() {
        assert_eq!(one_line("a\r\n200:Ok."), "a  200:Ok.");
    }
}
