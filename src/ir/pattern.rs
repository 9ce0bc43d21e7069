//! Wildcard patterns, in which wildcards are kept apart from literal characters.
//!
//! Matching ignores case, and takes at most pattern length times text length steps.

use unicode_normalization::UnicodeNormalization;

use super::text::{fold_case, is_word_separator, to_upper};

/// One element of a [`Pattern`]: a literal character or a wildcard.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Token {
    /// Matches this character, which is stored in the case that the client typed.
    Char(char),
    /// Matches any one character.
    AnyChar,
    /// Matches any run of characters, including an empty one.
    Star,
    /// Matches one character that is in one of these inclusive ranges.
    Set(Box<[(char, char)]>),
}

impl Token {
    fn matches_char(&self, c: char) -> bool {
        match self {
            Self::Char(literal) => *literal == c || fold_case(*literal) == fold_case(c),
            Self::AnyChar | Self::Star => true,
            Self::Set(ranges) => [c, fold_case(c), to_upper(c)]
                .iter()
                .any(|c| ranges.iter().any(|(low, high)| (low..=high).contains(&c))),
        }
    }

    /// Returns the character, or `None` for a wildcard.
    fn literal(&self) -> Option<char> {
        match self {
            Self::Char(c) => Some(*c),
            _ => None,
        }
    }

    fn is_separator(&self) -> bool {
        self.literal().is_some_and(is_word_separator)
    }

    /// Returns whether this is a wildcard that can match a word separator.
    fn may_span_words(&self) -> bool {
        self.literal().is_none() && " \t\n,;:".chars().any(|c| self.matches_char(c))
    }
}

/// A sequence of literal characters and wildcards that is matched against a whole text.
///
/// Building a pattern collapses adjacent stars and composes accents (NFC), as record values are.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Pattern(Vec<Token>);

