//! The per-connection options, and the `set` command that changes them (RFC 2378 §3.5).

use std::borrow::Cow;

use crate::wire::Charset;
use crate::wire::ccso::{Argument, ReplyWriter};

/// The options of one connection, which last until it closes.
#[derive(Clone, Default)]
pub(crate) struct Options {
    /// Whether each command is repeated before its reply.
    pub echo: bool,
    /// Whether a query reports how many upstreams it searches.
    pub verbose: bool,
    /// The maximum number of entries that one write may affect.
    pub limit: Option<u32>,
    /// Whether writes are forbidden to overwrite a value.
    pub add_only: bool,
    /// Whether the values in queries are kept out of the access log.
    pub no_log: bool,
    /// Whether the client has asked to be treated as one from outside the site.
    pub external: bool,
    /// The character set that the client chose.
    charset: Option<Charset>,
    /// Whether the client's last line with a byte beyond ASCII was not UTF-8.
    has_sent_latin1: bool,
}

/// Why one argument of `set` is rejected.
#[derive(Debug, thiserror::Error)]
enum OptionError {
    /// A switch was given a value other than `on` or `off`.
    #[error("use on or off")]
    InvalidSwitch,
    /// The limit is not a positive number.
    #[error("use a number")]
    InvalidLimit,
    /// The character set is not supported.
    #[error("use utf-8, iso-8859-1 or us-ascii")]
    UnknownCharset,
    /// There is no option of that name.
    #[error("unknown option")]
    UnknownOption,
}

impl OptionError {
    fn code(&self) -> i32 {
        match self {
            Self::InvalidSwitch | Self::InvalidLimit | Self::UnknownCharset => 512,
            Self::UnknownOption => 513,
        }
    }
}

impl Options {
    /// Returns the text of a request, and the character set to reply in. Under `auto`, the last
    /// line with a byte beyond ASCII decides between UTF-8 and Latin-1.
    pub(crate) fn decode<'a>(
        &mut self,
        line: &'a [u8],
        listener_charset: Charset,
    ) -> (Cow<'a, str>, Charset) {
        let charset = self.charset.unwrap_or(listener_charset);
        let text = charset.decode(line);
        if charset != Charset::Auto {
            return (text, charset);
        }
        if !line.is_ascii() {
            // Text that had to be converted was not UTF-8.
            self.has_sent_latin1 = matches!(text, Cow::Owned(_));
        }
        (text, if self.has_sent_latin1 { Charset::Latin1 } else { Charset::Auto })
    }

    /// Answers `set`, which lists the options if it has no arguments.
    pub(crate) fn set(&mut self, reply: &mut ReplyWriter<'_>, arguments: &[Argument]) {
        if arguments.is_empty() {
            self.list(reply);
        }
        let mut recognized = arguments.is_empty();
        for argument in arguments {
            let (name, value) = match &argument.field {
                Some(name) => (name.to_ascii_lowercase(), argument.value.to_ascii_lowercase()),
                None => (argument.value.to_ascii_lowercase(), "on".to_owned()),
            };
            match self.set_option(&name, &value) {
                Ok(()) => recognized = true,
                Err(error) => reply.status(-error.code(), &format!("{name}:{error}")),
            }
        }
        if recognized {
            reply.status(200, "Done.")
        } else {
            reply.status(513, "No option recognized.")
        }
    }

    /// Sets an option that a presented upstream has, if the gateway knows it and its value.
    pub(crate) fn set_if_valid(&mut self, name: &str, value: &str) {
        _ = self.set_option(name, value);
    }

    fn set_option(&mut self, name: &str, value: &str) -> Result<(), OptionError> {
        let switch = match value {
            "on" => Ok(true),
            "off" => Ok(false),
            _ => Err(OptionError::InvalidSwitch),
        };
        match name {
            "echo" => self.echo = switch?,
            "verbose" => self.verbose = switch?,
            "addonly" => self.add_only = switch?,
            "nolog" => self.no_log = switch?,
            "external" => self.external = switch?,
            "limit" => match value.parse() {
                Ok(limit) if limit > 0 => self.limit = Some(limit),
                _ => return Err(OptionError::InvalidLimit),
            },
            "charset" => match Charset::NAMES.iter().find(|(label, _)| *label == value) {
                Some((_, charset)) => self.charset = Some(*charset),
                None => return Err(OptionError::UnknownCharset),
            },
            _ => return Err(OptionError::UnknownOption),
        }
        Ok(())
    }

    fn list(&self, reply: &mut ReplyWriter<'_>) {
        let switch = |on| if on { "on" } else { "off" };
        let charset = Charset::NAMES
            .iter()
            .find(|(label, charset)| *charset == reply.charset && *label != "auto")
            .map_or("utf-8", |(label, _)| label);
        let limit = self.limit.map_or("default".to_owned(), |limit| limit.to_string());
        for (name, value) in [
            ("echo", switch(self.echo)),
            ("limit", &limit),
            ("charset", charset),
            ("verbose", switch(self.verbose)),
            ("addonly", switch(self.add_only)),
            ("nolog", switch(self.no_log)),
            ("external", switch(self.external)),
        ] {
            reply.status(-200, &format!("{name}:{value}"));
        }
    }
}
