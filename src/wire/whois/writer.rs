//! Writes replies, in UTF-8 and in lines of at most 81 bytes (RFC 1835 §2.4.3).

use crate::ir::text::one_line;
use crate::ir::{Fault, FaultKind};
use crate::wire::escape_controls;

/// A line has at most this many bytes before its CRLF.
const MAX_LINE_LEN: usize = 79;

/// Builds a reply in a string.
#[derive(Default)]
pub(crate) struct ReplyWriter(pub String);

impl ReplyWriter {
    /// Writes a system message, wrapped at blanks. A word that is too long for a line, such as a
    /// location, stays whole so that it can be parsed back.
    pub(crate) fn system_message(&mut self, code: u16, text: &str) {
        let mut line = String::new();
        for word in one_line(text).split(' ') {
            if !line.is_empty() && line.len() + word.len() + 7 > MAX_LINE_LEN {
                self.0 += &format!("% {code}-{}\r\n", std::mem::take(&mut line));
            }
            if !line.is_empty() {
                line.push(' ');
            }
            line.push_str(word);
        }
        self.0 += &format!("% {code} {line}\r\n");
    }

    pub(crate) fn fault(&mut self, fault: &Fault) {
        let code = match fault.kind {
            FaultKind::Unavailable => 504,
            FaultKind::Busy | FaultKind::Error => 505,
            FaultKind::Unsupported => 502,
        };
        self.system_message(code, &fault.to_string());
    }

    /// Writes a line, wrapping what does not fit onto lines that start with `+`.
    pub(crate) fn line(&mut self, text: &str) {
        let text = escape_controls(text);
        let (first, mut rest) = text.split_at(text.floor_char_boundary(MAX_LINE_LEN));
        self.0.extend([first, "\r\n"]);
        while !rest.is_empty() {
            let (next, remainder) = rest.split_at(rest.floor_char_boundary(MAX_LINE_LEN - 1));
            self.0.extend(["+", next, "\r\n"]);
            rest = remainder;
        }
    }

    /// Writes a block from its start line to its `# END`. Further lines of a value start with `-`.
    pub(crate) fn block<N: AsRef<str>, V: AsRef<str>>(
        &mut self,
        heading: &str,
        attributes: impl IntoIterator<Item = (N, V)>,
    ) {
        self.line(&format!("# {heading}"));
        for (name, value) in attributes {
            for (number, line) in value.as_ref().split('\n').enumerate() {
                if number == 0 {
                    self.line(&format!(" {}: {line}", name.as_ref()));
                } else {
                    self.line(&format!("-{line}"));
                }
            }
        }
        self.line("# END");
    }
}
