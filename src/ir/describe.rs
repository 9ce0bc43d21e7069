//! Formats predicates and patterns as one line of text, for logs and explanations.

use super::{Comparison, Pattern, Predicate, Relation, Term, Token};

impl Predicate {
    /// Formats the predicate, with `=` for a comparison of whole values and `~` for one of words.
    ///
    /// Unless `show_values` is set, each value is replaced by `?`.
    pub(crate) fn describe(&self, relation: &Relation, show_values: bool) -> String {
        let describe_term = |term: &Term| {
            let by_words = matches!(term.comparison, Comparison::Words | Comparison::Like);
            let operator = if by_words { '~' } else { '=' };
            let value = if show_values { term.pattern.describe() } else { "?".to_owned() };
            format!("{} {operator} {value}", relation.name_of(term.attribute))
        };
        let describe_operand = |operand: &Self| match operand {
            Self::And(_) | Self::Or(_) => format!("({})", operand.describe(relation, show_values)),
            _ => operand.describe(relation, show_values),
        };
        match self {
            Self::Always(value) => value.to_string(),
            Self::Term(term) => describe_term(term),
            Self::Not(term) => format!("not {}", describe_term(term)),
            Self::And(operands) => {
                operands.iter().map(describe_operand).collect::<Vec<_>>().join(" and ")
            }
            Self::Or(operands) => {
                operands.iter().map(describe_operand).collect::<Vec<_>>().join(" or ")
            }
        }
    }
}

impl Pattern {
    /// Formats the pattern in single quotes and on one line. A literal character that looks like a
    /// wildcard gets a backslash before it.
    pub(crate) fn describe(&self) -> String {
        let mut text = String::from('\'');
        for token in self.tokens() {
            match token {
                Token::Star => text.push('*'),
                Token::AnyChar => text.push('?'),
                Token::Set(ranges) => {
                    text.push('[');
                    for (low, high) in ranges {
                        text += &format!("{}-{}", low.escape_debug(), high.escape_debug());
                    }
                    text.push(']');
                }
                Token::Char(c @ ('*' | '?' | '[')) => text.extend(['\\', *c]),
                Token::Char(c) => text.extend(c.escape_debug()),
            }
        }
        text + "'"
    }
}
