//! Builds and matches the `Source` attribute, `protocol://host:port/key=value` (RFC 2259 §3).
//!
//! The `protocol://host:port` part is called the location and identifies the upstream. The rest
//! identifies one record there, and is left out when the record has no key.

use std::borrow::Cow;
use std::ops::Range;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::{Pattern, Token};

/// Escaping these bytes leaves a valid URI with no `*`, so that a Source can be pasted into a
/// query.
const ESCAPED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~').remove(b'@');

/// Appends the Source of a record to `out`.
///
/// `key` holds the lower-case name of the key attribute, and the range of its value within `out`.
pub(super) fn append(out: &mut String, location: &str, key: Option<(&str, Range<usize>)>) {
    out.push_str(location);
    if let Some((name, value)) = key {
        out.push('/');
        out.push_str(name);
        out.push('=');
        match Cow::from(utf8_percent_encode(&out[value.clone()], ESCAPED)) {
            Cow::Borrowed(unescaped) if unescaped.len() == value.len() => {
                out.extend_from_within(value)
            }
            escaped => {
                let escaped = escaped.into_owned();
                out.push_str(&escaped);
            }
        }
    }
}

/// Returns the `protocol://host:port` part of a Source.
pub(crate) fn location(source: &str) -> &str {
    let mut slashes = source.bytes().enumerate().filter(|(_, byte)| *byte == b'/');
    slashes.nth(2).map_or(source, |(index, _)| &source[..index])
}

/// Returns whether the pattern matches a record's whole Source or its location.
pub(super) fn matches(pattern: &Pattern, source: &str) -> bool {
    pattern.matches(source) || matches_location(pattern, location(source))
}

/// Returns whether the pattern is meant for locations and matches this one.
fn matches_location(pattern: &Pattern, location: &str) -> bool {
    // Otherwise `*0`, meant for the end of a key, would select every upstream whose port ends in 0.
    let targets_location = pattern.tokens().last() == Some(&Token::Star)
        || pattern.fragments().any(|text| text.contains("://"));
    targets_location && (pattern.matches(location) || pattern.matches(&format!("{location}/")))
}

/// Returns `Some(true)` if the pattern selects all records at a location, `Some(false)` if it
/// selects none, and `None` if that depends on the record.
pub(crate) fn selects_location(pattern: &Pattern, location: &str) -> Option<bool> {
    if matches_location(pattern, location) {
        return Some(true);
    }
    let any_record = location.chars().chain(['/']).map(Token::Char).chain([Token::Star]).collect();
    if pattern.may_overlap(&any_record) { None } else { Some(false) }
}

/// Returns the value of the key if the pattern names exactly one record.
pub(crate) fn key_value(pattern: &Pattern) -> Option<String> {
    let source = pattern.as_literal()?;
    let (_, value) = source[location(&source).len()..].split_once('=')?;
    Some(percent_decode_str(value).decode_utf8().ok()?.into_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_survives_the_round_trip() {
        for (key, written) in [("a b*é@x", "a%20b%2A%C3%A9@x"), ("*", "%2A"), ("a-1", "a-1")] {
            let mut text = key.to_owned();
            append(&mut text, "ccso://h:105", Some(("alias", 0..key.len())));
            let source = &text[key.len()..];
            assert_eq!(source, format!("ccso://h:105/alias={written}"));
            assert_eq!(key_value(&Pattern::from_glob(source)).as_deref(), Some(key));
        }
    }

    #[test]
    fn patterns_select_locations() {
        let selects = |text| selects_location(&Pattern::from_glob(text), "ccso://h:105");
        assert_eq!(selects("ccso://h:105"), Some(true));
        assert_eq!(selects("CCSO://h:105/*"), Some(true));
        assert_eq!(selects("ccso://h:105/alias=a"), None);
        assert_eq!(selects("ccso://h:10/*"), Some(false));
        assert_eq!(selects("snqp://*"), Some(false));
        assert_eq!(selects("*5"), None);
    }
}
