//! Parses request lines, which are a keyword followed by `[field=]value` arguments (RFC 2378 §2.1).
//!
//! Text is borrowed from the line where possible.

use std::borrow::Cow;

/// One `[field=]value` argument of a command.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Argument<'a> {
    pub field: Option<Cow<'a, str>>,
    /// Quotes and escapes are resolved in the value, but wildcards are still ordinary characters.
    pub value: Cow<'a, str>,
    /// Some part of the value was in quotes.
    pub quoted: bool,
}

impl Argument<'_> {
    /// Returns whether the argument is this bare word, with no field and no quotes.
    pub(crate) fn is_keyword(&self, keyword: &str) -> bool {
        self.field.is_none() && !self.quoted && self.value.eq_ignore_ascii_case(keyword)
    }
}

/// A parsed request line.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Command<'a> {
    /// The keyword is in lower case.
    pub keyword: Cow<'a, str>,
    pub arguments: Vec<Argument<'a>>,
}

/// The line ended inside a quoted value.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a quote is not closed")]
pub(crate) struct UnclosedQuoteError;

impl<'a> Command<'a> {
    /// Parses a request line. Returns `None` for a blank one.
    pub(crate) fn parse(line: &'a str) -> Result<Option<Self>, UnclosedQuoteError> {
        let line = line.trim_ascii();
        if line.is_empty() {
            return Ok(None);
        }
        let keyword_len =
            line.bytes().position(|byte| matches!(byte, b' ' | b'\t')).unwrap_or(line.len());
        let (keyword, rest) = line.split_at(keyword_len);
        let mut keyword = Cow::Borrowed(keyword);
        if keyword.bytes().any(|byte| byte.is_ascii_uppercase()) {
            keyword.to_mut().make_ascii_lowercase();
        }
        // A secret is not made of arguments, and may contain unbalanced quotes.
        let carries_secret = matches!(&*keyword, "answer" | "clear");
        let arguments = if carries_secret { Vec::new() } else { parse_arguments(rest)? };
        Ok(Some(Self { keyword, arguments }))
    }

    /// Returns the raw bytes that follow a line's keyword and one blank.
    pub(crate) fn after_keyword(line: &[u8]) -> &[u8] {
        let line = line.trim_ascii_start();
        match line.iter().position(u8::is_ascii_whitespace) {
            Some(blank) => &line[blank + 1..],
            None => &[],
        }
    }
}

/// Reports whether a line is a query in its usual spelling.
pub(crate) fn is_query(line: &[u8]) -> bool {
    line.starts_with(b"query ") || line.starts_with(b"ph ")
}

fn parse_arguments(mut text: &str) -> Result<Vec<Argument<'_>>, UnclosedQuoteError> {
    let mut arguments: Vec<Argument<'_>> = Vec::with_capacity(8);
    loop {
        text = text.trim_ascii_start();
        if text.is_empty() {
            return Ok(arguments);
        }
        // People type `name = quill`, which must not become a search for the word `=`.
        let has_spaced_equals = text.starts_with('=');
        let name =
            arguments.pop_if(|last| has_spaced_equals && last.field.is_none() && !last.quoted);
        let mut argument = name.unwrap_or_default();
        text = read_argument(&mut argument, text, has_spaced_equals)?;
        arguments.push(argument);
    }
}

