//! Finds the end of each reply on a connection, and the replies that cannot be trusted.
//!
//! At its CPU limit, qi is interrupted wherever it is, writes `520` and `200:Bye!`, and exits. If
//! that happens just after a write, it first sends the same bytes again. The copy looks like the
//! reply to the next request, so a reply that could be a copy counts only once the server has sent
//! something else after it.

use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hasher};

use memchr::memmem;

use super::command::is_query;
use super::reply::split_number;
use crate::wire::{Frame, Framer, lines};

/// qi writes a longer reply in several pieces on some systems, and can repeat the last one alone.
const MIN_WRITE_BYTES: usize = 1024;
/// No system's pieces are longer than this, so no more of a reply is kept for comparison.
const MAX_WRITE_BYTES: usize = 8192;

/// Finds the end of a reply, which is the first line with a code of 200 or more.
#[derive(Default)]
pub(crate) struct ReplyFramer {
    /// This has a hash for each unanswered query, and `None` for each other command.
    unanswered: VecDeque<Option<u64>>,
    previous_query: Option<u64>,
    /// This is the end of the previous reply.
    previous: Vec<u8>,
    /// This is the end of what has arrived of the current reply.
    current: Vec<u8>,
}

impl ReplyFramer {
    fn record_line(&mut self, line: &[u8]) {
        if self.current.len() > 2 * MAX_WRITE_BYTES {
            self.current.drain(..self.current.len() - MAX_WRITE_BYTES);
        }
        self.current.extend_from_slice(&line[line.len().saturating_sub(MAX_WRITE_BYTES)..]);
        self.current.push(b'\n');
    }

    /// Reports whether the current reply is a piece of a long previous one.
    fn is_piece_of_previous(&self) -> bool {
        self.previous.len() > MIN_WRITE_BYTES
            && memmem::find(&self.previous, &self.current).is_some()
    }

    fn end_reply(&mut self, code: i32) -> Frame {
        let query = self.unanswered.pop_front().flatten();
        // A copy is the right reply to the same query. A further command would cancel a challenge.
        let is_harmless =
            (query.is_some() && query == self.previous_query && self.is_same_length())
                || (300..400).contains(&code);
        let frame = if self.previous.ends_with(&self.current) {
            if is_harmless { Frame::End } else { Frame::EndUnlessGoodbyeFollows }
        } else if self.is_piece_of_previous() {
            Frame::Goodbye
        } else {
            Frame::End
        };
        self.previous_query = query;
        std::mem::swap(&mut self.previous, &mut self.current);
        self.current.clear();
        frame
    }

    fn is_same_length(&self) -> bool {
        self.current.len() == self.previous.len()
    }
}

/// Reports whether a line is one of qi's last two, or the start of a final line that was cut short
/// by them. Inside an entry's line, the same text may be someone's data.
fn is_goodbye(line: &[u8]) -> bool {
    match split_number(line) {
        Some((-699..=-100, _)) => false,
        Some((520, _) | (200, b"Bye!")) => true,
        _ => line.ends_with(b"520: CPU time limit exceeded for this session."),
    }
}

impl Framer for ReplyFramer {
    fn record_sent(&mut self, requests: &[u8]) {
        for line in lines(requests) {
            let mut hash = None;
            if is_query(line) {
                let mut hasher = DefaultHasher::new();
                hasher.write(line);
                hash = Some(hasher.finish());
            }
            self.unanswered.push_back(hash);
        }
    }

    fn frame(&mut self, line: &[u8]) -> Frame {
        self.record_line(line);
        match split_number(line) {
            Some((-699..=-100, _)) => Frame::More,
            _ if is_goodbye(line) => Frame::Goodbye,
            // qi exits after it has said that the database is shut off.
            Some((555, _)) => Frame::EndAndClose,
            Some((code @ 200..=699, _)) => self.end_reply(code),
            Some((100..=199, _)) => Frame::More,
            None if line.trim_ascii().is_empty() => Frame::More,
            _ if self.is_piece_of_previous() => Frame::Goodbye,
            _ => Frame::Invalid,
        }
    }

    fn is_goodbye(&self, line: &[u8]) -> bool {
        is_goodbye(line)
    }

    fn ping(&self) -> &'static str {
        "status\r\n"
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FOUND: &str = "102:There was 1 match.\n-200:1: name: Vale\n200:Ok.\n";
    const LIMIT: &str = "520: CPU time limit exceeded for this session.\n";

    /// Returns the first frame that is not `More`.
    fn exchange(framer: &mut ReplyFramer, request: &str, reply: &str) -> Frame {
        framer.record_sent(format!("{request}\r\n").as_bytes());
        let mut frames = lines(reply.as_bytes()).map(|line| framer.frame(line.trim_ascii_end()));
        frames.find(|frame| *frame != Frame::More).unwrap_or(Frame::More)
    }

    #[test]
    fn only_a_reply_that_could_be_a_copy_needs_confirming() {
        let mut framer = ReplyFramer::default();
        for (request, reply, expected) in [
            ("query vale", FOUND, Frame::End),
            ("query vale", FOUND, Frame::End),
            ("query moss", FOUND, Frame::EndUnlessGoodbyeFollows),
            ("add name=x", "200:Ok.\n", Frame::EndUnlessGoodbyeFollows),
            ("add name=x", "200:Ok.\n", Frame::EndUnlessGoodbyeFollows),
            ("query wren", "501:No matches.\n", Frame::End),
            ("login a", "301:abc\n", Frame::End),
            ("login b", "301:abc\n", Frame::End),
        ] {
            assert_eq!(exchange(&mut framer, request, reply), expected, "{request}");
        }
    }

    #[test]
    fn no_piece_of_a_long_reply_is_taken_for_a_whole_one() {
        let entries: String =
            (1..60).map(|n| format!("-200:{n}: hours: 9:30 to 300: x\n")).collect();
        let long = format!("102:There were 59 matches.\n{entries}200:Ok.\n");
        for start in 1..long.len() - 1 {
            let mut framer = ReplyFramer::default();
            assert_eq!(exchange(&mut framer, "query vale", &long), Frame::End);
            let frame = exchange(&mut framer, "query vale", &format!("{}{LIMIT}", &long[start..]));
            assert!(matches!(frame, Frame::Goodbye | Frame::EndUnlessGoodbyeFollows), "{start}");
        }
    }

    #[test]
    fn a_reply_that_the_limit_cuts_anywhere_is_a_goodbye() {
        for end in 0..FOUND.len() {
            let reply = format!("{}{LIMIT}200:Bye!\n", &FOUND[..end]);
            let frame = exchange(&mut ReplyFramer::default(), "query vale", &reply);
            assert_eq!(frame, Frame::Goodbye, "{reply}");
        }
    }

    #[test]
    fn the_text_of_a_goodbye_may_be_someones_data() {
        let reply = format!("-200:1: other: {LIMIT}-200:1: : 200:Bye!\n200:Ok.\n");
        assert_eq!(exchange(&mut ReplyFramer::default(), "query vale", &reply), Frame::End);
    }
}
