//! Splits a request into arguments exactly as the original qi does, and writes it out again.
//!
//! A listener that stands in for a server must agree with it on what a line means. It never sends
//! the client's bytes themselves, because a line that draws no reply, or two, would put a shared
//! connection out of step. [`QiCommand::to_line`] writes exactly one command, provided that
//! each of its texts passes [`super::is_sendable`].

use super::command::{Argument, Command};
use super::value::write_value;
use crate::wire::Charset;

/// qi takes each of these for the word that ends a command's terms.
const DIVIDERS: [&[u8]; 3] = [b"return", b"make", b"force"];

/// A request, in bytes of any character set.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct QiCommand {
    /// The keyword keeps its case, and is empty for a blank line.
    pub keyword: Vec<u8>,
    pub arguments: Vec<QiArgument>,
}

/// An argument is `word`, `word=value`, `word=`, `=value` or `=`, or the same with `~`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct QiArgument {
    pub word: Option<Vec<u8>>,
    pub operator: Option<u8>,
    pub value: Option<Vec<u8>>,
    /// The last of `word` and `value` was in quotes.
    pub quoted: bool,
}

/// The line ends inside quotes or with a lone backslash, so the request goes on in the next.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the request is not finished")]
pub(crate) struct UnfinishedError;

impl QiArgument {
    /// Returns the word of an argument that has no operator and is no divider.
    pub(crate) fn as_word(&self) -> Option<&[u8]> {
        if self.operator.is_some() || self.is_divider() { None } else { self.word.as_deref() }
    }

    /// Reports whether this is `return`, `make` or `force`.
    pub(crate) fn is_divider(&self) -> bool {
        !self.quoted
            && self.operator.is_none()
            && self.word.as_deref().is_some_and(|word| DIVIDERS.contains(&word))
    }
}

impl QiCommand {
    /// Parses a request, which may be several lines with LF between them.
    pub(crate) fn parse(request: &[u8]) -> Result<Self, UnfinishedError> {
        let is_blank = |byte: &u8| matches!(byte, b' ' | b'\t' | b'\n');
        let bytes: Vec<u8> =
            request.iter().copied().filter(|byte| !matches!(byte, b'\r' | 0)).collect();
        let mut command =
            Self { keyword: Self::keyword_of(&bytes).to_vec(), arguments: Vec::new() };
        let mut rest = &bytes.trim_ascii_start()[command.keyword.len()..];
        let mut follows_operator = false;
        loop {
            let was_after_operator = std::mem::take(&mut follows_operator);
            rest = match rest {
                [] => return Ok(command),
                [b'\\'] => return Err(UnfinishedError),
                [b'\\', b'\n', tail @ ..] => tail,
                [blank, tail @ ..] if is_blank(blank) => tail,
                [b'"', tail @ ..] => {
                    let (text, tail) = read_quoted(tail)?;
                    command.add_text(text, true);
                    tail
                }
                [operator @ (b'=' | b'~'), tail @ ..] if !was_after_operator => {
                    command.add_operator(*operator);
                    follows_operator = true;
                    tail
                }
                _ => {
                    let is_end = |byte: &u8| {
                        is_blank(byte)
                            || *byte == b'"'
                            || (!was_after_operator && matches!(byte, b'=' | b'~'))
                    };
                    let (text, tail) =
                        rest.split_at(rest.iter().position(is_end).unwrap_or(rest.len()));
                    command.add_text(text.to_vec(), false);
                    tail
                }
            };
        }
    }

    /// Returns the first word of a request, without reading its arguments.
    pub(crate) fn keyword_of(request: &[u8]) -> &[u8] {
        request.trim_ascii_start().split(u8::is_ascii_whitespace).next().unwrap_or_default()
    }

    fn add_text(&mut self, text: Vec<u8>, quoted: bool) {
        match self.arguments.last_mut() {
            Some(last) if last.operator.is_some() && last.value.is_none() => {
                last.value = Some(text);
                last.quoted = quoted;
            }
            _ => self.arguments.push(QiArgument {
                word: Some(text),
                quoted,
                ..QiArgument::default()
            }),
        }
    }

