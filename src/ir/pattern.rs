//! Wildcard patterns, with wildcards kept apart from literal characters.
//!
//! Matching ignores case and takes at most pattern length times text length steps.

use unicode_normalization::UnicodeNormalization;

use super::text::{fold, is_separator, upper};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Token {
    /// This character, as the client typed it.
    Char(char),
    /// Any one character.
    One,
    /// Any run of characters, also none.
    Many,
    /// One character in one of these inclusive ranges.
    Set(Box<[(char, char)]>),
}

impl Token {
    fn accepts(&self, c: char) -> bool {
        match self {
            Self::Char(own) => *own == c || fold(*own) == fold(c),
            Self::One | Self::Many => true,
            Self::Set(ranges) => [c, fold(c), upper(c)]
                .iter()
                .any(|c| ranges.iter().any(|(low, high)| (low..=high).contains(&c))),
        }
    }

    fn literal(&self) -> Option<char> {
        match self {
            Self::Char(c) => Some(*c),
            _ => None,
        }
    }

    fn is_separator(&self) -> bool {
        self.literal().is_some_and(is_separator)
    }

    fn may_span_words(&self) -> bool {
        self.literal().is_none() && " \t\n,;:".chars().any(|c| self.accepts(c))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Pattern(Vec<Token>);

impl FromIterator<Token> for Pattern {
    fn from_iter<I: IntoIterator<Item = Token>>(tokens: I) -> Self {
        let mut tokens: Vec<Token> = tokens.into_iter().collect();
        tokens.dedup_by(|a, b| *a == Token::Many && *b == Token::Many);
        if tokens.iter().filter_map(Token::literal).all(|c| c.is_ascii()) {
            return Self(tokens);
        }
        let mut composed = Vec::with_capacity(tokens.len());
        for run in tokens.chunk_by(|a, b| a.literal().is_some() && b.literal().is_some()) {
            match run {
                [wildcard] if wildcard.literal().is_none() => composed.push(wildcard.clone()),
                _ => composed.extend(run.iter().filter_map(Token::literal).nfc().map(Token::Char)),
            }
        }
        Self(composed)
    }
}

impl Pattern {
    /// Matches exactly this text.
    pub(crate) fn literal(text: &str) -> Self {
        text.chars().map(Token::Char).collect()
    }

    /// Reads `*` as a wildcard and everything else as itself.
    pub(crate) fn starred(text: &str) -> Self {
        let mut tokens = Vec::with_capacity(text.len());
        tokens.extend(text.chars().map(|c| if c == '*' { Token::Many } else { Token::Char(c) }));
        tokens.into_iter().collect()
    }

    pub(crate) fn tokens(&self) -> &[Token] {
        &self.0
    }

    /// The text, if the pattern has no wildcard.
    pub(crate) fn as_literal(&self) -> Option<String> {
        self.0.iter().map(Token::literal).collect()
    }

    /// The characters before the first wildcard.
    pub(crate) fn prefix(&self) -> impl Iterator<Item = char> {
        self.0.iter().map_while(Token::literal)
    }

    /// The stretches of literal text between wildcards.
    pub(crate) fn fragments(&self) -> impl Iterator<Item = String> {
        self.0
            .split(|token| token.literal().is_none())
            .filter(|run| !run.is_empty())
            .map(|run| run.iter().filter_map(Token::literal).collect())
    }

    /// The stretches of literal text in which every character passes `test`.
    pub(crate) fn fragments_where(&self, test: impl Fn(char) -> bool) -> Vec<String> {
        let mut pieces = Vec::new();
        for fragment in self.fragments() {
            pieces.extend(
                fragment.split(|c| !test(c)).filter(|own| !own.is_empty()).map(str::to_owned),
            );
        }
        pieces
    }

    /// The pattern with `*` for every wildcard, for a peer that knows no other.
    pub(crate) fn to_starred(&self) -> String {
        self.0.iter().map(|token| token.literal().unwrap_or('*')).collect()
    }

    pub(crate) fn matches(&self, text: &str) -> bool {
        self.glob(text.chars(), |token, c| token.accepts(*c))
    }

    /// Whether every text that `other` matches is sure to match this pattern.
    pub(crate) fn covers(&self, other: &Self) -> bool {
        self.glob(other.0.iter(), |own, theirs| match theirs {
            Token::Char(c) => own.accepts(*c),
            Token::Many => false,
            Token::One | Token::Set(_) => *own == Token::One || own == *theirs,
        })
    }

    /// Only the latest `*` is ever retried, which is what keeps this from being exponential.
    fn glob<I>(&self, mut items: I, accepts: impl Fn(&Token, &I::Item) -> bool) -> bool
    where
        I: Iterator + Clone,
    {
        let mut at = 0;
        let mut retry: Option<(usize, I)> = None;
        loop {
            if self.0.get(at) == Some(&Token::Many) {
                at += 1;
                if at == self.0.len() {
                    return true;
                }
                retry = Some((at, items.clone()));
            }
            match (self.0.get(at), items.next()) {
                (None, None) => return true,
                (Some(_), None) => return false,
                (Some(token), Some(item)) if accepts(token, &item) => at += 1,
                _ => {
                    let Some((after_star, rest)) = &mut retry else { return false };
                    rest.next();
                    (at, items) = (*after_star, rest.clone());
                }
            }
        }
    }

    /// False only if no text matches both patterns, judged by their fixed ends.
    pub(crate) fn may_overlap(&self, other: &Self) -> bool {
        fn agree<'a>(pairs: impl Iterator<Item = (&'a Token, &'a Token)>) -> bool {
            pairs
                .take_while(|(a, b)| **a != Token::Many && **b != Token::Many)
                .all(|(a, b)| a.literal().is_none_or(|c| b.accepts(c)))
        }
        match (self.as_literal(), other.as_literal()) {
            (Some(text), _) => other.matches(&text),
            (_, Some(text)) => self.matches(&text),
            _ => {
                agree(self.0.iter().zip(&other.0))
                    && agree(self.0.iter().rev().zip(other.0.iter().rev()))
            }
        }
    }

    /// Splits at literal separators, for a comparison whose wildcards stay within a word.
    pub(crate) fn words(&self) -> impl Iterator<Item = Self> {
        let runs = self.0.split(Token::is_separator).filter(|run| !run.is_empty());
        runs.map(|run| Self(run.to_vec()))
    }

    /// Word patterns that each match some word of any text this whole pattern matches.
    ///
    /// A wildcard may stand for a separator, so `ab*cd` yields `ab*` and `*cd`.
    pub(crate) fn implied_words(&self) -> Vec<Self> {
        let mut implied = Vec::new();
        for word in self.0.split(Token::is_separator) {
            let last = word.iter().filter(|token| token.may_span_words()).count();
            for (index, piece) in word.split(Token::may_span_words).enumerate() {
                if !piece.is_empty() {
                    let before = (index > 0).then_some(Token::Many);
                    let after = (index < last).then_some(Token::Many);
                    implied.push(before.into_iter().chain(piece.to_vec()).chain(after).collect());
                }
            }
        }
        implied
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ir::text::words;

    fn plain_match(pattern: &[Token], text: &[char]) -> bool {
        match pattern.split_first() {
            None => text.is_empty(),
            Some((Token::Many, rest)) => (0..=text.len()).any(|n| plain_match(rest, &text[n..])),
            Some((token, rest)) => {
                text.first().is_some_and(|c| token.accepts(*c)) && plain_match(rest, &text[1..])
            }
        }
    }

    fn random_pattern(rng: &mut fastrand::Rng) -> Pattern {
        (0..rng.usize(0..6))
            .map(|_| match rng.u8(0..8) {
                0 | 1 => Token::Many,
                2 => Token::One,
                3 => Token::Set([('a', 'b')].into()),
                _ => Token::Char(rng.choice(['a', 'B', 'É', ' ']).unwrap()),
            })
            .collect()
    }

    #[test]
    fn every_judgement_agrees_with_a_plain_matcher() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..50_000 {
            let (pattern, other) = (random_pattern(&mut rng), random_pattern(&mut rng));
            let chars: Vec<char> =
                (0..rng.usize(0..6)).map(|_| rng.choice(['a', 'b', 'é', ' ']).unwrap()).collect();
            let text: String = chars.iter().collect();
            let matched = plain_match(pattern.tokens(), &chars);
            assert_eq!(pattern.matches(&text), matched, "{pattern:?} {text:?}");
            if !matched {
                continue;
            }
            for word in pattern.implied_words() {
                assert!(words(&text).any(|w| word.matches(w)), "{pattern:?} {text:?}");
            }
            assert!(!other.covers(&pattern) || other.matches(&text), "{other:?} {pattern:?}");
            assert!(!other.matches(&text) || other.may_overlap(&pattern), "{other:?} {pattern:?}");
        }
    }

    #[test]
    fn many_stars_do_not_blow_up() {
        assert!(!Pattern::starred(&format!("{}b", "a*".repeat(200))).matches(&"a".repeat(2000)));
    }

    #[test]
    fn a_decomposed_accent_matches_the_composed_one() {
        assert!(Pattern::starred("JOSE\u{301}*").matches("josé luis"));
    }
}
