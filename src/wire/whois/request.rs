//! Parses a command line (RFC 1835 appendix F) by recursive descent, to a bounded depth.

use std::iter::Peekable;
use std::str::Chars;
use std::vec::IntoIter;

use crate::wire::VIA_NAME;

const SPECIAL_CHARS: &str = " \t=,:;\\*.()[]^$!?";
const MAX_DEPTH: usize = 32;
const SYSTEM_COMMANDS: [&str; 9] = [
    "commands",
    "constraints",
    "describe",
    "help",
    "list",
    "polled-by",
    "polled-for",
    "show",
    "version",
];

/// A constraint on a search, as a name in lower case and a value.
pub(crate) type Constraint = (String, String);

/// A search, as a boolean combination of terms.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Expression {
    /// Searches for `text`. The specifier, in lower case, is an attribute's name or a word such as
    /// `value` or `handle`.
    Term {
        specifier: String,
        text: String,
        /// The text was in double quotes, so its words are a phrase.
        is_quoted: bool,
        constraints: Vec<Constraint>,
    },
    Not(Box<Self>),
    And(Vec<Self>),
    Or(Vec<Self>),
}

/// A command from a WHOIS++ client.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Request {
    /// This is a system command's name and its argument, which is empty if there is none.
    System(&'static str, String),
    Search(Expression),
}

/// The reason why a line is not a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum SyntaxError {
    /// The line ends, or has a symbol, where a word is needed.
    #[error("a word is missing")]
    MissingWord,
    /// Parentheses and negations are nested more deeply than the parser allows.
    #[error("it is nested too deeply")]
    TooDeep,
    /// An opening parenthesis has no closing one.
    #[error("a parenthesis is not closed")]
    UnclosedParenthesis,
    /// Tokens are left over after a complete command.
    #[error("a special character needs a backslash before it")]
    TrailingInput,
}

/// A word with its escapes resolved, or a punctuation character that the grammar uses.
#[derive(PartialEq, Eq)]
enum Token {
    Word(String),
    /// This is the text between double quotes, which ROADS's client puts round a phrase.
    Quoted(String),
    Symbol(char),
}

/// Puts a backslash before each special character, so that the text is read as one word.
pub(crate) fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        if SPECIAL_CHARS.contains(c) {
            escaped.push('\\');
        }
        escaped.push(c);
    }
    escaped
}

/// Reads up to a closing quote, and returns the text with the characters that follow it. Returns
/// `None` unless that quote ends a word, because a quote can be an ordinary character too.
fn read_quoted(mut chars: Chars<'_>) -> Option<(String, Chars<'_>)> {
    let mut text = String::new();
    loop {
        match chars.next()? {
            '"' => break,
            '\\' => text.push(chars.next()?),
            c => text.push(c),
        }
    }
    let ends_word = chars.clone().next().is_none_or(|c| matches!(c, ' ' | '\t' | ')' | ';' | ':'));
    (ends_word && !text.is_empty()).then_some((text, chars))
}

/// Splits a line into tokens. People do not escape periods, commas and the like, so only the
/// characters that have a meaning in this parser are symbols.
fn tokenize(line: &str) -> Vec<Token> {
    let mut tokens = Vec::new();
    let mut word = String::new();
    // Another gateway sends no phrases, and leaves the quotes in its words unescaped.
    let has_phrases = !line.contains(&format!(":{VIA_NAME}="));
    let padded = format!("{line} ");
    let mut chars = padded.chars();
    while let Some(c) = chars.next() {
        if c == '"'
            && word.is_empty()
            && has_phrases
            && let Some((text, rest)) = read_quoted(chars.clone())
        {
            tokens.push(Token::Quoted(text));
            chars = rest;
            continue;
        }
        match c {
            '\\' => {
                if let Some(escaped) = chars.next() {
                    word.push(escaped);
                }
            }
            ' ' | '\t' | '(' | ')' | '=' | ';' | ':' | '!' => {
                if !word.is_empty() {
                    tokens.push(Token::Word(std::mem::take(&mut word)));
                }
                if !c.is_whitespace() {
                    tokens.push(Token::Symbol(c));
                }
            }
            _ => word.push(c),
        }
    }
    if !word.is_empty() {
        tokens.push(Token::Word(word));
    }
    tokens
}

/// A cursor over the tokens of one command.
struct Parser(Peekable<IntoIter<Token>>);

/// The result of parsing one part of a command.
type ParseResult<T> = Result<T, SyntaxError>;

impl Parser {
    /// Consumes the next token if it is this symbol, and returns whether it was.
    fn accept_symbol(&mut self, symbol: char) -> bool {
        self.0.next_if_eq(&Token::Symbol(symbol)).is_some()
    }

