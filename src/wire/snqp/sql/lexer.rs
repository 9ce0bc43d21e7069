//! Splits a query block into SQL tokens, each with its line and column.
//!
//! Lexing never fails. Bad input becomes an invalid token, so it spoils only the statement that it
//! is in.

use std::iter::Peekable;
use std::str::Chars;

use crate::wire::Charset;

/// A place in a query block. Lines and columns count from 1, as in RFC 2259 table 4.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Position {
    pub line: usize,
    pub column: usize,
}

/// A character of a string constant. An escaped one is never a wildcard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct StringChar {
    pub value: char,
    pub escaped: bool,
}

/// One SQL token.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Lexeme {
    /// This is a keyword, an identifier or a number.
    Word(String),
    StringLiteral(Vec<StringChar>),
    Symbol(&'static str),
    Invalid(LexError),
}

/// The reason why some text is not a token.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum LexError {
    /// No token starts with this character.
    #[error("unexpected character {0:?}")]
    UnexpectedChar(char),
    /// The block ended inside a string constant.
    #[error("a string is not closed")]
    UnclosedString,
    /// A string constant has a backslash before this character, which is not an escape.
    #[error("unknown escape \\{0} in a string")]
    UnknownEscape(char),
}

/// Two-character symbols come first, so that the longest match wins.
const SYMBOLS: [&str; 16] =
    ["<>", "!=", "<=", ">=", "||", "<", ">", "=", "(", ")", ",", ";", "*", ".", "+", "/"];

pub(crate) fn tokenize(block: &str) -> Vec<(Lexeme, Position)> {
    let mut lexer =
        Lexer { chars: block.chars().peekable(), position: Position { line: 1, column: 1 } };
    let mut tokens = Vec::with_capacity(16);
    while let Some(token) = lexer.next_token() {
        tokens.push(token);
    }
    tokens
}

/// A cursor over a query block that keeps track of the line and column.
struct Lexer<'a> {
    chars: Peekable<Chars<'a>>,
    position: Position,
}

impl Lexer<'_> {
    /// Consumes the next character if it is `wanted`.
    fn take_if(&mut self, wanted: impl Fn(char) -> bool) -> Option<char> {
        let c = self.chars.next_if(|c| wanted(*c))?;
        self.position = match c {
            '\n' => Position { line: self.position.line + 1, column: 1 },
            _ => Position { column: self.position.column + 1, ..self.position },
        };
        Some(c)
    }

    fn take(&mut self) -> Option<char> {
        self.take_if(|_| true)
    }

    fn skip(&mut self, count: usize) {
        for _ in 0..count {
            self.take();
        }
    }

    /// Returns whether the remaining input starts with `text`.
    fn is_at(&self, text: &str) -> bool {
        let mut ahead = self.chars.clone();
        text.chars().all(|c| ahead.next() == Some(c))
    }

    /// Skips whitespace and `--` comments, and reads one token.
    fn next_token(&mut self) -> Option<(Lexeme, Position)> {
        loop {
            while self.take_if(char::is_whitespace).is_some() {}
            if !self.is_at("--") {
                break;
            }
            while self.take_if(|c| c != '\n').is_some() {}
        }
        let position = self.position;
        let first = self.chars.clone().next()?;
        if first.is_ascii_punctuation()
            && let Some(symbol) =
                SYMBOLS.iter().find(|symbol| symbol.starts_with(first) && self.is_at(symbol))
        {
            self.skip(symbol.len());
            return Some((Lexeme::Symbol(symbol), position));
        }
        let lexeme = match self.take()? {
            quote @ ('"' | '\'') => self.string_literal(quote),
            first if first.is_alphanumeric() || first == '_' => {
                let mut word = String::with_capacity(16);
                word.push(first);
                while let Some(c) = self.take_if(|c| c.is_alphanumeric() || matches!(c, '_' | '-'))
                {
                    word.push(c);
                }
                Lexeme::Word(word)
            }
            c => Lexeme::Invalid(LexError::UnexpectedChar(c)),
        };
        Some((lexeme, position))
    }

    /// Reads a string constant whose opening quote has been consumed.
    ///
    /// After a bad escape it reads on to the closing quote, so that the next token starts there.
    fn string_literal(&mut self, quote: char) -> Lexeme {
        let mut text = Vec::with_capacity(16);
        let mut escaped_bytes = Vec::new();
        let mut error = None;
        let escaped = |value| StringChar { value, escaped: true };
        loop {
            let Some(c) = self.take() else {
                return Lexeme::Invalid(LexError::UnclosedString);
            };
            if c == '\\'
                && let Some(byte) = self.byte_escape()
            {
                escaped_bytes.push(byte);
                continue;
            }
            // A run of byte escapes may spell one UTF-8 character.
            if !escaped_bytes.is_empty() {
                text.extend(Charset::Auto.decode(&escaped_bytes).chars().map(escaped));
                escaped_bytes.clear();
            }
            if c == '\\' {
                let Some(name) = self.take() else { continue };
                match named_escape(name) {
                    Some(value) => text.push(escaped(value)),
                    None => error = Some(LexError::UnknownEscape(name)),
                }
            } else if c != quote || (quote == '\'' && self.take_if(|c| c == '\'').is_some()) {
                text.push(StringChar { value: c, escaped: false });
            } else {
                return error.map_or(Lexeme::StringLiteral(text), Lexeme::Invalid);
            }
        }
    }

    /// Reads a hexadecimal or octal escape after a backslash, such as `x41` or `101`. Consumes
    /// nothing if there is none.
    fn byte_escape(&mut self) -> Option<u8> {
        let hex = self.is_at("x");
        let (radix, max_digits) = if hex { (16, 2) } else { (8, 3) };
        let ahead = self.chars.clone().skip(usize::from(hex));
        let digits: String = ahead.take(max_digits).take_while(|c| c.is_digit(radix)).collect();
        let byte = u8::from_str_radix(&digits, radix).ok()?;
        self.skip(digits.len() + usize::from(hex));
        Some(byte)
    }
}

/// Returns the character that a backslash followed by `c` stands for.
fn named_escape(c: char) -> Option<char> {
    Some(match c {
        'n' => '\n',
        't' => '\t',
        'r' => '\r',
        'a' => '\x07',
        'b' => '\x08',
        'f' => '\x0c',
        'v' => '\x0b',
        _ if c.is_ascii_punctuation() => c,
        _ => return None,
    })
}
