//! Writing replies, in UTF-8 and in lines of at most 81 bytes (§2.4.3).

use crate::ir::text::one_line;
use crate::ir::{Fault, FaultKind};

const WIDTH: usize = 79;

#[derive(Default)]
pub(crate) struct Writer(pub String);

impl Writer {
    /// Broken at blanks. A longer word, such as a location, stays whole so that it can be read back.
    pub(crate) fn message(&mut self, code: u16, text: &str) {
        let mut line = String::new();
        for word in one_line(text).split(' ') {
            if !line.is_empty() && line.len() + word.len() + 7 > WIDTH {
                self.0 += &format!("% {code}-{}\r\n", std::mem::take(&mut line));
            }
            line.extend([if line.is_empty() { "" } else { " " }, word]);
        }
        self.0 += &format!("% {code} {line}\r\n");
    }

    pub(crate) fn fault(&mut self, fault: &Fault) {
        let code = match fault.kind {
            FaultKind::Unavailable => 504,
            FaultKind::Busy | FaultKind::Error => 505,
            FaultKind::Requirement => 502,
        };
        self.message(code, &fault.to_string());
    }

    pub(crate) fn line(&mut self, text: &str) {
        let (first, mut rest) = text.split_at(text.floor_char_boundary(WIDTH));
        self.0.extend([first, "\r\n"]);
        while !rest.is_empty() {
            let (next, further) = rest.split_at(rest.floor_char_boundary(WIDTH - 1));
            self.0.extend(["+", next, "\r\n"]);
            rest = further;
        }
    }

    pub(crate) fn block<N: AsRef<str>, V: AsRef<str>>(
        &mut self,
        heading: &str,
        attributes: impl IntoIterator<Item = (N, V)>,
    ) {
        self.line(&format!("# {heading}"));
        for (name, value) in attributes {
            for (number, line) in value.as_ref().split('\n').enumerate() {
                self.line(&if number == 0 {
                    format!(" {}: {line}", name.as_ref())
                } else {
                    format!("-{line}")
                });
            }
        }
        self.line("# END");
    }
}
