//! The session options of `set` (RFC 2378 §3.5).

use std::borrow::Cow;

use crate::wire::Charset;
use crate::wire::ccso::{Argument, ReplyWriter};

#[derive(Default)]
pub(crate) struct Options {
    pub echo: bool,
    pub verbose: bool,
    pub limit: Option<u32>,
    pub add_only: bool,
    pub no_log: bool,
    pub external: bool,
    /// Chosen by the client, or shown by the bytes it sent.
    charset: Option<Charset>,
}

impl Options {
    /// The text of a request, and the character set to reply in.
    pub(crate) fn decode<'a>(
        &mut self,
        line: &'a [u8],
        listener: Charset,
    ) -> (Cow<'a, str>, Charset) {
        let text = self.charset.unwrap_or(listener).decode(line);
        // Text that had to be converted was not UTF-8.
        if let (Charset::Auto, Cow::Owned(_)) = (self.charset.unwrap_or(listener), &text) {
            self.charset = Some(Charset::Latin1);
        }
        (text, self.charset.unwrap_or(listener))
    }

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
            match self.set_one(&name, &value) {
                Ok(()) => recognized = true,
                Err((code, problem)) => reply.status(-code, &format!("{name}:{problem}")),
            }
        }
        if recognized {
            reply.status(200, "Done.")
        } else {
            reply.status(513, "No option recognized.")
        }
    }

    fn set_one(&mut self, name: &str, value: &str) -> Result<(), (i32, &'static str)> {
        let switch = match value {
            "on" => Ok(true),
            "off" => Ok(false),
            _ => Err((512, "use on or off")),
        };
        match name {
            "echo" => self.echo = switch?,
            "verbose" => self.verbose = switch?,
            "addonly" => self.add_only = switch?,
            "nolog" => self.no_log = switch?,
            "external" => self.external = switch?,
            "limit" => {
                self.limit = Some(
                    value.parse().ok().filter(|limit| *limit > 0).ok_or((512, "use a number"))?,
                )
            }
            "charset" => {
                let known = Charset::NAMES.iter().find(|(own, _)| *own == value);
                self.charset = Some(known.ok_or((512, "use utf-8, iso-8859-1 or us-ascii"))?.1);
            }
            _ => return Err((513, "unknown option")),
        }
        Ok(())
    }

    fn list(&self, reply: &mut ReplyWriter<'_>) {
        let switch = |on| if on { "on" } else { "off" };
        let named =
            Charset::NAMES.iter().find(|(name, own)| *own == reply.charset && *name != "auto");
        let limit = self.limit.map_or("default".to_owned(), |limit| limit.to_string());
        for (name, value) in [
            ("echo", switch(self.echo)),
            ("limit", &limit),
            ("charset", named.map_or("utf-8", |(name, _)| name)),
            ("verbose", switch(self.verbose)),
            ("addonly", switch(self.add_only)),
            ("nolog", switch(self.no_log)),
            ("external", switch(self.external)),
        ] {
            reply.status(-200, &format!("{name}:{value}"));
        }
    }
}
