//! The byte sequences in which a server may have stored a word.
//!
//! qi compares bytes and folds only ASCII. Any other letter may be stored in either case, composed
//! or decomposed, and in UTF-8 or Latin-1. A wildcard covers all of those, but makes a poor key.

use smallvec::{SmallVec, smallvec};
use unicode_normalization::UnicodeNormalization;

use super::index::{MAX_WORD_BYTES, is_separator};
use crate::ir::text::{case_variants, fold_case, to_upper};
use crate::ir::{Pattern, Token};
use crate::wire::Charset;

/// qi's matching takes time that is exponential in the number of stars.
const MAX_STARS: usize = 4;

/// This is a search value in the server's syntax, without quotes or escapes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Value {
    pub bytes: SmallVec<[u8; 32]>,
    /// The value matches nothing that its pattern does not.
    pub is_exact: bool,
}

/// These values are alternatives, and each needs a command to itself.
pub(super) type Values = SmallVec<[Value; 1]>;

/// A speller writes patterns for one server.
#[derive(Clone, Copy)]
pub(super) struct Speller {
    pub charset: Charset,
    /// The server is a gateway, which compares characters and takes `+` for a wildcard.
    pub is_gateway: bool,
    /// Only the server can see the value, so what `?` matches is left to it.
    pub trusts_wildcards: bool,
}

/// Returns the ways in which a character beyond ASCII can be stored in one character set.
fn forms(c: char, charset: Charset) -> Vec<String> {
    let mut forms = Vec::new();
    for case in case_variants(c) {
        if charset == Charset::Latin1 {
            if u8::try_from(case).is_ok() {
                forms.push(case.to_string());
            }
            continue;
        }
        let decomposed = case.nfd().map(|c| c.to_ascii_lowercase()).collect();
        for form in [case.to_string(), decomposed] {
            if !forms.contains(&form) {
                forms.push(form);
            }
        }
    }
    forms
}

fn non_ascii(token: &Token) -> Option<char> {
    match token {
        Token::Char(c) if !c.is_ascii() => Some(*c),
        _ => None,
    }
}

fn is_letter(token: &Token) -> bool {
    matches!(token, Token::Char(c) if c.is_alphabetic())
}

impl Speller {
    fn has_one_spelling(self, pattern: &Pattern) -> bool {
        self.is_gateway || pattern.tokens().iter().all(|token| non_ascii(token).is_none())
    }

