//! Splits a request into its keyword and arguments. Keywords are case-sensitive.

const BLANKS: [char; 2] = [' ', '\t'];

/// The keywords whose arguments may be quoted. The rest of any other line is taken as it is.
const KEYWORDS_WITH_ARGUMENTS: [&str; 18] = [
    "query", "ph", "change", "add", "delete", "login", "email", "clear", "logout", "fields", "set",
    "quit", "stop", "exit", "status", "help", "id", "siteinfo",
];

pub(super) struct Command {
    /// The first word, which is empty if the line is.
    pub keyword: String,
    /// Everything after the first word, without the blanks in front.
    pub rest: String,
    pub arguments: Vec<Argument>,
}

impl Command {
    pub(super) fn is_known(&self) -> bool {
        let keyword = self.keyword.as_str();
        KEYWORDS_WITH_ARGUMENTS.contains(&keyword) || ["answer", "xlogin"].contains(&keyword)
    }
}

pub(super) enum Argument {
    Value(String),
    /// One of `return`, `make` and `force`, each of which serves for the others.
    Return(String),
    /// `field=value` or `field~value`. Only the last argument can lack its value.
    Pair {
        field: Option<String>,
        operator: char,
        value: Option<String>,
    },
}

impl Argument {
    /// Returns the word with which the argument begins.
    pub(super) fn first(&self) -> String {
        match self {
            Self::Value(word) | Self::Return(word) | Self::Pair { field: Some(word), .. } => {
                word.clone()
            }
            Self::Pair { operator, .. } => operator.to_string(),
        }
    }

    /// Returns both sides of a complete `field=value`.
    pub(super) fn assignment(&self) -> Option<(&str, &str)> {
        match self {
            Self::Pair { field: Some(field), operator: '=', value: Some(value) } => {
                Some((field, value))
            }
            _ => None,
        }
    }
}

/// Parses whole lines. Returns `None` if the command goes on in the next line, as it does after an
/// unclosed quote or a lone backslash.
pub(super) fn parse(lines: &str) -> Option<Command> {
    let lines = lines.replace(['\r', '\0'], "");
    let text = lines.trim_start_matches(BLANKS);
    let (keyword, rest) = text.split_at(text.find([' ', '\t', '\n'])?);
    let has_arguments = KEYWORDS_WITH_ARGUMENTS.contains(&keyword);
    Some(Command {
        keyword: keyword.into(),
        rest: rest.trim_start_matches(BLANKS).trim_end_matches('\n').into(),
        arguments: if has_arguments { arguments(rest)? } else { Vec::new() },
    })
}

fn arguments(mut text: &str) -> Option<Vec<Argument>> {
    let mut arguments = Vec::new();
    // Directly after an operator, `=`, `~` and `return` have no special meaning.
    let mut follows_operator = false;
    loop {
        let is_literal = std::mem::take(&mut follows_operator);
        let (token, rest) = match text.chars().next()? {
            '\n' => return Some(arguments),
            ' ' | '\t' => (None, &text[1..]),
            '\\' if text.starts_with("\\\n") => (None, &text[2..]),
            '"' => {
                let (value, rest) = quoted(&text[1..])?;
                (Some(Argument::Value(value)), rest)
            }
            operator @ ('=' | '~') if !is_literal => {
                follows_operator = true;
                (Some(Argument::Pair { field: None, operator, value: None }), &text[1..])
            }
            _ => {
                let ends = if is_literal { " \t\n\"" } else { " \t\n\"=~" };
                let (word, rest) = text.split_at(text.find(|c| ends.contains(c))?);
                if !is_literal && ["return", "make", "force"].contains(&word) {
                    (Some(Argument::Return(word.into())), rest)
                } else {
                    (Some(Argument::Value(word.into())), rest)
                }
            }
        };
        if let Some(token) = token {
            append(&mut arguments, token);
        }
        text = rest;
    }
}

/// Adds a token to the arguments. An operator takes the value before it as its field, and any token
/// after it as its value, even across blanks.
fn append(arguments: &mut Vec<Argument>, token: Argument) {
    match (arguments.last_mut(), token) {
        (Some(Argument::Pair { value: value @ None, .. }), token) => *value = Some(token.first()),
        (Some(last @ Argument::Value(_)), Argument::Pair { operator, .. }) => {
            *last = Argument::Pair { field: Some(last.first()), operator, value: None };
        }
        (_, token) => arguments.push(token),
    }
}

/// Reads up to the closing quote, and returns the value and what follows it.
fn quoted(text: &str) -> Option<(String, &str)> {
    let mut chars = text.chars();
    let mut value = String::new();
    loop {
        match chars.next()? {
            '"' => return Some((value, chars.as_str())),
            '\\' => value.push(match chars.next()? {
                'n' => '\n',
                't' => '\t',
                other => other,
            }),
            other => value.push(other),
        }
    }
}
