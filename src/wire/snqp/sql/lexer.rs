//! Cuts a query block into SQL tokens, each with its line and column.

use std::iter::Peekable;
use std::str::Chars;

use crate::wire::Charset;

/// Both count from 1, as in RFC 2259 table 4.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Position {
    pub line: usize,
    pub column: usize,
}

/// A character of a string constant. An escaped one is never a wildcard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct TextChar {
    pub value: char,
    pub escaped: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Lexeme {
    Word(String),
    Text(Vec<TextChar>),
    Symbol(&'static str),
    /// What is wrong with the text at this place.
    Invalid(String),
}

const SYMBOLS: [&str; 16] =
    ["<>", "!=", "<=", ">=", "||", "<", ">", "=", "(", ")", ",", ";", "*", ".", "+", "/"];

pub(crate) fn tokenize(block: &str) -> Vec<(Lexeme, Position)> {
    let mut lexer = Lexer { chars: block.chars().peekable(), at: Position { line: 1, column: 1 } };
    let mut tokens = Vec::with_capacity(16);
    tokens.extend(std::iter::from_fn(|| lexer.token()));
    tokens
}

struct Lexer<'a> {
    chars: Peekable<Chars<'a>>,
    at: Position,
}

impl Lexer<'_> {
    fn take_if(&mut self, wanted: impl Fn(char) -> bool) -> Option<char> {
        let c = self.chars.next_if(|c| wanted(*c))?;
        self.at = match c {
            '\n' => Position { line: self.at.line + 1, column: 1 },
            _ => Position { column: self.at.column + 1, ..self.at },
        };
        Some(c)
    }

    fn is_at(&self, text: &str) -> bool {
        let mut ahead = self.chars.clone();
        text.chars().all(|c| ahead.next() == Some(c))
    }

    fn token(&mut self) -> Option<(Lexeme, Position)> {
        loop {
            while self.take_if(char::is_whitespace).is_some() {}
            if !self.is_at("--") {
                break;
            }
            while self.take_if(|c| c != '\n').is_some() {}
        }
        let at = self.at;
        let first = self.chars.clone().next()?;
        if first.is_ascii_punctuation()
            && let Some(symbol) =
                SYMBOLS.iter().find(|symbol| symbol.starts_with(first) && self.is_at(symbol))
        {
            symbol.chars().for_each(|_| _ = self.take_if(|_| true));
            return Some((Lexeme::Symbol(symbol), at));
        }
        let lexeme = match self.take_if(|_| true)? {
            quote @ ('"' | '\'') => self.text(quote),
            first if first.is_alphanumeric() || first == '_' => {
                let rest = || self.take_if(|c| c.is_alphanumeric() || matches!(c, '_' | '-'));
                let mut word = String::with_capacity(16);
                word.push(first);
                std::iter::from_fn(rest).for_each(|c| word.push(c));
                Lexeme::Word(word)
            }
            other => Lexeme::Invalid(format!("unexpected character {other:?}")),
        };
        Some((lexeme, at))
    }

    fn text(&mut self, quote: char) -> Lexeme {
        let (mut text, mut bytes, mut problem) = (Vec::with_capacity(16), Vec::new(), None);
        let escaped = |value| TextChar { value, escaped: true };
        loop {
            let Some(c) = self.take_if(|_| true) else {
                return Lexeme::Invalid("a string is not closed".into());
            };
            if c == '\\'
                && let Some(byte) = self.byte_escape()
            {
                bytes.push(byte);
                continue;
            }
            // A run of byte escapes may spell one UTF-8 character.
            if !bytes.is_empty() {
                text.extend(Charset::Auto.decode(&std::mem::take(&mut bytes)).chars().map(escaped));
            }
            if c == '\\' {
                match self.take_if(|_| true).map(|c| (c, named_escape(c))) {
                    Some((_, Some(value))) => text.push(escaped(value)),
                    Some((c, None)) => problem = Some(format!("unknown escape \\{c} in a string")),
                    None => {}
                }
            } else if c != quote || (quote == '\'' && self.take_if(|c| c == '\'').is_some()) {
                text.push(TextChar { value: c, escaped: false });
            } else {
                return problem.map_or(Lexeme::Text(text), Lexeme::Invalid);
            }
        }
    }

    /// The `x41` or `101` after a backslash.
    fn byte_escape(&mut self) -> Option<u8> {
        let hex = self.is_at("x");
        let (radix, most) = if hex { (16, 2) } else { (8, 3) };
        let ahead = self.chars.clone().skip(usize::from(hex));
        let digits: String = ahead.take(most).take_while(|c| c.is_digit(radix)).collect();
        let byte = u8::from_str_radix(&digits, radix).ok()?;
        (0..digits.len() + usize::from(hex)).for_each(|_| _ = self.take_if(|_| true));
        Some(byte)
    }
}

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
