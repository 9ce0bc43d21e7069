//! Converts between CCSO search values and patterns (RFC 2378 §2.3).
//!
//! CCSO has no way to escape a wildcard, not even with quotes. A pattern that cannot be written
//! exactly is therefore widened, and never narrowed.

use crate::ir::text::{fold_case, to_upper, words};
use crate::ir::{Attribute, Comparison, Pattern, Predicate, Relation, Token};
use crate::wire::Charset;

/// Converts a search value to a predicate. Quotes around several words ask for a match of the whole
/// field.
pub(crate) fn parse_search_term(
    relation: &Relation,
    attribute: Attribute,
    value: &str,
    quoted: bool,
) -> Predicate {
    let comparison =
        if quoted && words(value).nth(1).is_some() { Comparison::Whole } else { Comparison::Words };
    relation.compare(attribute, comparison, parse_pattern(value.trim()))
}

/// Formats a value as one argument. It is put in quotes if it needs them or if `always_quote` is
/// set.
pub(crate) fn quote_value(value: &str, always_quote: bool) -> String {
    let escaped =
        value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n").replace('\t', "\\t");
    let is_plain =
        !always_quote && !value.is_empty() && escaped == value && !value.contains([' ', '=']);
    if is_plain { escaped } else { format!("\"{escaped}\"") }
}

fn parse_pattern(value: &str) -> Pattern {
    let mut tokens = Vec::with_capacity(value.len());
    let mut chars = value.chars();
    while let Some(c) = chars.next() {
        let set = if c == '[' { chars.as_str().split_once(']') } else { None };
        match (c, set) {
            ('*', _) => tokens.push(Token::Star),
            ('?', _) => tokens.push(Token::AnyChar),
            ('+', _) => tokens.extend([Token::AnyChar, Token::Star]),
            (_, Some((members, rest))) if !members.is_empty() => {
                tokens.push(parse_set(members));
                chars = rest.chars();
            }
            _ => tokens.push(Token::Char(c)),
        }
    }
    tokens.into_iter().collect()
}

/// Parses the characters and ranges between `[` and `]`.
fn parse_set(members: &str) -> Token {
    let members: Vec<char> = members.chars().collect();
    let mut rest = members.as_slice();
    let mut ranges = Vec::new();
    while let [low, '-', high, tail @ ..] | [low @ high, tail @ ..] = rest {
        ranges.push((*low, *high));
        rest = tail;
    }
    Token::Set(ranges.into())
}

/// How closely a value that is sent to a server matches the pattern that it was made from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pushdown {
    /// The value matches exactly what the pattern does.
    Exact,
    /// The value also matches text that the pattern does not, so the results must be filtered.
    Inexact,
}

/// Appends a value that matches at least what `pattern` does, with no quotes around it.
///
/// Servers fold only ASCII and match byte by byte. Unless a server is known to use Latin-1, a
/// character beyond ASCII has an unknown length, so a single-character wildcard is widened to `?*`.
/// With `trust_wildcards`, it is sent as `?` and its length is left to the server.
pub(crate) fn write_pattern(
    pattern: &Pattern,
    charset: Charset,
    trust_wildcards: bool,
    out: &mut String,
) -> Pushdown {
    let any_char = if charset == Charset::Latin1 { "?" } else { "?*" };
    let mut pushdown = Pushdown::Exact;
    for token in pattern.tokens() {
        let mut widen = |out: &mut String, text| {
            pushdown = Pushdown::Inexact;
            out.push_str(text);
        };
        match token {
            Token::Char(c) if c.is_ascii_alphanumeric() => out.push(*c),
            Token::Star if out.ends_with('*') => {}
            Token::Star => out.push('*'),
            Token::AnyChar if trust_wildcards || charset == Charset::Latin1 => out.push('?'),
            Token::AnyChar => widen(out, any_char),
            Token::Set(ranges) => match set_members(ranges) {
                Some(members) => out.extend(["[", &members, "]"]),
                None => widen(out, any_char),
            },
            Token::Char('*' | '?' | '+' | '[' | ']') => widen(out, "?"),
            Token::Char('"') => out.push_str("\\\""),
            Token::Char('\\') => out.push_str("\\\\"),
            Token::Char('\n') => out.push_str("\\n"),
            Token::Char('\t') => out.push_str("\\t"),
            Token::Char(c) if charset.is_searchable(*c) => out.push(*c),
            Token::Char(c) => {
                let cases = [fold_case(*c), to_upper(fold_case(*c))];
                let in_latin1 = |c: &char| ('\u{a0}'..='\u{ff}').contains(c);
                if charset == Charset::Latin1 && cases.iter().all(in_latin1) {
                    out.extend(['[', cases[0], cases[1], ']']);
                } else {
                    widen(out, any_char);
                }
            }
        }
    }
    pushdown
}

/// Lists the members of a set, or returns `None` if it is empty or has a member that RFC 2378
/// appendix C does not allow in one.
fn set_members(ranges: &[(char, char)]) -> Option<String> {
    let mut members = String::new();
    for c in ranges.iter().flat_map(|(low, high)| *low..=*high) {
        if !c.is_ascii_alphanumeric() {
            return None;
        }
        members.push(c.to_ascii_lowercase());
    }
    if members.is_empty() { None } else { Some(members) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn written(pattern: &Pattern, charset: Charset) -> (String, Pushdown) {
        let mut out = String::new();
        let pushdown = write_pattern(pattern, charset, true, &mut out);
        (out, pushdown)
    }

    #[test]
    fn wildcards_follow_rfc_2378() {
        for (pattern, text, expected) in [
            ("qu[ia]ll", "QUILL", true),
            ("qu[a-h]ll", "quill", false),
            ("qu+l", "quill", true),
            ("quil+l", "quill", false),
            ("a[b", "a[b", true),
        ] {
            assert_eq!(parse_pattern(pattern).matches(text), expected, "{pattern}");
        }
    }

    #[test]
    fn literal_wildcards_are_widened() {
        let literal = Pattern::literal("a?[b+");
        assert_eq!(written(&literal, Charset::Auto), ("a??b?".into(), Pushdown::Inexact));
    }

    #[test]
    fn accents_depend_on_what_is_known_of_the_server() {
        let literal = Pattern::literal("MUÑOZ");
        assert_eq!(written(&literal, Charset::Auto), ("MU?*OZ".into(), Pushdown::Inexact));
        assert_eq!(written(&literal, Charset::Latin1), ("MU[ñÑ]OZ".into(), Pushdown::Exact));
    }
}
