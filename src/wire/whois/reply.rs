//! Reading replies.

use std::borrow::Cow;

use encoding_rs::Encoding;

use crate::ir::Referral;
use crate::wire::{Charset, Frame, Framer, Row, lines};

/// The code of a system message, whether this is its last line, and its text.
fn system_message(line: &[u8]) -> Option<(u16, bool, &[u8])> {
    let (code, rest) = line.strip_prefix(b"%")?.trim_ascii_start().split_at_checked(3)?;
    Some((
        str::from_utf8(code).ok()?.parse().ok()?,
        !rest.starts_with(b"-"),
        rest.get(1..).unwrap_or_default(),
    ))
}

#[derive(Default)]
pub(crate) struct ReplyFramer {
    /// After a 200, only a 226 ends the reply.
    accepted: bool,
}

impl Framer for ReplyFramer {
    fn frame(&mut self, line: &[u8]) -> Frame {
        let frame = match system_message(line) {
            Some((_, false, _)) => Frame::More,
            Some((203, ..)) => Frame::EndAndClose,
            Some((226, ..)) => Frame::End,
            Some((200, ..)) => {
                self.accepted = true;
                Frame::More
            }
            _ if self.accepted => Frame::More,
            Some((220, ..)) => Frame::End,
            Some((201 | 227 | 400..600, ..)) => Frame::EndAndClose,
            // ROADS answers a poll with no system message at all.
            None if line.eq_ignore_ascii_case(b"# END CENTROID-CHANGES") => Frame::EndAndClose,
            None if line.first().is_some_and(u8::is_ascii_digit) => Frame::Garbled,
            _ => Frame::More,
        };
        self.accepted &= frame == Frame::More;
        frame
    }
}

/// From its start line to its `# END`.
#[derive(Debug, Default)]
pub(crate) struct Block {
    /// The words of the start line, such as `FULL`, a template, a server handle and a handle.
    pub heading: Vec<String>,
    pub row: Row<'static>,
}

#[derive(Debug, Default)]
pub(crate) struct Reply {
    pub messages: Vec<(u16, String)>,
    /// Only those that are whole.
    pub blocks: Vec<Block>,
    /// The first line that fits nowhere.
    pub stray: Option<String>,
}

impl Block {
    pub(crate) fn word(&self, at: usize) -> &str {
        self.heading.get(at).map_or("", String::as_str)
    }

    pub(crate) fn is(&self, format: &str) -> bool {
        self.word(0).eq_ignore_ascii_case(format)
    }

    /// In either of its forms. One with no address names only a handle, and cannot be followed.
    pub(crate) fn referral(&self) -> Option<Referral> {
        if !self.is("SERVER-TO-ASK") && !self.is("SERVERS-TO-ASK") {
            return None;
        }
        let first_of = |names: &[&str]| {
            names.iter().map(|name| self.row.get(name).trim()).find(|value| !value.is_empty())
        };
        let port = first_of(&["Host-Port", "Port-Number"]).unwrap_or("63");
        let by_host = first_of(&["Host-Name"]).map(|host| {
            if host.contains(':') {
                format!("whois://[{host}]:{port}")
            } else {
                format!("whois://{host}:{port}")
            }
        });
        let by_url = first_of(&["URL"]).map(|url| match url.split_once("://") {
            Some((scheme, rest)) if scheme.to_ascii_lowercase().starts_with("whois") => {
                format!("{}://{}", scheme.replace("++", ""), rest.split('/').next().unwrap_or(""))
            }
            _ => url.to_owned(),
        });
        let service =
            by_url.or(by_host).unwrap_or_else(|| self.row.get("Server-Handle").to_owned());
        Some(Referral { service, ..Referral::default() })
    }
}

/// Joined as bytes, since a line may be wrapped inside a character.
fn unwrapped(reply: &[u8]) -> Vec<Cow<'_, [u8]>> {
    let mut all: Vec<Cow<'_, [u8]>> = Vec::new();
    for line in lines(reply).filter(|line| !line.is_empty()) {
        match (line.strip_prefix(b"+"), all.last_mut()) {
            (Some(rest), Some(last)) => last.to_mut().extend_from_slice(rest),
            _ => all.push(line.into()),
        }
    }
    all
}

impl Reply {
    pub(crate) fn parse(bytes: &[u8], charset: Charset) -> Self {
        let (mut reply, mut open, mut announced, mut goes_on) =
            (Self::default(), None::<Block>, None::<&Encoding>, false);
        for line in unwrapped(bytes) {
            let decode = |bytes| {
                announced.map_or_else(
                    || charset.decode(bytes),
                    |own| own.decode_without_bom_handling(bytes).0,
                )
            };
            if let Some((code, is_last, text)) = system_message(&line) {
                match reply.messages.last_mut().filter(|_| goes_on) {
                    Some((_, earlier)) => earlier.extend([" ", &decode(text)]),
                    None => reply.messages.push((code, decode(text).into_owned())),
                }
                announced = Encoding::for_label(text).filter(|_| code == 600).or(announced);
                goes_on = !is_last;
                continue;
            }
            let line = decode(&line);
            let fits = match (line.strip_prefix('#'), &mut open) {
                (Some(rest), _) => reply.note_heading(rest, &mut open),
                (_, Some(block)) if line.starts_with('-') => block.row.continue_last(&line[1..]),
                (_, Some(block)) => {
                    let (name, value) = line
                        .split_once(':')
                        .filter(|_| !block.is("ABRIDGED"))
                        .unwrap_or(("excerpt", &line));
                    block.row.push(name.trim().to_owned(), value.trim_start().to_owned());
                    true
                }
                (_, None) => line.trim().is_empty(),
            };
            reply.stray = reply.stray.or_else(|| (!fits).then(|| line.into_owned()));
        }
        let unended = open.filter(|_| reply.has(226)).map(|block| block.heading.join(" "));
        reply.stray = reply.stray.or(unended);
        reply
    }

    fn note_heading(&mut self, heading: &str, open: &mut Option<Block>) -> bool {
        let block = Block {
            heading: heading.split_whitespace().map(str::to_owned).collect(),
            row: Row::default(),
        };
        match block {
            _ if block.is("END") => self.blocks.extend(open.take()),
            _ if block.is("HANDLE") => self.blocks.push(block),
            _ => return open.replace(block).is_none(),
        }
        true
    }

    pub(crate) fn has(&self, code: u16) -> bool {
        self.messages.iter().any(|(own, _)| *own == code)
    }
}
