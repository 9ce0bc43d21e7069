//! Reads and writes the values in CCSO commands (RFC 2378 §2.3).

use crate::ir::text::words;
use crate::ir::{Attribute, Comparison, Pattern, Predicate, Relation, Term, Token};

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
    let pattern = parse_pattern(value.trim());
    if attribute == relation.source() {
        return relation.compare(attribute, comparison, pattern);
    }
    Term { typed: Some(value.into()), ..Term::new(attribute, comparison, pattern) }.into()
}

/// Formats a value as one argument. It is put in quotes if it needs them or if `always_quote` is
/// set.
pub(crate) fn quote_value(value: &str, always_quote: bool) -> String {
    let mut quoted = Vec::new();
    write_value(value.as_bytes(), always_quote, &mut quoted);
    String::from_utf8_lossy(&quoted).into_owned()
}

/// Reports whether qi would read a written value back whole. Even inside quotes, it takes byte 255
/// for a telnet command if the command would reach past the next quote or backslash.
pub(crate) fn is_sendable(value: &[u8]) -> bool {
    let mut runs = value.split(|byte| matches!(byte, b'"' | b'\\' | b'\n' | b'\t'));
    !runs.any(|run| matches!(run, [255] | [255, 251 | 253]))
        && !value.iter().any(|byte| matches!(byte, b'\r' | 0))
}

/// Does the same as [`quote_value`], for bytes in any character set.
pub(crate) fn write_value(value: &[u8], always_quote: bool, out: &mut Vec<u8>) {
    // Outside quotes, qi takes `~` for an operator and byte 255 for a telnet command.
    let is_special =
        |byte: &u8| matches!(byte, b' ' | b'=' | b'~' | b'"' | b'\\' | b'\n' | b'\t' | 255);
    if !always_quote && !value.is_empty() && !value.iter().any(is_special) {
        return out.extend_from_slice(value);
    }
    out.push(b'"');
    for byte in value {
        match byte {
            b'"' | b'\\' => out.extend([b'\\', *byte]),
            b'\n' => out.extend(b"\\n"),
            b'\t' => out.extend(b"\\t"),
            _ => out.push(*byte),
        }
    }
    out.push(b'"');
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

#[cfg(test)]
mod tests {
    use super::*;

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
}
