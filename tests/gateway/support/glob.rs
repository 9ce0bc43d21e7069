//! A plain matcher for the doubles and the reference, sharing nothing with the product's.

pub(crate) const SEPARATORS: [char; 6] = [' ', '\t', '\n', ',', ';', ':'];

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Piece {
    Char(char),
    One,
    Any,
    Set(Vec<char>),
}

pub(crate) fn words(text: &str) -> Vec<&str> {
    text.split(SEPARATORS).filter(|word| !word.is_empty()).collect()
}

pub(crate) fn starred(text: &str) -> Vec<Piece> {
    text.chars().map(|c| if c == '*' { Piece::Any } else { Piece::Char(c) }).collect()
}

/// The wildcards of the original qi, which has no `+` and no escape.
pub(crate) fn qi_pattern(text: &str) -> Vec<Piece> {
    let mut chars = text.chars();
    std::iter::from_fn(|| {
        Some(match chars.next()? {
            '*' => Piece::Any,
            '?' => Piece::One,
            '[' => Piece::Set(chars.by_ref().take_while(|c| *c != ']').collect()),
            c => Piece::Char(c),
        })
    })
    .collect()
}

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

    pub(crate) fn whole(self, pattern: &[Piece], text: &str) -> bool {
        let Some((piece, rest)) = pattern.split_first() else { return text.is_empty() };
        let mut chars = text.chars();
        let first = chars.next();
        match piece {
            Piece::Any => {
                self.whole(rest, text) || (first.is_some() && self.whole(pattern, chars.as_str()))
            }
            Piece::One => first.is_some() && self.whole(rest, chars.as_str()),
            Piece::Char(own) => {
                first.is_some_and(|c| self.same(*own, c)) && self.whole(rest, chars.as_str())
            }
            Piece::Set(set) => {
                first.is_some_and(|c| set.iter().any(|own| self.same(*own, c)))
                    && self.whole(rest, chars.as_str())
            }
        }
    }

    pub(crate) fn by_words(self, pattern: &[Piece], text: &str) -> bool {
        let wanted =
            pattern.split(|piece| matches!(piece, Piece::Char(c) if SEPARATORS.contains(c)));
        let wanted: Vec<_> = wanted.filter(|word| !word.is_empty()).collect();
        !wanted.is_empty()
            && wanted.iter().all(|w| words(text).iter().any(|word| self.whole(w, word)))
    }
}