    /// Consumes the next token if it is this keyword, and returns whether it was.
    fn accept_keyword(&mut self, keyword: &str) -> bool {
        let is_keyword = |token: &Token| match token {
            Token::Word(word) => word.eq_ignore_ascii_case(keyword),
            Token::Quoted(_) | Token::Symbol(_) => false,
        };
        self.0.next_if(is_keyword).is_some()
    }

    fn is_at_quoted(&mut self) -> bool {
        matches!(self.0.peek(), Some(Token::Quoted(_)))
    }

    fn word(&mut self) -> ParseResult<String> {
        match self.0.next() {
            Some(Token::Word(word) | Token::Quoted(word)) => Ok(word),
            _ => Err(SyntaxError::MissingWord),
        }
    }

    /// Parses `name` or `name=value`. The value may be a list with blanks around its commas.
    fn constraint(&mut self) -> ParseResult<Constraint> {
        let name = self.word()?.to_lowercase();
        let mut value = String::new();
        let mut value_continues = self.accept_symbol('=');
        while value_continues {
            value += &self.word()?;
            value_continues = match self.0.peek() {
                Some(Token::Word(next)) => next.starts_with(',') || value.ends_with(','),
                _ => false,
            };
        }
        Ok((name, value))
    }

    /// Parses factors joined by `and` and `or`. `and` binds more tightly, and may be left out.
    fn disjunction(&mut self, depth: usize) -> ParseResult<Expression> {
        let mut alternatives = Vec::new();
        let mut factors = vec![self.factor(depth)?];
        while !matches!(self.0.peek(), None | Some(Token::Symbol(')' | ':'))) {
            if self.accept_keyword("or") {
                alternatives.push(Expression::And(std::mem::take(&mut factors)));
            } else {
                self.accept_keyword("and");
            }
            factors.push(self.factor(depth)?);
        }
        alternatives.push(Expression::And(factors));
        Ok(Expression::Or(alternatives))
    }

    /// Parses a negation, an expression in parentheses, or a term with its local constraints.
    fn factor(&mut self, depth: usize) -> ParseResult<Expression> {
        if depth > MAX_DEPTH {
            return Err(SyntaxError::TooDeep);
        }
        if self.accept_keyword("not") {
            return Ok(Expression::Not(Box::new(self.factor(depth + 1)?)));
        }
        if self.accept_symbol('(') {
            let inner = self.disjunction(depth + 1)?;
            if !self.accept_symbol(')') {
                return Err(SyntaxError::UnclosedParenthesis);
            }
            return Ok(inner);
        }
        let is_handle = self.accept_symbol('!');
        let mut is_quoted = self.is_at_quoted();
        let first = self.word()?;
        let (specifier, text) = if is_handle {
            ("handle".to_owned(), first)
        } else if self.accept_symbol('=') {
            is_quoted = self.is_at_quoted();
            (first.to_lowercase(), self.word()?)
        } else {
            ("value".to_owned(), first)
        };
        let mut constraints = Vec::new();
        while self.accept_symbol(';') {
            constraints.push(self.constraint()?);
        }
        Ok(Expression::Term { specifier, text, is_quoted, constraints })
    }
}

impl Request {
    /// Parses a command line, and returns the request with its global constraints.
    pub(crate) fn parse(line: &str) -> Result<(Self, Vec<Constraint>), SyntaxError> {
        let mut tokens = match line.trim().strip_prefix('?') {
            Some(rest) => tokenize(&format!("help {rest}")),
            None => tokenize(line),
        };
        let command_len =
            tokens.iter().position(|token| *token == Token::Symbol(':')).unwrap_or(tokens.len());
        let system_command = Self::system_command(&tokens[..command_len]);
        if system_command.is_some() {
            tokens.drain(..command_len);
        }
        let mut parser = Parser(tokens.into_iter().peekable());
        let request = match system_command {
            Some(request) => request,
            None => Self::Search(parser.disjunction(0)?),
        };
        let mut constraints = Vec::new();
        while parser.accept_symbol(if constraints.is_empty() { ':' } else { ';' }) {
            constraints.push(parser.constraint()?);
        }
        if parser.0.next().is_some() {
            return Err(SyntaxError::TrailingInput);
        }
        Ok((request, constraints))
    }

    /// Returns the system command that the tokens spell, if any. Only `show` and `help` take an
    /// argument.
    fn system_command(tokens: &[Token]) -> Option<Self> {
        let [Token::Word(word), arguments @ ..] = tokens else { return None };
        let name = SYSTEM_COMMANDS.into_iter().find(|name| name.eq_ignore_ascii_case(word))?;
        match arguments {
            [] => Some(Self::System(name, String::new())),
            [Token::Word(argument)] if matches!(name, "show" | "help") => {
                Some(Self::System(name, argument.clone()))
            }
            _ => None,
        }
    }
}
