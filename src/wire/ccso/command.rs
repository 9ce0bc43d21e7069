//! Request lines: a keyword, then `[field=]value` arguments (RFC 2378 §2.1).

use std::borrow::Cow;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Argument<'a> {
    pub field: Option<Cow<'a, str>>,
    /// With quotes and escapes resolved. Wildcards are still characters.
    pub value: Cow<'a, str>,
    pub quoted: bool,
}

impl Argument<'_> {
    pub(crate) fn is_keyword(&self, keyword: &str) -> bool {
        self.field.is_none() && !self.quoted && self.value.eq_ignore_ascii_case(keyword)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Command<'a> {
    /// In lower case.
    pub keyword: Cow<'a, str>,
    pub arguments: Vec<Argument<'a>>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a quote is not closed")]
pub(crate) struct UnclosedQuote;

impl<'a> Command<'a> {
    /// `None` for a blank line.
    pub(crate) fn parse(line: &'a str) -> Result<Option<Self>, UnclosedQuote> {
        let line = line.trim_ascii();
        let (keyword, rest) = line.split_at(
            line.bytes().position(|byte| matches!(byte, b' ' | b'\t')).unwrap_or(line.len()),
        );
        let mut keyword = Cow::Borrowed(keyword);
        if keyword.bytes().any(|byte| byte.is_ascii_uppercase()) {
            keyword.to_mut().make_ascii_lowercase();
        }
        // A secret is not made of arguments, and may hold any quote.
        let arguments =
            if ["answer", "clear"].contains(&&*keyword) { Vec::new() } else { arguments(rest)? };
        Ok((!keyword.is_empty()).then_some(Self { keyword, arguments }))
    }

    /// All of a line after its keyword and one blank.
    pub(crate) fn after_keyword(line: &[u8]) -> &[u8] {
        let line = line.trim_ascii_start();
        &line[line.iter().position(u8::is_ascii_whitespace).map_or(line.len(), |at| at + 1)..]
    }
}

fn arguments(mut text: &str) -> Result<Vec<Argument<'_>>, UnclosedQuote> {
    let mut arguments: Vec<Argument<'_>> = Vec::with_capacity(8);
    loop {
        text = text.trim_ascii_start();
        if text.is_empty() {
            return Ok(arguments);
        }
        // People type `name = quill`, which must not become a search for the word `=`.
        let is_spaced = text.starts_with('=');
        let name = arguments.pop_if(|last| is_spaced && last.field.is_none() && !last.quoted);
        let mut argument = name.unwrap_or_default();
        text = read_argument(&mut argument, text, is_spaced)?;
        arguments.push(argument);
    }
}

/// Returns the text after it.
fn read_argument<'a>(
    argument: &mut Argument<'a>,
    mut text: &'a str,
    is_spaced: bool,
) -> Result<&'a str, UnclosedQuote> {
    let mut in_quotes = false;
    loop {
        // Lower-case letters, which most are, take one comparison.
        let is_special = |byte: u8| {
            byte < b'a' && (matches!(byte, b'"' | b'\\' | b'=') || byte.is_ascii_whitespace())
        };
        let (plain, rest) = text.split_at(text.bytes().position(is_special).unwrap_or(text.len()));
        match argument.value.is_empty() {
            true => argument.value = plain.into(),
            false => argument.value.to_mut().push_str(plain),
        }
        let mut chars = rest.chars();
        let Some(c) = chars.next().filter(|c| in_quotes || !c.is_ascii_whitespace()) else {
            return if in_quotes { Err(UnclosedQuote) } else { Ok(rest) };
        };
        text = chars.as_str();
        match (c, chars.next()) {
            ('"', _) => (in_quotes, argument.quoted) = (!in_quotes, true),
            ('\\', Some(escaped @ ('n' | 't' | '"' | '\\'))) => {
                text = chars.as_str();
                argument.value.to_mut().push(match escaped {
                    'n' => '\n',
                    't' => '\t',
                    other => other,
                });
            }
            ('=', _) if argument.field.is_none() && !argument.quoted => {
                argument.field = Some(std::mem::take(&mut argument.value));
                text = if is_spaced { text.trim_ascii_start() } else { text };
            }
            _ => argument.value.to_mut().push(c),
        }
    }
}

/// The arguments of `query`, split at `return`.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Selection<'a> {
    pub terms: &'a [Argument<'a>],
    pub returned: &'a [Argument<'a>],
}

impl<'a> Selection<'a> {
    pub(crate) fn split(arguments: &'a [Argument<'a>]) -> Self {
        match arguments.iter().position(|argument| argument.is_keyword("return")) {
            Some(at) => Self { terms: &arguments[..at], returned: &arguments[at + 1..] },
            None => Self { terms: arguments, returned: &[] },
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
            .map(|a| format!("{}|{}", a.field.as_deref().unwrap_or("-"), a.value))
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
        let selection = Selection::split(&command.arguments);
        assert_eq!((selection.terms.len(), selection.returned.len()), (2, 1));
    }

    #[test]
    fn an_open_quote_is_an_error() {
        assert_eq!(Command::parse("query \"a"), Err(UnclosedQuote));
    }
}
