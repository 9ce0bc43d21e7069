//! A simple wildcard matcher for the doubles and for the reference scan. It shares no code with the
//! product's.

/// The characters that separate words.
pub(crate) const SEPARATORS: [char; 6] = [' ', '\t', '\n', ',', ';', ':'];

/// One element of a wildcard pattern.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Token {
    Char(char),
    /// Matches any one character.
    One,
    /// Matches any run of characters, including an empty one.
    Any,
    /// Matches one of these characters.
    Set(Vec<char>),
}

pub(crate) fn words(text: &str) -> Vec<&str> {
    text.split(SEPARATORS).filter(|word| !word.is_empty()).collect()
}

/// Parses a pattern whose only wildcard is `*`.
pub(crate) fn star_pattern(text: &str) -> Vec<Token> {
    text.chars().map(|c| if c == '*' { Token::Any } else { Token::Char(c) }).collect()
}

/// Which letters are compared without regard to case.
#[derive(Clone, Copy)]
pub(crate) enum Case {
    Ascii,
    Unicode,
}

impl Case {
    fn same(self, a: char, b: char) -> bool {
        match self {
            Self::Ascii => a.eq_ignore_ascii_case(&b),
            Self::Unicode => a.to_lowercase().eq(b.to_lowercase()),
        }
    }

    /// Returns whether the pattern matches the whole text.
    pub(crate) fn whole(self, pattern: &[Token], text: &str) -> bool {
        let Some((token, rest)) = pattern.split_first() else { return text.is_empty() };
        let mut chars = text.chars();
        let first = chars.next();
        match token {
            Token::Any => {
                self.whole(rest, text) || (first.is_some() && self.whole(pattern, chars.as_str()))
            }
            Token::One => first.is_some() && self.whole(rest, chars.as_str()),
            Token::Char(expected) => {
                first.is_some_and(|c| self.same(*expected, c)) && self.whole(rest, chars.as_str())
            }
            Token::Set(set) => {
                first.is_some_and(|c| set.iter().any(|expected| self.same(*expected, c)))
                    && self.whole(rest, chars.as_str())
            }
        }
    }

    /// Returns whether each word of the pattern matches some word of the text.
    pub(crate) fn by_words(self, pattern: &[Token], text: &str) -> bool {
        let wanted =
            pattern.split(|token| matches!(token, Token::Char(c) if SEPARATORS.contains(c)));
        let wanted: Vec<_> = wanted.filter(|word| !word.is_empty()).collect();
        !wanted.is_empty()
            && wanted
                .iter()
                .all(|word_pattern| words(text).iter().any(|word| self.whole(word_pattern, word)))
    }
}
