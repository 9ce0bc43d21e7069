//! Frames and parses replies, which consist of coded lines and of blocks that end at a lone `.`
//! (RFC 2259 §4).
//!
//! A reply can be parsed in chunks, and one that is cut short never yields a partial tuple.

use std::borrow::Cow;

use jiff::Timestamp;
use jiff::tz::TimeZone;

use crate::wire::{Charset, Frame, Framer, Row, len_through_last_line, lines};

/// Returns a line's code, whether the reply continues on the next line, and the line's text.
fn parse_status_line(line: &[u8]) -> Option<(u16, bool, &[u8])> {
    let (digits, rest) = line.split_at_checked(3)?;
    let code: u16 = std::str::from_utf8(digits).ok()?.parse().ok()?;
    if code < 100 {
        return None;
    }
    match rest.split_first() {
        None => Some((code, false, rest)),
        Some((mark @ (b' ' | b'-'), text)) => Some((code, *mark == b'-', text)),
        Some(_) => None,
    }
}

fn is_block_end(line: &[u8]) -> bool {
    line.trim_ascii_end() == b"."
}

/// Returns the length of the longest prefix of a reply in which every tuple is known to be
/// complete.
pub(crate) fn complete_tuples_len(reply: &[u8]) -> usize {
    len_through_last_line(reply, ends_tuple)
}

fn ends_tuple(line: &[u8]) -> bool {
    is_block_end(line) || line.trim_ascii().is_empty()
}

/// Finds the end of a reply, without mistaking a line inside a block for a status.
#[derive(Default)]
pub(crate) struct ReplyFramer {
    /// A 350 has accepted a query, and its final status has not arrived yet.
    in_query: bool,
    /// A 351 has opened a block, and its lone `.` has not arrived yet.
    in_block: bool,
}

impl Framer for ReplyFramer {
    fn frame(&mut self, line: &[u8]) -> Frame {
        if self.in_block {
            self.in_block = !is_block_end(line);
            return Frame::More;
        }
        match parse_status_line(line) {
            None if line.trim_ascii().is_empty() => return Frame::More,
            None => return Frame::Invalid,
            Some((350, ..)) => self.in_query = true,
            Some((351, false, _)) => self.in_block = true,
            Some((200..=299, false, _)) => {
                self.in_query = false;
                return Frame::End;
            }
            Some((502 | 553 | 555, false, _)) if !self.in_query => return Frame::End,
            // A 250 may or may not follow, and a refused block is read as commands.
            Some((400..=599, false, _)) => return Frame::EndAndClose,
            Some(_) => {}
        }
        Frame::More
    }
}

/// The code and text of one line outside a block.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Status<'a> {
    pub code: u16,
    pub text: Cow<'a, str>,
}

/// One or more replies, or as much of them as arrived.
#[derive(Debug, Default)]
pub(crate) struct Reply<'a> {
    pub statuses: Vec<Status<'a>>,
    /// Only tuples that are known to be complete are included.
    pub tuples: Vec<Row<'a>>,
    /// This is the first line in a block that is not part of a tuple.
    pub unexpected_line: Option<Cow<'a, str>>,
    /// The last chunk ended inside a block, so the next one starts inside it.
    ends_in_block: bool,
}

impl<'a> Reply<'a> {
    pub(crate) fn parse(bytes: &'a [u8], charset: Charset) -> Self {
        Self::default().parse_chunk(bytes, charset)
    }

    /// Drops the tuples and keeps only the state that is needed to parse the next chunk.
    pub(crate) fn without_tuples(self) -> Reply<'static> {
        let owned = |text: Cow<'_, str>| Cow::Owned(text.into_owned());
        let statuses = self.statuses.into_iter().filter(|status| status.code != 351);
        Reply {
            statuses: statuses
                .map(|Status { code, text }| Status { code, text: owned(text) })
                .collect(),
            tuples: Vec::new(),
            unexpected_line: self.unexpected_line.map(owned),
            ends_in_block: self.ends_in_block,
        }
    }

    /// Parses one more chunk of the reply. Every chunk but the last must end where
    /// [`complete_tuples_len`] says.
    pub(crate) fn parse_chunk(mut self, chunk: &'a [u8], charset: Charset) -> Self {
        let decode = charset.decoder(chunk);
        let mut in_block = self.ends_in_block;
        let mut tuple = Row::default();
        let mut tuple_is_valid = true;
        for line in lines(chunk) {
            if !in_block {
                if let Some((code, continues, text)) = parse_status_line(line) {
                    self.statuses.push(Status { code, text: decode(text.trim_ascii()) });
                    in_block = code == 351 && !continues;
                }
            } else if ends_tuple(line) {
                let finished = std::mem::take(&mut tuple);
                if tuple_is_valid && !finished.is_empty() {
                    self.tuples.push(finished);
                }
                tuple_is_valid = true;
                in_block = !is_block_end(line);
            } else if !add_line(&mut tuple, line, decode) {
                tuple_is_valid = false;
                self.unexpected_line.get_or_insert_with(|| decode(line));
            }
        }
        self.ends_in_block = in_block;
        self
    }

    /// Returns the t-bound in any line of the last reply, if there is one. A time in an unknown
    /// zone, or in none, is taken at its earliest, so that the data is never said to be newer.
    pub(crate) fn current_through(&self) -> Option<Timestamp> {
        let code = self.statuses.last()?.code;
        self.statuses.iter().rev().take_while(|status| status.code == code).find_map(|status| {
            let words: Vec<&str> = status.text.split_whitespace().collect();
            let index = words.iter().position(|word| word.eq_ignore_ascii_case("through"))?;
            let with_zone = words.get(index + 1..index + 4);
            if let Some(time) = with_zone.and_then(|words| super::parse_time(words, None)) {
                return Some(time);
            }
            let [date, time] = *words.get(index + 1..index + 3)? else { return None };
            let easternmost = TimeZone::fixed(jiff::tz::offset(14));
            super::parse_time(&[date, time.trim_end_matches('.')], Some(&easternmost))
        })
    }

    /// Returns the names in a 211 or 212 list, without the heading and the t-bound.
    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        let listed = self.statuses.iter().filter(|status| matches!(status.code, 211 | 212));
        listed.map(|status| &*status.text).filter(|text| !text.is_empty() && !text.contains(' '))
    }
}