    fn add_operator(&mut self, operator: u8) {
        match self.arguments.last_mut() {
            Some(last) if last.as_word().is_some() => {
                last.operator = Some(operator);
                last.quoted = false;
            }
            Some(last) if last.operator.is_some() && last.value.is_none() => {
                last.value = Some(vec![operator]);
            }
            _ => self
                .arguments
                .push(QiArgument { operator: Some(operator), ..QiArgument::default() }),
        }
    }

    /// Yields the word and the value of each argument.
    pub(crate) fn texts(&self) -> impl Iterator<Item = &Vec<u8>> {
        self.arguments.iter().flat_map(|argument| argument.word.iter().chain(&argument.value))
    }

    /// Decodes the request, for the handlers that all CCSO listeners share.
    pub(crate) fn decode(&self, charset: Charset) -> Command<'_> {
        let mut arguments = Vec::new();
        for QiArgument { word, operator, value, quoted } in &self.arguments {
            let word = charset.decode(word.as_deref().unwrap_or_default());
            let value = charset.decode(value.as_deref().unwrap_or_default());
            arguments.push(match operator {
                None => Argument { field: None, value: word, quoted: *quoted },
                Some(_) => Argument { field: Some(word), value, quoted: *quoted },
            });
        }
        Command { keyword: charset.decode(&self.keyword), arguments }
    }

    /// Writes the request as one line, with its ending.
    pub(crate) fn to_line(&self) -> Vec<u8> {
        let mut line = Vec::with_capacity(128);
        line.extend_from_slice(&self.keyword);
        for argument in &self.arguments {
            line.push(b' ');
            if let Some(word) = &argument.word {
                let needs_quotes = match argument.operator {
                    Some(_) => DIVIDERS.contains(&word.as_slice()),
                    None => argument.quoted,
                };
                write_value(word, needs_quotes, &mut line);
            }
            if let Some(operator) = argument.operator {
                line.push(operator);
            }
            if let Some(value) = &argument.value {
                write_value(value, argument.quoted, &mut line);
            }
        }
        line.extend_from_slice(b"\r\n");
        line
    }
}

/// Reads up to a closing quote, and returns the text with what follows the quote.
fn read_quoted(mut rest: &[u8]) -> Result<(Vec<u8>, &[u8]), UnfinishedError> {
    let mut text = Vec::new();
    loop {
        let (byte, tail) = match rest {
            [] => return Err(UnfinishedError),
            [b'"', tail @ ..] => return Ok((text, tail)),
            [b'\\', b'n', tail @ ..] => (b'\n', tail),
            [b'\\', b't', tail @ ..] => (b'\t', tail),
            // qi drops a backslash that escapes nothing, and keeps the byte after it.
            [b'\\', byte, tail @ ..] | [byte, tail @ ..] => (*byte, tail),
        };
        text.push(byte);
        rest = tail;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rewritten(request: &str) -> String {
        let line = QiCommand::parse(request.as_bytes()).unwrap().to_line();
        String::from_utf8(line).unwrap().trim_end().to_owned()
    }

    #[test]
    fn a_request_is_rewritten_as_one_line_that_means_the_same_to_qi() {
        for (request, expected) in [
            ("  query  vale \t return name ", "query vale return name"),
            ("query name = vale hours= return", "query name=vale hours=return"),
            ("query =vale a~b x=y=z", "query =vale a~b x=\"y=z\""),
            ("query a\"b c\"d o\\dea", "query a \"b c\" d \"o\\\\dea\""),
            ("query \"return\" \"make\"=x Return", "query \"return\" \"make\"=x Return"),
            ("change a make x=\"1\n2\\q\" \\\n y=", "change a make x=\"1\\n2q\" y="),
        ] {
            assert_eq!(rewritten(request), expected);
        }
    }

    #[test]
    fn an_open_quote_or_a_lone_backslash_continues_the_request() {
        for request in ["query \"a", "query \"a\\\"", "query a \\", "query a=\\"] {
            assert_eq!(QiCommand::parse(request.as_bytes()), Err(UnfinishedError), "{request}");
        }
        assert_eq!(rewritten("query a\\"), "query \"a\\\\\"");
    }
}
