//! Writes replies.
//!
//! Lines end in a bare LF, as those of the original qi server do, because every client was built
//! against qi.

use std::io::Write;

use crate::ir::WriteReply;
use crate::ir::text::as_one_line;
use crate::wire::{Charset, append_escaped, escape_controls, value_lines};

/// The code of the line that carries a login challenge.
const LOGIN_CHALLENGE: i32 = 301;

/// Appends reply lines to a buffer, in the client's character set.
pub(crate) struct ReplyWriter<'a> {
    pub out: &'a mut Vec<u8>,
    pub charset: Charset,
}

impl ReplyWriter<'_> {
    /// Writes a status line, after making `text` one short line. A negative code means that the
    /// reply continues.
    pub(crate) fn status(&mut self, code: i32, text: &str) {
        self.line(code, &as_one_line(text));
    }

    /// Writes text that is known to be one line and must not be shortened.
    pub(crate) fn line(&mut self, code: i32, text: &str) {
        self.number(code);
        self.charset.encode(&escape_controls(text), self.out);
        self.out.push(b'\n');
    }

    /// Writes an upstream's lines in its own character set. A login challenge is not escaped,
    /// because the client computes its answer from those very bytes.
    pub(crate) fn upstream_reply(&mut self, reply: &WriteReply) {
        for (code, text) in &reply.0 {
            self.number(*code);
            if *code == LOGIN_CHALLENGE {
                self.out.extend_from_slice(text);
            } else {
                append_escaped(text, self.out);
            }
            self.out.push(b'\n');
        }
    }

    pub(crate) fn ok(&mut self) {
        self.out.extend_from_slice(b"200:Ok.\n");
    }

    /// Writes the 102 line that announces the number of matches.
    pub(crate) fn match_count(&mut self, count: usize) {
        _ = match count {
            1 => self.out.write_all(b"102:There was 1 match to your request.\n"),
            _ => writeln!(self.out, "102:There were {count} matches to your request."),
        };
    }

    /// Writes one field of an entry, with its name right-aligned to `width`. Further lines of the
    /// value have no name.
    pub(crate) fn field(&mut self, code: i32, index: usize, name: &str, width: usize, value: &str) {
        let mut name = name;
        for line in value_lines(value) {
            self.number(code);
            self.number(index);
            self.out.resize(self.out.len() + 1 + width.saturating_sub(name.len()), b' ');
            self.out.extend_from_slice(std::mem::take(&mut name).as_bytes());
            self.out.extend_from_slice(b": ");
            self.charset.encode(&escape_controls(line), self.out);
            self.out.push(b'\n');
        }
    }

    /// Writes a number and the colon after it.
    fn number(&mut self, number: impl itoa::Integer) {
        self.out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
        self.out.push(b':');
    }
}
