//! What qi's index holds, and which of a query's values qi looks up in it.
//!
//! The index has the first 16 bytes of each word of two or more bytes. A key without a wildcard is
//! cut to match, but one with a wildcard is not. A key with a wildcard also misses words at random
//! if a byte before the wildcard is above 127, because the index is sorted by signed bytes and
//! searched by unsigned ones.

use crate::ir::text::is_word_separator;
use crate::wire::ccso::{QiCommand, is_query};

/// The index holds this many bytes of a word.
const KEY_BYTES: usize = 16;
/// qi copies a key into a buffer of 256 bytes, and crashes on a longer one.
pub(crate) const MAX_WORD_BYTES: usize = 255;
/// qi refuses a query whose best key has this rating or less, unless a hero asks.
pub(super) const REFUSED_RATING: isize = -100;
/// This is the rating of a very common first name, which is the worst that a sure key can have.
pub(super) const WORST_SURE_RATING: isize = -20;

/// As shipped, qi gives that rating to these words when they are typed in lower case.
const COMMON_NAMES: &str = "alan andrew andy ann anne bill bob brian charles chris christopher dan \
    daniel dave david ed edward eric james jeff jeffrey jennifer jenny jim \
    joe john joseph kevin lee lynn marie mark mary matt matthew michael mike \
    paul rich richard rob robert scott steven susan thomas tom will william";

pub(super) fn is_wildcard(byte: u8) -> bool {
    matches!(byte, b'*' | b'?' | b'[' | b']')
}

pub(super) fn has_wildcard(value: &[u8]) -> bool {
    value.iter().copied().any(is_wildcard)
}

pub(super) fn is_separator(byte: u8) -> bool {
    is_word_separator(byte.into())
}

/// Returns qi's rating of a value as a key, or `None` if qi never uses it as one.
///
/// qi looks up every key with a rating of 0 or more. It looks up one with a negative rating only if
/// no other key is better, but it always tests the term.
pub(super) fn rating(value: &[u8]) -> Option<isize> {
    if value.len() < 2 || value.iter().copied().all(is_wildcard) {
        return None;
    }
    let mut rating = if is_wildcard(value[0]) { REFUSED_RATING } else { 0 };
    for byte in value {
        rating += match byte {
            b'*' => -10,
            b'?' | b'[' | b']' => -2,
            _ => 1,
        };
    }
    Some(rating)
}

/// Reports whether a value has no wildcard and is sure to be found in the index.
pub(super) fn is_plain_key(value: &[u8]) -> bool {
    !has_wildcard(value) && value.split(|byte| is_separator(*byte)).any(|word| word.len() > 1)
}

/// Reports whether qi would look up no key with a wildcard among these values of indexed fields.
pub(super) fn uses_only_plain_keys(values: &[Vec<u8>]) -> bool {
    let mut best_plain = None;
    let mut best_wildcard = None;
    for value in values {
        if has_wildcard(value) {
            best_wildcard = best_wildcard.max(rating(value));
        } else if COMMON_NAMES.split(' ').any(|name| name.as_bytes() == value) {
            best_plain = best_plain.max(Some(WORST_SURE_RATING));
        } else {
            best_plain = best_plain.max(rating(value));
        }
    }
    best_wildcard.is_none_or(|rating| rating < 0 && Some(rating) < best_plain)
}

/// Reports whether a line is a query for which qi may look up a key with a wildcard. It goes by the
/// line alone, and so counts on a plain key only in the fields that every qi indexes.
pub(crate) fn may_use_wildcard_key(line: &[u8]) -> bool {
    if !is_query(line) || !has_wildcard(line) {
        return false;
    }
    let Ok(command) = QiCommand::parse(line) else { return false };
    let mut values = Vec::new();
    for argument in command.arguments.into_iter().take_while(|argument| !argument.is_divider()) {
        let is_indexed = argument.operator.is_none()
            || matches!(argument.word.as_deref(), Some(b"name" | b"alias"));
        if let Some(value) = argument.value.or(argument.word)
            && (is_indexed || has_wildcard(&value))
        {
            values.push(value);
        }
    }
    !uses_only_plain_keys(&values)
}

/// Returns a prefix of a value with wildcards that, followed by `*`, is sure to find its matches.
/// `is_word` says that the value is matched against single words.
pub(super) fn sure_prefix(value: &[u8], is_word: bool) -> Option<&[u8]> {
    let is_plain = |byte: &&u8| byte.is_ascii() && !is_wildcard(**byte) && !is_separator(**byte);
    let length = value.iter().take_while(is_plain).count().min(KEY_BYTES);
    // One letter will do if the word is sure to be longer than that.
    let has_more = is_word && value[length..].iter().any(|byte| *byte != b'*');
    if length > 1 || (length == 1 && has_more) { Some(&value[..length]) } else { None }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sure_prefix_is_ascii_and_fits_the_index() {
        for (value, prefix) in [
            ("margaret.thompson@*", Some("margaret.thompso")),
            ("mü*", Some("m")),
            ("b?*", Some("b")),
            ("b*", None),
            ("özt*", None),
            ("*son", None),
        ] {
            assert_eq!(sure_prefix(value.as_bytes(), true), prefix.map(str::as_bytes), "{value}");
        }
        assert_eq!(sure_prefix(b"a*b", false), None);
    }

    #[test]
    fn a_wildcard_is_looked_up_unless_a_better_plain_key_is_there() {
        for (values, expected) in [
            ("vale q*", true),
            ("John q*", true),
            ("john q*", false),
            ("vale margaret.thompson@*", false),
        ] {
            let values: Vec<Vec<u8>> = values.split(' ').map(Into::into).collect();
            assert_eq!(uses_only_plain_keys(&values), expected);
        }
    }

    #[test]
    fn a_line_with_a_good_plain_key_has_no_wildcard_looked_up() {
        assert!(may_use_wildcard_key(b"ph val* department=music return name"));
        assert!(!may_use_wildcard_key(b"query name=vale name=[q]* return name"));
    }

    #[test]
    fn a_leading_wildcard_is_refused_unless_enough_letters_follow() {
        assert_eq!(rating(b"?uill"), Some(-98));
        assert_eq!(rating(b"[q]uill*"), Some(-109));
        assert_eq!(rating(b"?*"), None);
    }
}
