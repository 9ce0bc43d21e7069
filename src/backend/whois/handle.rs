//! Conditions on a record's handle, which is one word of its start line and so has no white space.

use crate::ir::{Comparison, Term, Token};

fn is_white_space(token: &Token) -> bool {
    match token {
        Token::Char(c) => c.is_ascii_whitespace(),
        Token::Set(ranges) => {
            ranges.iter().flat_map(|(low, high)| *low..=*high).all(|c| c.is_ascii_whitespace())
        }
        Token::AnyChar | Token::Star => false,
    }
}

/// Returns the handle to ask for if the term needs white space and has no other wildcard. No handle
/// matches such a term, so any search will do, and this one has `_` for the white space.
pub(super) fn without_white_space(term: &Term) -> Option<String> {
    let tokens = term.pattern.tokens();
    if term.comparison != Comparison::Whole || !tokens.iter().any(is_white_space) {
        return None;
    }
    let as_char = |token: &Token| match token {
        _ if is_white_space(token) => Some('_'),
        Token::Char(c) => Some(*c),
        _ => None,
    };
    tokens.iter().map(as_char).collect()
}