    fn charsets(self) -> &'static [Charset] {
        match self.charset {
            Charset::Utf8 => &[Charset::Utf8],
            Charset::Latin1 => &[Charset::Latin1],
            Charset::Auto | Charset::Ascii => &[Charset::Utf8, Charset::Latin1],
        }
    }

    /// Returns the number of values that [`Self::all`] gives, without making them.
    pub(super) fn count(self, pattern: &Pattern) -> usize {
        if self.has_one_spelling(pattern) {
            return 1;
        }
        let mut total: usize = 0;
        for charset in self.charsets() {
            let letters = pattern.tokens().iter().filter_map(non_ascii);
            let count = letters.map(|c| forms(c, *charset).len()).fold(1, usize::saturating_mul);
            total = total.saturating_add(count);
        }
        total.max(1)
    }

    /// Returns every spelling. The caller must have checked [`Self::count`].
    pub(super) fn all(self, pattern: &Pattern) -> Values {
        let mut values = Values::new();
        if !self.has_one_spelling(pattern) {
            for charset in self.charsets() {
                for tokens in spellings_in(pattern, *charset) {
                    values.push(self.write(&tokens, *charset));
                }
            }
        }
        // A word that the character set cannot hold is sent as the gateway would write it there.
        if values.is_empty() {
            values.push(self.write(pattern.tokens(), self.charset));
        }
        values
    }

    /// Returns up to `max` spellings in which names are written, for a word that has too many.
    pub(super) fn usual(self, pattern: &Pattern, max: usize) -> Values {
        let mut values = Values::new();
        for tokens in usual_cases(pattern.tokens()) {
            let mut decomposed = Vec::new();
            for token in &tokens {
                match token {
                    Token::Char(c) => decomposed.extend(c.nfd().map(Token::Char)),
                    wildcard => decomposed.push(wildcard.clone()),
                }
            }
            let fits_latin1 = tokens.iter().filter_map(non_ascii).all(|c| u8::try_from(c).is_ok());
            for charset in self.charsets() {
                let forms: &[&[Token]] = match charset {
                    Charset::Latin1 if fits_latin1 => &[&tokens],
                    Charset::Latin1 => &[],
                    _ => &[&tokens, &decomposed],
                };
                for form in forms {
                    let value = self.write(form, *charset);
                    if values.len() < max && !values.contains(&value) {
                        values.push(value);
                    }
                }
            }
        }
        values
    }

    /// Returns one value that covers every spelling, with wildcards for the letters beyond ASCII.
    pub(super) fn widened(self, pattern: &Pattern) -> Values {
        let widen = |token: &Token| non_ascii(token).map_or(token.clone(), |_| Token::AnyChar);
        let tokens: Vec<Token> = pattern.tokens().iter().map(widen).collect();
        let value = Self { trusts_wildcards: false, ..self }.write(&tokens, self.charset);
        smallvec![Value { is_exact: false, ..value }]
    }

    /// Writes a value that matches at least what the tokens do. CCSO has no way to escape a
    /// wildcard, so what cannot be written exactly is widened.
    fn write(self, tokens: &[Token], charset: Charset) -> Value {
        let mut value = Value { bytes: SmallVec::new(), is_exact: true };
        let has_single_bytes = self.is_gateway || charset == Charset::Latin1;
        for token in tokens {
            let stars = || value.bytes.iter().filter(|byte| **byte == b'*').count();
            let is_literal = matches!(token, Token::Char(_));
            // The room that is left holds the longest token, the last star and a pair of brackets.
            if value.bytes.len() > MAX_WORD_BYTES - 48 || (!is_literal && stars() == MAX_STARS - 1)
            {
                value.is_exact &=
                    std::ptr::eq(token, &tokens[tokens.len() - 1]) && *token == Token::Star;
                value.push_star();
                break;
            }
            match token {
                Token::Char('*' | '?' | '[' | ']') => value.push_any_byte(),
                Token::Char('+') if self.is_gateway => value.push_any_byte(),
                // qi strips the quotes from a key, but not from the words in its index.
                Token::Char('"') if !self.is_gateway && value.is_at_start_of_word() => {
                    value.push_any_byte()
                }
                // Byte 255 marks a free slot in qi's index, and can start a telnet command.
                Token::Char('ÿ')
                    if charset == Charset::Latin1
                        && (value.is_at_start_of_word()
                            || matches!(value.bytes.last(), Some(b'"' | b'\\'))) =>
                {
                    value.push_any_byte()
                }
                Token::Char(c) if c.is_ascii_control() && !matches!(c, '\n' | '\t') => {
                    value.push_any_byte();
                }
                Token::Char(c) if c.is_ascii() => value.bytes.push(c.to_ascii_lowercase() as u8),
                Token::Char(c) => value.bytes.extend(charset.encode_owned(c.to_string())),
                Token::Star => value.push_star(),
                Token::AnyChar if has_single_bytes || self.trusts_wildcards => {
                    value.bytes.push(b'?')
                }
                Token::Set(ranges) if let Some(members) = set_members(ranges) => {
                    value.bytes.push(b'[');
                    value.bytes.extend(members);
                    value.bytes.push(b']');
                }
                Token::AnyChar | Token::Set(_) if has_single_bytes => value.push_any_byte(),
                Token::AnyChar | Token::Set(_) => {
                    // One `?*` stands for a whole run of characters of unknown length.
                    if !value.bytes.ends_with(b"?*") {
                        value.push_any_byte();
                        value.push_star();
                    }
                    value.is_exact = false;
                }
            }
        }
        value
    }
}

impl Value {
    fn is_at_start_of_word(&self) -> bool {
        self.bytes.last().is_none_or(|byte| is_separator(*byte))
    }

    fn push_any_byte(&mut self) {
        self.bytes.push(b'?');
        self.is_exact = false;
    }

    /// In qi, two stars at the end of a pattern do not match an empty text, so one is kept.
    fn push_star(&mut self) {
        if !self.bytes.ends_with(b"*") {
            self.bytes.push(b'*');
        }
    }
}

/// Returns every way to store the pattern in one character set.
fn spellings_in(pattern: &Pattern, charset: Charset) -> Vec<Vec<Token>> {
    // Without this, the spellings of the letters before an impossible one would all be made first.
    if pattern.tokens().iter().filter_map(non_ascii).any(|c| forms(c, charset).is_empty()) {
        return Vec::new();
    }
    let mut spellings = vec![Vec::new()];
    for token in pattern.tokens() {
        let Some(c) = non_ascii(token) else {
            for spelling in &mut spellings {
                spelling.push(token.clone());
            }
            continue;
        };
        let mut longer = Vec::new();
        for form in forms(c, charset) {
            for spelling in &spellings {
                longer
                    .push(spelling.iter().cloned().chain(form.chars().map(Token::Char)).collect());
            }
        }
        spellings = longer;
    }
    spellings
}

