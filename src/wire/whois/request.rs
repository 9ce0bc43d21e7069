//! Reading a command (appendix F).

use std::iter::Peekable;
use std::vec::IntoIter;

const SPECIAL: &str = " \t=,:;\\*.()[]^$!?";
const DEEPEST: usize = 32;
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

/// A name in lower case, and a value.
pub(crate) type Constraint = (String, String);

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Expression {
    /// The specifier is an attribute's name, or one such as `value` or `handle`, in lower case.
    Term {
        specifier: String,
        text: String,
        constraints: Vec<Constraint>,
    },
    Not(Box<Self>),
    And(Vec<Self>),
    Or(Vec<Self>),
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Request {
    /// With its argument, if any.
    System(&'static str, String),
    Search(Expression),
}

#[derive(PartialEq, Eq)]
enum Token {
    Word(String),
    Symbol(char),
}

pub(crate) fn escape(text: &str) -> String {
    text.chars().flat_map(|c| SPECIAL.contains(c).then_some('\\').into_iter().chain([c])).collect()
}

/// People do not escape periods, commas and the like, so only what has a meaning here is a symbol.
fn tokens(line: &str) -> Vec<Token> {
    let (mut found, mut word, mut chars) = (Vec::new(), String::new(), line.chars().chain([' ']));
    while let Some(c) = chars.next() {
        match c {
            '\\' => word.extend(chars.next()),
            ' ' | '\t' | '(' | ')' | '=' | ';' | ':' | '!' => {
                found.extend((!word.is_empty()).then(|| Token::Word(std::mem::take(&mut word))));
                found.extend((!c.is_whitespace()).then_some(Token::Symbol(c)));
            }
            _ => word.push(c),
        }
    }
    found.extend((!word.is_empty()).then_some(Token::Word(word)));
    found
}

struct Parser(Peekable<IntoIter<Token>>);

type Parsed<T> = Result<T, &'static str>;

impl Parser {
    fn symbol(&mut self, symbol: char) -> bool {
        self.0.next_if_eq(&Token::Symbol(symbol)).is_some()
    }

    fn keyword(&mut self, keyword: &str) -> bool {
        self.0
            .next_if(
                |token| matches!(token, Token::Word(word) if word.eq_ignore_ascii_case(keyword)),
            )
            .is_some()
    }

    fn word(&mut self) -> Parsed<String> {
        if let Some(Token::Word(word)) = self.0.next() {
            Ok(word)
        } else {
            Err("a word is missing")
        }
    }

    fn constraint(&mut self) -> Parsed<Constraint> {
        let (name, mut value) = (self.word()?.to_lowercase(), String::new());
        let mut goes_on = self.symbol('=');
        while goes_on {
            value += &self.word()?;
            goes_on = match self.0.peek() {
                Some(Token::Word(next)) => next.starts_with(',') || value.ends_with(','),
                _ => false,
            };
        }
        Ok((name, value))
    }

    fn alternatives(&mut self, depth: usize) -> Parsed<Expression> {
        let mut all = vec![vec![self.factor(depth)?]];
        while !matches!(self.0.peek(), None | Some(Token::Symbol(')' | ':'))) {
            if self.keyword("or") {
                all.push(Vec::new());
            } else {
                self.keyword("and");
            }
            let factor = self.factor(depth)?;
            all.last_mut().into_iter().zip([factor]).for_each(|(last, factor)| last.push(factor));
        }
        Ok(Expression::Or(all.into_iter().map(Expression::And).collect()))
    }

    fn factor(&mut self, depth: usize) -> Parsed<Expression> {
        if depth > DEEPEST {
            return Err("it is nested too deeply");
        }
        if self.keyword("not") {
            return Ok(Expression::Not(Box::new(self.factor(depth + 1)?)));
        }
        if self.symbol('(') {
            return Some(self.alternatives(depth + 1)?)
                .filter(|_| self.symbol(')'))
                .ok_or("a parenthesis is not closed");
        }
        let (is_handle, first) = (self.symbol('!'), self.word()?);
        let (specifier, text) = match is_handle {
            true => ("handle".to_owned(), first),
            false if self.symbol('=') => (first.to_lowercase(), self.word()?),
            false => ("value".to_owned(), first),
        };
        let mut constraints = Vec::new();
        while self.symbol(';') {
            constraints.push(self.constraint()?);
        }
        Ok(Expression::Term { specifier, text, constraints })
    }
}

impl Request {
    /// Also returns the global constraints. An error says what is wrong with the syntax.
    pub(crate) fn parse(line: &str) -> Parsed<(Self, Vec<Constraint>)> {
        let line =
            line.trim().strip_prefix('?').map_or(line.to_owned(), |rest| format!("help {rest}"));
        let all = tokens(&line);
        let named =
            |word: &str| SYSTEM_COMMANDS.into_iter().find(|own| own.eq_ignore_ascii_case(word));
        let length = all.iter().position(|token| *token == Token::Symbol(':')).unwrap_or(all.len());
        let system = match &all[..length] {
            [Token::Word(word)] => named(word).map(|name| Self::System(name, String::new())),
            [Token::Word(word), Token::Word(argument)] => named(word)
                .filter(|name| matches!(*name, "show" | "help"))
                .map(|name| Self::System(name, argument.clone())),
            _ => None,
        };
        let mut parser = Parser(all.into_iter().peekable());
        let request = match system {
            Some(system) => parser.0.nth(length - 1).map(|_| system).ok_or("a word is missing")?,
            None => Self::Search(parser.alternatives(0)?),
        };
        let mut constraints = Vec::new();
        while parser.symbol(if constraints.is_empty() { ':' } else { ';' }) {
            constraints.push(parser.constraint()?);
        }
        if parser.0.next().is_some() {
            Err("a special character needs a backslash before it")
        } else {
            Ok((request, constraints))
        }
    }
}