impl FromIterator<Token> for Pattern {
    fn from_iter<I: IntoIterator<Item = Token>>(tokens: I) -> Self {
        let mut tokens: Vec<Token> = tokens.into_iter().collect();
        tokens.dedup_by(|a, b| *a == Token::Star && *b == Token::Star);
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
    /// Builds a pattern that has no wildcards and matches exactly this text.
    pub(crate) fn literal(text: &str) -> Self {
        text.chars().map(Token::Char).collect()
    }

    /// Builds a pattern in which `*` is a wildcard and every other character is literal.
    pub(crate) fn from_glob(text: &str) -> Self {
        let mut tokens = Vec::with_capacity(text.len());
        tokens.extend(text.chars().map(|c| if c == '*' { Token::Star } else { Token::Char(c) }));
        tokens.into_iter().collect()
    }

    /// Builds a pattern of literal pieces, with a star between each two.
    pub(crate) fn from_pieces(pieces: &[&str]) -> Self {
        let literals: Vec<Vec<Token>> = pieces.iter().map(|piece| Self::literal(piece).0).collect();
        literals.join(&Token::Star).into_iter().collect()
    }

    /// Returns the pattern with a star after each word.
    pub(crate) fn as_word_prefixes(&self) -> Self {
        let with_star = |word: Self| word.0.into_iter().chain([Token::Star]).collect();
        Self::join_words(&Vec::from_iter(self.words().map(with_star)))
    }

    /// Builds the pattern whose [`Self::words`] are these.
    pub(crate) fn join_words(words: &[Self]) -> Self {
        let tokens: Vec<&[Token]> = words.iter().map(Self::tokens).collect();
        tokens.join(&Token::Char(' ')).into_iter().collect()
    }

    pub(crate) fn tokens(&self) -> &[Token] {
        &self.0
    }

    /// Returns the pattern's text if it has no wildcard.
    pub(crate) fn as_literal(&self) -> Option<String> {
        self.0.iter().map(Token::literal).collect()
    }

    /// Returns the characters before the first wildcard.
    pub(crate) fn prefix(&self) -> impl Iterator<Item = char> {
        self.0.iter().map_while(Token::literal)
    }

    /// Returns the runs of literal text between wildcards.
    pub(crate) fn fragments(&self) -> impl Iterator<Item = String> {
        self.0
            .split(|token| token.literal().is_none())
            .filter(|run| !run.is_empty())
            .map(|run| run.iter().filter_map(Token::literal).collect())
    }

    /// Returns the runs of literal text, split further at every character that fails `is_allowed`.
    pub(crate) fn fragments_where(&self, is_allowed: impl Fn(char) -> bool) -> Vec<String> {
        let mut pieces = Vec::new();
        for fragment in self.fragments() {
            for piece in fragment.split(|c| !is_allowed(c)) {
                if !piece.is_empty() {
                    pieces.push(piece.to_owned());
                }
            }
        }
        pieces
    }

    /// Writes the pattern with `*` for every wildcard, for an upstream that has no other wildcard.
    pub(crate) fn to_glob(&self) -> String {
        self.0.iter().map(|token| token.literal().unwrap_or('*')).collect()
    }

    pub(crate) fn matches(&self, text: &str) -> bool {
        self.glob_match(text.chars(), |token, c| token.matches_char(*c))
    }

    /// Returns whether every text that `other` matches is sure to match this pattern too.
    pub(crate) fn covers(&self, other: &Self) -> bool {
        self.glob_match(other.0.iter(), |token, other_token| match other_token {
            Token::Char(c) => token.matches_char(*c),
            Token::Star => false,
            Token::AnyChar | Token::Set(_) => *token == Token::AnyChar || token == *other_token,
        })
    }

    /// Matches the pattern against a sequence of characters or tokens.
    ///
    /// Backtracking returns only to the most recent `*`, which keeps the cost from being
    /// exponential.
    fn glob_match<I>(&self, mut input: I, token_matches: impl Fn(&Token, &I::Item) -> bool) -> bool
    where
        I: Iterator + Clone,
    {
        let mut position = 0;
        let mut backtrack: Option<(usize, I)> = None;
        loop {
            if self.0.get(position) == Some(&Token::Star) {
                position += 1;
                if position == self.0.len() {
                    return true;
                }
                backtrack = Some((position, input.clone()));
            }
            match (self.0.get(position), input.next()) {
                (None, None) => return true,
                (Some(_), None) => return false,
                (Some(token), Some(element)) if token_matches(token, &element) => position += 1,
                _ => {
                    let Some((after_star, rest)) = &mut backtrack else { return false };
                    rest.next();
                    position = *after_star;
                    input = rest.clone();
                }
            }
        }
    }

    /// Returns false only if no text can match both patterns.
    ///
    /// When both have wildcards, only the parts before the first star and after the last are
    /// compared.
    pub(crate) fn may_overlap(&self, other: &Self) -> bool {
        fn agree<'a>(pairs: impl Iterator<Item = (&'a Token, &'a Token)>) -> bool {
            pairs
                .take_while(|(a, b)| **a != Token::Star && **b != Token::Star)
                .all(|(a, b)| a.literal().is_none_or(|c| b.matches_char(c)))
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

    /// Splits the pattern at literal separators, for a comparison whose wildcards stay within a
    /// word.
    pub(crate) fn words(&self) -> impl Iterator<Item = Self> {
        let runs = self.0.split(Token::is_separator).filter(|run| !run.is_empty());
        runs.map(|run| Self(run.to_vec()))
    }

    /// Returns word patterns that each match some word of every text that this whole pattern
    /// matches.
    ///
    /// A wildcard may stand for a separator, so `ab*cd` yields `ab*` and `*cd`.
    pub(crate) fn implied_words(&self) -> Vec<Self> {
        let mut implied = Vec::new();
        for word in self.0.split(Token::is_separator) {
            let last = word.iter().filter(|token| token.may_span_words()).count();
            for (index, piece) in word.split(Token::may_span_words).enumerate() {
                if piece.is_empty() {
                    continue;
                }
                let mut tokens = Vec::with_capacity(piece.len() + 2);
                if index > 0 {
                    tokens.push(Token::Star);
                }
                tokens.extend_from_slice(piece);
                if index < last {
                    tokens.push(Token::Star);
                }
                implied.push(tokens.into_iter().collect());
            }
        }
        implied
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ir::text::words;

    /// Matches by exhaustive recursion, which is slow but plainly correct.
    fn reference_match(pattern: &[Token], text: &[char]) -> bool {
        match pattern.split_first() {
            None => text.is_empty(),
            Some((Token::Star, rest)) => {
                (0..=text.len()).any(|n| reference_match(rest, &text[n..]))
            }
            Some((token, rest)) => {
                text.first().is_some_and(|c| token.matches_char(*c))
                    && reference_match(rest, &text[1..])
            }
        }
    }

    fn random_pattern(rng: &mut fastrand::Rng) -> Pattern {
        (0..rng.usize(0..6))
            .map(|_| match rng.u8(0..8) {
                0 | 1 => Token::Star,
                2 => Token::AnyChar,
                3 => Token::Set([('a', 'b')].into()),
                _ => Token::Char(rng.choice(['a', 'B', 'É', ' ']).unwrap()),
            })
            .collect()
    }

    #[test]
    fn every_operation_agrees_with_a_reference_matcher() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..50_000 {
            let pattern = random_pattern(&mut rng);
            let other = random_pattern(&mut rng);
            let chars: Vec<char> =
                (0..rng.usize(0..6)).map(|_| rng.choice(['a', 'b', 'é', ' ']).unwrap()).collect();
            let text: String = chars.iter().collect();
            let matched = reference_match(pattern.tokens(), &chars);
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
        assert!(!Pattern::from_glob(&format!("{}b", "a*".repeat(200))).matches(&"a".repeat(2000)));
    }

    #[test]
    fn a_decomposed_accent_matches_the_composed_one() {
        assert!(Pattern::from_glob("JOSE\u{301}*").matches("josé luis"));
    }
}
