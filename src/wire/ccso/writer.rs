//! Writing replies. Lines end in a bare LF as qi's do, which is what every client was built on.

use std::io::Write;

use crate::ir::Verdict;
use crate::ir::text::as_one_line;
use crate::wire::{Charset, value_lines};

pub(crate) struct ReplyWriter<'a> {
    pub out: &'a mut Vec<u8>,
    pub charset: Charset,
}

impl ReplyWriter<'_> {
    /// A line with a negative code continues the reply.
    pub(crate) fn status(&mut self, code: i32, text: &str) {
        self.line(code, &as_one_line(text));
    }

    /// For text that is known to be one line, and must not be shortened.
    pub(crate) fn line(&mut self, code: i32, text: &str) {
        self.number(code);
        self.charset.encode(text, self.out);
        self.out.push(b'\n');
    }

    /// An upstream's own lines, byte for byte, since a challenge must arrive untouched.
    pub(crate) fn verdict(&mut self, verdict: &Verdict) {
        for (code, text) in &verdict.0 {
            self.number(*code);
            self.out.extend_from_slice(text);
            self.out.push(b'\n');
        }
    }

    pub(crate) fn ok(&mut self) {
        self.out.extend_from_slice(b"200:Ok.\n");
    }

    pub(crate) fn match_count(&mut self, count: usize) {
        _ = match count {
            1 => self.out.write_all(b"102:There was 1 match to your request.\n"),
            _ => writeln!(self.out, "102:There were {count} matches to your request."),
        };
    }

    /// One field of an entry, its name right-aligned to `width`. Further lines have no name.
    pub(crate) fn field(&mut self, code: i32, index: usize, name: &str, width: usize, value: &str) {
        let mut name = name;
        for line in value_lines(value) {
            self.number(code);
            self.number(index);
            self.out.resize(self.out.len() + 1 + width.saturating_sub(name.len()), b' ');
            self.out.extend_from_slice(std::mem::take(&mut name).as_bytes());
            self.out.extend_from_slice(b": ");
            self.charset.encode(line, self.out);
            self.out.push(b'\n');
        }
    }

    fn number(&mut self, number: impl itoa::Integer) {
        self.out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
        self.out.push(b':');
    }
}
