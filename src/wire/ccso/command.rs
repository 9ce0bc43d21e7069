//! Request lines: a keyword, then `[field=]value` arguments (RFC 2378 §2.1).

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Argument {
    pub field: Option<String>,
    /// With quotes and escapes resolved. Wildcards are still characters.
    pub value: String,
    pub quoted: bool,
}

impl Argument {
    pub(crate) fn is_keyword(&self, keyword: &str) -> bool {
        self.field.is_none() && !self.quoted && self.value.eq_ignore_ascii_case(keyword)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Command {
    /// In lower case.
    pub keyword: String,
    pub arguments: Vec<Argument>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a quote is not closed")]
pub(crate) struct UnclosedQuote;

impl Command {
    /// `None` for a blank line.
    pub(crate) fn parse(line: &str) -> Result<Option<Self>, UnclosedQuote> {
        let line = line.trim_ascii();
        let (keyword, rest) = line.split_once([' ', '\t']).unwrap_or((line, ""));
        let keyword = keyword.to_ascii_lowercase();
        // A secret is not made of arguments, and may hold any quote.
        let arguments = if ["answer", "clear"].contains(&keyword.as_str()) {
            Vec::new()
        } else {
            arguments(rest)?
        };
        Ok((!keyword.is_empty()).then_some(Self { keyword, arguments }))
    }

    /// All of a line after its keyword and one blank.
    pub(crate) fn after_keyword(line: &[u8]) -> &[u8] {
        let line = line.trim_ascii_start();
        &line[line.iter().position(u8::is_ascii_whitespace).map_or(line.len(), |at| at + 1)..]
    }
}

fn arguments(text: &str) -> Result<Vec<Argument>, UnclosedQuote> {
    let mut arguments: Vec<Argument> = Vec::new();
    let mut chars = text.chars().peekable();
    loop {
        while chars.next_if(char::is_ascii_whitespace).is_some() {}
        let Some(&first) = chars.peek() else { return Ok(arguments) };
        // People type `name = quill`, which must not become a search for the word `=`.
        let spaced = arguments.pop_if(|last| first == '=' && last.field.is_none() && !last.quoted);
        let mut argument = spaced.unwrap_or_default();
        let mut in_quotes = false;
        while let Some(c) = chars.next_if(|c| in_quotes || !c.is_ascii_whitespace()) {
            match c {
                '"' => (in_quotes, argument.quoted) = (!in_quotes, true),
                '\\' => argument.value.push(match chars.next_if(|c| "nt\"\\".contains(*c)) {
                    Some('n') => '\n',
                    Some('t') => '\t',
                    other => other.unwrap_or('\\'),
                }),
                '=' if argument.field.is_none() && !argument.quoted => {
                    argument.field = Some(std::mem::take(&mut argument.value));
                    while first == '=' && chars.next_if(char::is_ascii_whitespace).is_some() {}
                }
                _ => argument.value.push(c),
            }
        }
        if in_quotes {
            return Err(UnclosedQuote);
        }
        arguments.push(argument);
    }
}

/// The arguments of `query`, split at `return`.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Selection<'a> {
    pub terms: &'a [Argument],
    pub returned: &'a [Argument],
}

impl<'a> Selection<'a> {
    pub(crate) fn split(arguments: &'a [Argument]) -> Self {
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