/// Returns the word as typed, in lower case, in capitals, with each part capitalised, with only the
/// first letter capitalised, and then with any one more capital, as in a name that starts with Mac.
fn usual_cases(tokens: &[Token]) -> Vec<Vec<Token>> {
    let with_capitals = |is_capital: &dyn Fn(usize) -> bool| {
        let mut cased = tokens.to_vec();
        for (index, token) in cased.iter_mut().enumerate() {
            let Token::Char(c) = token else { continue };
            let ends_part =
                !tokens.get(index + 1).is_some_and(|next| is_letter(next) || *next == Token::Star);
            *c = match fold_case(*c) {
                folded if is_capital(index) && fold_case(to_upper(folded)) == folded => {
                    to_upper(folded)
                }
                'σ' if ends_part => 'ς',
                folded => folded,
            };
        }
        cased
    };
    let starts_part = |index: usize| index == 0 || !is_letter(&tokens[index - 1]);
    let mut cases = vec![
        tokens.to_vec(),
        with_capitals(&|_| false),
        with_capitals(&|_| true),
        with_capitals(&starts_part),
        with_capitals(&|index| index == 0),
    ];
    for inner in 1..tokens.len().min(32) {
        cases.push(with_capitals(&|index| starts_part(index) || index == inner));
    }
    cases
}

/// Lists the members of a set, or returns `None` if it is empty or has a member that RFC 2378
/// appendix C does not allow in one.
fn set_members(ranges: &[(char, char)]) -> Option<Vec<u8>> {
    let mut members = Vec::new();
    for c in ranges.iter().flat_map(|(low, high)| *low..=*high) {
        if !c.is_ascii_alphanumeric() {
            return None;
        }
        let member = c.to_ascii_lowercase() as u8;
        if !members.contains(&member) {
            members.push(member);
        }
    }
    if members.is_empty() { None } else { Some(members) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn speller(charset: Charset) -> Speller {
        Speller { charset, is_gateway: false, trusts_wildcards: false }
    }

    fn texts(values: Values) -> Vec<String> {
        values.iter().map(|value| Charset::Auto.decode(&value.bytes).into_owned()).collect()
    }

    #[test]
    fn spellings_depend_on_what_is_known_of_the_server() {
        let word = Pattern::literal("MUÑOZ");
        assert_eq!(texts(speller(Charset::Latin1).all(&word)), ["muÑoz", "muñoz"]);
        assert_eq!(texts(speller(Charset::Utf8).all(&word)), ["muÑoz", "mun\u{303}oz", "muñoz"]);
        assert_eq!(speller(Charset::Auto).count(&word), 5);
        assert_eq!(texts(speller(Charset::Auto).all(&Pattern::literal("李"))), ["李"]);
    }

    #[test]
    fn a_long_word_gets_the_spellings_that_names_have() {
        let usual = texts(speller(Charset::Auto).usual(&Pattern::literal("ΠΑΠΑΔΌΠΟΥΛΟΣ"), 64));
        for spelling in ["Παπαδόπουλος", "παπαδόπουλος", "Παπαδο\u{301}πουλος", "ΠαπαΔόπουλος"]
        {
            assert!(usual.iter().any(|text| text == spelling), "{spelling}");
        }
    }

    #[test]
    fn a_letter_that_the_character_set_lacks_leaves_one_spelling_however_long_the_word() {
        let word = Pattern::literal(&("é".repeat(40) + "李"));
        assert_eq!(speller(Charset::Latin1).all(&word).len(), 1);
    }

    #[test]
    fn literal_wildcards_are_widened_but_a_plus_is_not() {
        let values = speller(Charset::Auto).all(&Pattern::literal("a?[b+"));
        assert!(!values[0].is_exact);
        assert_eq!(texts(values), ["a??b+"]);
    }

    #[test]
    fn no_value_is_long_enough_to_crash_qi_or_has_enough_stars_to_stall_it() {
        for text in ["x".repeat(999), "é".repeat(999), "aé".repeat(99), "a*".repeat(99)] {
            let pattern = Pattern::from_glob(&text);
            let speller = speller(Charset::Auto);
            for value in speller.widened(&pattern).into_iter().chain(speller.usual(&pattern, 64)) {
                let stars = value.bytes.iter().filter(|byte| **byte == b'*').count();
                assert!(value.bytes.len() <= MAX_WORD_BYTES - 2 && stars <= MAX_STARS);
                assert!(value.bytes.ends_with(b"*") || value.is_exact);
            }
        }
    }
}
