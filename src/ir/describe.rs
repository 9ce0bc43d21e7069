//! Predicates in words, for logs and explanations.

use super::{Comparison, Pattern, Predicate, Relation, Term, Token};

impl Predicate {
    /// `=` compares whole values and `~` words. Without `values`, each is shown as `?`.
    pub(crate) fn describe(&self, relation: &Relation, values: bool) -> String {
        let term = |term: &Term| {
            let by_words = matches!(term.comparison, Comparison::Words | Comparison::Like);
            let value = if values { term.pattern.describe() } else { "?".to_owned() };
            format!(
                "{} {} {value}",
                relation.name_of(term.attribute),
                if by_words { '~' } else { '=' }
            )
        };
        let nested = |part: &Self| match part {
            Self::And(_) | Self::Or(_) => format!("({})", part.describe(relation, values)),
            _ => part.describe(relation, values),
        };
        match self {
            Self::Always(value) => value.to_string(),
            Self::Term(own) => term(own),
            Self::Not(own) => format!("not {}", term(own)),
            Self::And(parts) => parts.iter().map(nested).collect::<Vec<_>>().join(" and "),
            Self::Or(parts) => parts.iter().map(nested).collect::<Vec<_>>().join(" or "),
        }
    }
}

impl Pattern {
    /// In single quotes and on one line, with a backslash before what only looks like a wildcard.
    pub(crate) fn describe(&self) -> String {
        let mut text = String::from('\'');
        for token in self.tokens() {
            match token {
                Token::Many => text.push('*'),
                Token::One => text.push('?'),
                Token::Set(ranges) => {
                    let range = |(low, high): &(char, char)| {
                        format!("{}-{}", low.escape_debug(), high.escape_debug())
                    };
                    text.extend(["[", &ranges.iter().map(range).collect::<String>(), "]"]);
                }
                Token::Char(c @ ('*' | '?' | '[')) => text.extend(['\\', *c]),
                Token::Char(c) => text.extend(c.escape_debug()),
            }
        }
        text + "'"
    }
}
