//! Frames and parses replies, which consist of system messages (`% 200 ...`) and blocks (from
//! `# FULL ...` to `# END`).
//!
//! A reply that is cut short never yields a partial block.

use std::borrow::Cow;

use encoding_rs::Encoding;

use crate::ir::Referral;
use crate::wire::{Charset, Frame, Framer, Row, lines};

/// Returns the code of a system message, whether this is its last line, and its text.
fn parse_system_message(line: &[u8]) -> Option<(u16, bool, &[u8])> {
    let (digits, rest) = line.strip_prefix(b"%")?.trim_ascii_start().split_at_checked(3)?;
    let code = str::from_utf8(digits).ok()?.parse().ok()?;
    let is_last = !rest.starts_with(b"-");
    Some((code, is_last, rest.get(1..).unwrap_or_default()))
}

/// Finds the end of a reply from its system messages.
#[derive(Default)]
pub(crate) struct ReplyFramer {
    /// The server has accepted the command with a 200, so only a 226 or a 203 ends the reply.
    accepted: bool,
}

impl Framer for ReplyFramer {
    fn frame(&mut self, line: &[u8]) -> Frame {
        let frame = match parse_system_message(line) {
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
            None if line.first().is_some_and(u8::is_ascii_digit) => Frame::Invalid,
            _ => Frame::More,
        };
        if frame != Frame::More {
            self.accepted = false;
        }
        frame
    }
}

/// One record or referral in a reply, from its start line to its `# END`.
#[derive(Debug, Default)]
pub(crate) struct Block {
    /// These are the words of the start line, such as `FULL`, a template, a server handle and a
    /// handle.
    pub heading: Vec<String>,
    pub row: Row<'static>,
}

/// A reply, or as much of it as arrived.
#[derive(Debug, Default)]
pub(crate) struct Reply {
    /// Each system message has its code and its text, with the lines of a long one joined.
    pub system_messages: Vec<(u16, String)>,
    /// Only complete blocks are included.
    pub blocks: Vec<Block>,
    /// This is the first line that is not allowed where it appears.
    pub unexpected_line: Option<String>,
}

impl Block {
    /// Returns a word of the start line, or an empty string if there are too few.
    pub(crate) fn heading_word(&self, index: usize) -> &str {
        self.heading.get(index).map_or("", String::as_str)
    }

    /// Returns whether the start line begins with this word, such as `FULL` or `HANDLE`.
    pub(crate) fn has_format(&self, format: &str) -> bool {
        self.heading_word(0).eq_ignore_ascii_case(format)
    }

    /// Returns whether this is the block in which ROADS counts the hits. It is not a record.
    pub(crate) fn is_hit_count(&self) -> bool {
        self.heading_word(1) == "COUNT" && self.heading_word(3) == "HITS"
    }

    /// Returns the referral that this block holds, in either of its two forms. A referral with no
    /// address names only a server handle, and cannot be followed.
    pub(crate) fn referral(&self) -> Option<Referral> {
        if !self.has_format("SERVER-TO-ASK") && !self.has_format("SERVERS-TO-ASK") {
            return None;
        }
        let first_of = |names: &[&str]| {
            names.iter().map(|name| self.row.get(name).trim()).find(|value| !value.is_empty())
        };
        let service = if let Some(url) = first_of(&["URL"]) {
            service_from_url(url)
        } else if let Some(host) = first_of(&["Host-Name"]) {
            let port = first_of(&["Host-Port", "Port-Number"]).unwrap_or("63");
            if host.contains(':') {
                format!("whois://[{host}]:{port}")
            } else {
                format!("whois://{host}:{port}")
            }
        } else {
            self.row.get("Server-Handle").to_owned()
        };
        Some(Referral { service, ..Referral::default() })
    }

