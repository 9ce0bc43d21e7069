//! Standard output and standard error, with control characters escaped.
//!
//! Commands print through these whatever may quote a server or a file.

use std::io::{self, Write};

use crate::wire::append_escaped;

/// A writer that escapes control characters. It passes on whole lines, because one write may end
/// inside a character or a CRLF.
pub(super) struct Escaping<W: Write> {
    inner: W,
    unfinished_line: Vec<u8>,
}

pub(super) fn stdout() -> Escaping<io::Stdout> {
    Escaping::new(io::stdout())
}

pub(super) fn stderr() -> Escaping<io::Stderr> {
    Escaping::new(io::stderr())
}

impl<W: Write> Escaping<W> {
    fn new(inner: W) -> Self {
        Self { inner, unfinished_line: Vec::new() }
    }

    fn pass_on(&mut self) -> io::Result<()> {
        let mut escaped = Vec::with_capacity(self.unfinished_line.len());
        append_escaped(&self.unfinished_line, &mut escaped);
        self.unfinished_line.clear();
        self.inner.write_all(&escaped)
    }
}

impl<W: Write> Write for Escaping<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let (lines, rest) = bytes.split_at(memchr::memrchr(b'\n', bytes).map_or(0, |end| end + 1));
        if !lines.is_empty() {
            self.unfinished_line.extend_from_slice(lines);
            self.pass_on()?;
        }
        self.unfinished_line.extend_from_slice(rest);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.pass_on()?;
        self.inner.flush()
    }
}

impl<W: Write> Drop for Escaping<W> {
    fn drop(&mut self) {
        _ = self.flush();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_output_is_the_same_however_the_writes_are_cut() {
        let text = "Û\u{9b}\r\n\x1b李\rend";
        for size in 1..text.len() {
            let mut out = Vec::new();
            let mut writer = Escaping::new(&mut out);
            for bytes in text.as_bytes().chunks(size) {
                writer.write_all(bytes).unwrap();
            }
            drop(writer);
            assert_eq!(out, "Û\\u009b\r\n\\u001b李\\u000dend".as_bytes());
        }
    }
}