/// Adds a `name: value` line or a continuation line to a tuple. Returns false if the line is
/// neither.
fn add_line<'a>(
    tuple: &mut Row<'a>,
    line: &'a [u8],
    decode: impl Fn(&'a [u8]) -> Cow<'a, str>,
) -> bool {
    let Some(colon) = memchr::memchr(b':', line) else { return false };
    let name = line[..colon].trim_ascii();
    let value = &line[colon + 1..];
    let value = decode(value.strip_prefix(b" ").unwrap_or(value));
    if name.is_empty() {
        return tuple.append_line(&value);
    }
    // A name has no blanks, so this is a status line in a block that was never ended.
    if name.contains(&b' ') {
        return false;
    }
    tuple.push(decode(name), value);
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    const REPLY: &[u8] = b"350 Send\r\n351 Partial\r\n\r\nA: 1\r\n : .\r\n :\r\n : 250 x\r\n\r\n\
        A: 2\r\nB: 3\r\n.\r\n653 Down with ccso://h:1 H\r\n250 Done\r\n";

    #[test]
    fn tuples_keep_lines_that_look_like_protocol() {
        let reply = Reply::parse(REPLY, Charset::Auto);
        assert_eq!(reply.tuples[0].get("a"), "1\n.\n\n250 x");
        assert_eq!(
            reply.statuses.iter().map(|status| status.code).collect::<Vec<_>>(),
            [350, 351, 653, 250]
        );
        let mut framer = ReplyFramer::default();
        let ends = lines(REPLY).position(|line| framer.frame(line) != Frame::More);
        assert_eq!(ends, Some(lines(REPLY).count() - 1));
    }

    #[test]
    fn a_reply_read_in_two_chunks_is_the_same_wherever_the_first_read_ends() {
        let whole = Reply::parse(REPLY, Charset::Auto);
        for length in 0..REPLY.len() {
            let (first, second) = REPLY.split_at(complete_tuples_len(&REPLY[..length]));
            let first = Reply::parse(first, Charset::Auto);
            let tuples = first.tuples.clone();
            let second = first.without_tuples().parse_chunk(second, Charset::Auto);
            assert!(
                second.unexpected_line.is_none() && second.statuses.ends_with(&whole.statuses[2..])
            );
            assert_eq!([tuples, second.tuples].concat(), whole.tuples);
        }
    }

    #[test]
    fn a_t_bound_is_found_in_any_line_and_any_case() {
        let reply = b"250-Current Through 11-Jun-1996 23:00 EDT. Bye\r\n250 Done\r\n";
        let time = Reply::parse(reply, Charset::Auto).current_through();
        assert_eq!(time, "1996-06-12T03:00:00Z".parse().ok());
    }

    #[test]
    fn a_t_bound_in_an_unknown_zone_is_taken_at_its_earliest() {
        for zone in [" CEST", ""] {
            let reply = format!("250 Done. Current through 11-Jun-1996 23:00{zone}.\r\n");
            let time = Reply::parse(reply.as_bytes(), Charset::Auto).current_through();
            assert_eq!(time, Some("1996-06-11T09:00:00Z".parse().unwrap()), "{zone}");
        }
    }

    #[test]
    fn a_reply_cut_anywhere_yields_no_half_tuple() {
        let whole = Reply::parse(REPLY, Charset::Auto);
        for length in 0..REPLY.len() {
            assert!(
                whole.tuples.starts_with(&Reply::parse(&REPLY[..length], Charset::Auto).tuples)
            );
        }
    }
}