    /// Adds a line that has an attribute, an excerpt, or another line of the previous value.
    /// Returns false if it continues a value and there is none.
    fn add_line(&mut self, line: &str) -> bool {
        if let Some(continuation) = line.strip_prefix('-') {
            return self.row.append_line(continuation);
        }
        let (name, value) = match line.split_once(':') {
            Some(attribute) if !self.has_format("ABRIDGED") => attribute,
            _ => ("excerpt", line),
        };
        self.row.push(name.trim().to_owned(), value.trim_start().to_owned());
        true
    }
}

/// Removes the `++` and the path from a WHOIS++ URL. Any other URL is returned as it is.
fn service_from_url(url: &str) -> String {
    match url.split_once("://") {
        Some((scheme, rest)) if scheme.to_ascii_lowercase().starts_with("whois") => {
            format!("{}://{}", scheme.replace("++", ""), rest.split('/').next().unwrap_or(""))
        }
        _ => url.to_owned(),
    }
}

/// Joins each line that starts with `+` to the one before it. They are joined as bytes, because a
/// line may be wrapped in the middle of a character.
fn unwrap_lines(reply: &[u8]) -> Vec<Cow<'_, [u8]>> {
    let mut joined: Vec<Cow<'_, [u8]>> = Vec::new();
    for line in lines(reply).filter(|line| !line.is_empty()) {
        match (line.strip_prefix(b"+"), joined.last_mut()) {
            (Some(rest), Some(last)) => last.to_mut().extend_from_slice(rest),
            _ => joined.push(line.into()),
        }
    }
    joined
}

impl Reply {
    pub(crate) fn parse(bytes: &[u8], charset: Charset) -> Self {
        let mut reply = Self::default();
        let mut open_block: Option<Block> = None;
        // A 600 message announces the character set of the lines that follow it.
        let mut announced_encoding: Option<&Encoding> = None;
        let mut message_continues = false;
        for line in unwrap_lines(bytes) {
            let decode = |bytes| match announced_encoding {
                Some(encoding) => encoding.decode_without_bom_handling(bytes).0,
                None => charset.decode(bytes),
            };
            if let Some((code, is_last, text)) = parse_system_message(&line) {
                match reply.system_messages.last_mut() {
                    Some((_, message)) if message_continues => message.extend([" ", &decode(text)]),
                    _ => reply.system_messages.push((code, decode(text).into_owned())),
                }
                if code == 600
                    && let Some(encoding) = Encoding::for_label(text)
                {
                    announced_encoding = Some(encoding);
                }
                message_continues = !is_last;
                continue;
            }
            let line = decode(&line);
            let is_expected = if let Some(heading) = line.strip_prefix('#') {
                reply.add_heading(heading, &mut open_block)
            } else if let Some(block) = &mut open_block {
                block.add_line(&line)
            } else {
                line.trim().is_empty()
            };
            if !is_expected && reply.unexpected_line.is_none() {
                reply.unexpected_line = Some(line.into_owned());
            }
        }
        // A block with no end is an error only if the server said that the reply was complete.
        if let Some(block) = open_block
            && reply.has_code(226)
            && reply.unexpected_line.is_none()
        {
            reply.unexpected_line = Some(block.heading.join(" "));
        }
        reply
    }

    /// Handles a `#` line, which starts or ends a block. Returns false if it starts one while
    /// another is still open.
    fn add_heading(&mut self, heading: &str, open_block: &mut Option<Block>) -> bool {
        let block = Block {
            heading: heading.split_whitespace().map(str::to_owned).collect(),
            row: Row::default(),
        };
        if block.has_format("END") {
            if let Some(finished) = open_block.take() {
                self.blocks.push(finished);
            }
            true
        } else if block.has_format("HANDLE") {
            // A handle is a single line, with no `# END`.
            self.blocks.push(block);
            true
        } else {
            open_block.replace(block).is_none()
        }
    }

    /// Returns whether the reply has a system message with this code.
    pub(crate) fn has_code(&self, code: u16) -> bool {
        self.system_messages.iter().any(|(message_code, _)| *message_code == code)
    }
}