/// Reads one argument from the front of `text` into `argument`, and returns the text after it.
fn read_argument<'a>(
    argument: &mut Argument<'a>,
    mut text: &'a str,
    has_spaced_equals: bool,
) -> Result<&'a str, UnclosedQuoteError> {
    let mut in_quotes = false;
    loop {
        // Most bytes are lower-case letters, which the first comparison rules out.
        let is_special = |byte: u8| {
            byte < b'a' && (matches!(byte, b'"' | b'\\' | b'=') || byte.is_ascii_whitespace())
        };
        let (plain, rest) = text.split_at(text.bytes().position(is_special).unwrap_or(text.len()));
        if argument.value.is_empty() {
            argument.value = plain.into();
        } else {
            argument.value.to_mut().push_str(plain);
        }
        let mut chars = rest.chars();
        let c = match chars.next() {
            Some(c) if in_quotes || !c.is_ascii_whitespace() => c,
            None if in_quotes => return Err(UnclosedQuoteError),
            _ => return Ok(rest),
        };
        text = chars.as_str();
        match (c, chars.next()) {
            ('"', _) => {
                in_quotes = !in_quotes;
                argument.quoted = true;
            }
            ('\\', Some(escaped @ ('n' | 't' | '"' | '\\'))) => {
                text = chars.as_str();
                argument.value.to_mut().push(match escaped {
                    'n' => '\n',
                    't' => '\t',
                    _ => escaped,
                });
            }
            ('=', _) if argument.field.is_none() && !argument.quoted => {
                argument.field = Some(std::mem::take(&mut argument.value));
                if has_spaced_equals {
                    text = text.trim_ascii_start();
                }
            }
            _ => argument.value.to_mut().push(c),
        }
    }
}

/// The arguments of a `query` command, split at the keyword `return` into the search terms and the
/// fields to return.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct QueryArguments<'a> {
    pub terms: &'a [Argument<'a>],
    pub return_fields: &'a [Argument<'a>],
}

impl<'a> QueryArguments<'a> {
    /// qi knows the keyword only in lower case, and takes `make` and `force` for it too. Those, and
    /// `return` in another case, may also be names, so they count only if fields follow them.
    pub(crate) fn split(arguments: &'a [Argument<'a>], is_field: impl Fn(&str) -> bool) -> Self {
        let is_return = |argument: &Argument<'_>| argument.is_keyword("return");
        let is_other_keyword = |index: &usize| {
            let keyword = &arguments[*index];
            let rest = &arguments[index + 1..];
            let is_synonym = ["make", "force"]
                .iter()
                .any(|synonym| keyword.is_keyword(synonym) && keyword.value == *synonym);
            (is_synonym || is_return(keyword))
                && !rest.is_empty()
                && rest.iter().all(|argument| argument.field.is_none() && is_field(&argument.value))
        };
        let keyword = arguments
            .iter()
            .position(|argument| is_return(argument) && argument.value == "return")
            .or_else(|| (1..arguments.len()).find(is_other_keyword));
        match keyword {
            Some(index) => {
                Self { terms: &arguments[..index], return_fields: &arguments[index + 1..] }
            }
            None => Self { terms: arguments, return_fields: &[] },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(line: &str) -> Vec<String> {
        let arguments = Command::parse(line).unwrap().unwrap().arguments;
        arguments
            .iter()
            .map(|argument| {
                format!("{}|{}", argument.field.as_deref().unwrap_or("-"), argument.value)
            })
            .collect()
    }

    #[test]
    fn quotes_and_escapes_are_resolved() {
        assert_eq!(
            parsed(r#"query a name="b \"c\"\n" x=y=z "p=q" u\*v  "#),
            ["-|a", "name|b \"c\"\n", "x|y=z", "-|p=q", "-|u\\*v"]
        );
    }

    #[test]
    fn blanks_around_the_equals_sign_are_allowed() {
        assert_eq!(parsed("query name = quill hours= x"), ["name|quill", "hours|", "-|x"]);
    }

    #[test]
    fn return_is_a_keyword_only_when_bare() {
        let command = Command::parse(r#"ph name=return "return" return alias"#).unwrap().unwrap();
        let selection = QueryArguments::split(&command.arguments, |_| true);
        assert_eq!((selection.terms.len(), selection.return_fields.len()), (2, 1));
    }

    #[test]
    fn an_open_quote_is_an_error() {
        assert_eq!(Command::parse("query \"a"), Err(UnclosedQuoteError));
    }
}
