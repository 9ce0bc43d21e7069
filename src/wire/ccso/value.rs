//! Search values and their wildcards (RFC 2378 §2.3). Nothing escapes a wildcard, not even quotes.

use crate::ir::text::{fold, upper, words};
use crate::ir::{Attribute, Comparison, Pattern, Predicate, Relation, Token};
use crate::wire::Charset;

/// What a search value means. Quotes around several words ask for the whole field.
pub(crate) fn search_term(
    relation: &Relation,
    attribute: Attribute,
    value: &str,
    quoted: bool,
) -> Predicate {
    let how =
        if quoted && words(value).nth(1).is_some() { Comparison::Whole } else { Comparison::Words };
    relation.compare(attribute, how, parse_pattern(value.trim()))
}

/// A value as one argument, in quotes if it needs them or `always`.
pub(crate) fn quoted(value: &str, always: bool) -> String {
    let escaped =
        value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n").replace('\t', "\\t");
    let is_plain = !always && !value.is_empty() && escaped == value && !value.contains([' ', '=']);
    if is_plain { escaped } else { format!("\"{escaped}\"") }
}

fn parse_pattern(value: &str) -> Pattern {
    let mut tokens = Vec::with_capacity(value.len());
    let mut chars = value.chars();
    while let Some(c) = chars.next() {
        let set = if c == '[' { chars.as_str().split_once(']') } else { None };
        match (c, set) {
            ('*', _) => tokens.push(Token::Many),
            ('?', _) => tokens.push(Token::One),
            ('+', _) => tokens.extend([Token::One, Token::Many]),
            (_, Some((members, rest))) if !members.is_empty() => {
                tokens.push(parse_set(members));
                chars = rest.chars();
            }
            _ => tokens.push(Token::Char(c)),
        }
    }
    tokens.into_iter().collect()
}

fn parse_set(members: &str) -> Token {
    let members: Vec<char> = members.chars().collect();
    let (mut rest, mut ranges) = (members.as_slice(), Vec::new());
    while let [low, '-', high, tail @ ..] | [low @ high, tail @ ..] = rest {
        ranges.push((*low, *high));
        rest = tail;
    }
    Token::Set(ranges.into())
}

/// How a written value relates to the pattern it was made from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fidelity {
    Exact,
    /// It also matches values that the pattern does not.
    Wider,
}

/// Appends a value that matches at least what `pattern` does, with no quotes around it.
///
/// Servers fold only ASCII and match byte by byte. Unless a server is known to use Latin-1, a
/// character beyond ASCII has an unknown length. `trust_wildcards` leaves the length of `?` to it.
pub(crate) fn write_pattern(
    pattern: &Pattern,
    charset: Charset,
    trust_wildcards: bool,
    out: &mut String,
) -> Fidelity {
    let any_char = if charset == Charset::Latin1 { "?" } else { "?*" };
    let mut fidelity = Fidelity::Exact;
    for token in pattern.tokens() {
        let mut widen = |out: &mut String, text| {
            fidelity = Fidelity::Wider;
            out.push_str(text);
        };
        match token {
            Token::Char(c) if c.is_ascii_alphanumeric() => out.push(*c),
            Token::Many if out.ends_with('*') => {}
            Token::Many => out.push('*'),
            Token::One if trust_wildcards || charset == Charset::Latin1 => out.push('?'),
            Token::One => widen(out, any_char),
            Token::Set(ranges) => match plain_members(ranges) {
                Some(members) => out.extend(["[", &members, "]"]),
                None => widen(out, any_char),
            },
            Token::Char('*' | '?' | '+' | '[' | ']') => widen(out, "?"),
            Token::Char('"') => out.push_str("\\\""),
            Token::Char('\\') => out.push_str("\\\\"),
            Token::Char('\n') => out.push_str("\\n"),
            Token::Char('\t') => out.push_str("\\t"),
            Token::Char(c) if charset.finds(*c) => out.push(*c),
            Token::Char(c) => {
                let cases = [fold(*c), upper(fold(*c))];
                let in_latin1 = |c: &char| ('\u{a0}'..='\u{ff}').contains(c);
                if charset == Charset::Latin1 && cases.iter().all(in_latin1) {
                    out.extend(['[', cases[0], cases[1], ']']);
                } else {
                    widen(out, any_char);
                }
            }
        }
    }
    fidelity
}

/// The members of a set, if they are all that RFC 2378 appendix C allows in one.
fn plain_members(ranges: &[(char, char)]) -> Option<String> {
    let members = ranges.iter().flat_map(|(low, high)| *low..=*high);
    let members: Option<String> =
        members.map(|c| c.is_ascii_alphanumeric().then(|| c.to_ascii_lowercase())).collect();
    members.filter(|members| !members.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn written(pattern: &Pattern, charset: Charset) -> (String, Fidelity) {
        let mut out = String::new();
        let fidelity = write_pattern(pattern, charset, true, &mut out);
        (out, fidelity)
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
        assert_eq!(written(&literal, Charset::Auto), ("a??b?".into(), Fidelity::Wider));
    }

    #[test]
    fn accents_depend_on_what_is_known_of_the_server() {
        let literal = Pattern::literal("MUÑOZ");
        assert_eq!(written(&literal, Charset::Auto), ("MU?*OZ".into(), Fidelity::Wider));
        assert_eq!(written(&literal, Charset::Latin1), ("MU[ñÑ]OZ".into(), Fidelity::Exact));
    }
}
