//! Reading replies: coded lines, and blocks that end at a lone `.` (RFC 2259 §4).

use std::borrow::Cow;

use jiff::Timestamp;

use crate::wire::{Charset, Frame, Framer, Row, lines, through_last_line};

/// The code, whether the reply continues on the next line, and the text.
fn coded(line: &[u8]) -> Option<(u16, bool, &[u8])> {
    let (digits, rest) = line.split_at_checked(3)?;
    let code = std::str::from_utf8(digits).ok()?.parse().ok().filter(|code| *code >= 100)?;
    match rest.split_first() {
        None => Some((code, false, rest)),
        Some((mark @ (b' ' | b'-'), text)) => Some((code, *mark == b'-', text)),
        Some(_) => None,
    }
}

fn is_block_end(line: &[u8]) -> bool {
    line.trim_ascii_end() == b"."
}

/// The length of the start of a reply in which every tuple is known to be whole.
pub(crate) fn whole_tuples(reply: &[u8]) -> usize {
    through_last_line(reply, ends_tuple)
}

fn ends_tuple(line: &[u8]) -> bool {
    is_block_end(line) || line.trim_ascii().is_empty()
}

#[derive(Default)]
pub(crate) struct ReplyFramer {
    in_query: bool,
    in_block: bool,
}

impl Framer for ReplyFramer {
    fn frame(&mut self, line: &[u8]) -> Frame {
        if self.in_block {
            self.in_block = !is_block_end(line);
            return Frame::More;
        }
        match coded(line) {
            None if line.trim_ascii().is_empty() => return Frame::More,
            None => return Frame::Garbled,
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

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Status<'a> {
    pub code: u16,
    pub text: Cow<'a, str>,
}

/// One or more replies, or as much of them as arrived.
#[derive(Debug, Default)]
pub(crate) struct Reply<'a> {
    pub statuses: Vec<Status<'a>>,
    /// Only tuples known to be whole.
    pub tuples: Vec<Row<'a>>,
    /// The first line in a block that is not part of a tuple.
    pub stray: Option<Cow<'a, str>>,
    ends_in_block: bool,
}

impl<'a> Reply<'a> {
    pub(crate) fn parse(bytes: &'a [u8], charset: Charset) -> Self {
        Self::default().followed_by(bytes, charset)
    }

    /// What the reading of the next part needs.
    pub(crate) fn without_tuples(self) -> Reply<'static> {
        let owned = |text: Cow<'_, str>| Cow::Owned(text.into_owned());
        let statuses = self.statuses.into_iter().filter(|status| status.code != 351);
        Reply {
            statuses: statuses
                .map(|Status { code, text }| Status { code, text: owned(text) })
                .collect(),
            tuples: Vec::new(),
            stray: self.stray.map(owned),
            ends_in_block: self.ends_in_block,
        }
    }

    /// Reads one more part. All but the last end where [`whole_tuples`] says.
    pub(crate) fn followed_by(self, bytes: &'a [u8], charset: Charset) -> Self {
        let (mut reply, decode) = (self, charset.decoder(bytes));
        let mut open_tuple: Option<Row<'a>> = reply.ends_in_block.then(Row::default);
        let mut tuple_is_sound = true;
        for line in lines(bytes) {
            let Some(tuple) = &mut open_tuple else {
                if let Some((code, continues, text)) = coded(line) {
                    reply.statuses.push(Status { code, text: decode(text.trim_ascii()) });
                    open_tuple = (code == 351 && !continues).then(Row::default);
                }
                continue;
            };
            if ends_tuple(line) {
                let tuple = std::mem::take(tuple);
                if std::mem::replace(&mut tuple_is_sound, true) && !tuple.is_empty() {
                    reply.tuples.push(tuple);
                }
                if is_block_end(line) {
                    open_tuple = None;
                }
            } else if !add_line(tuple, line, decode) {
                tuple_is_sound = false;
                reply.stray.get_or_insert_with(|| decode(line));
            }
        }
        Self { ends_in_block: open_tuple.is_some(), ..reply }
    }

    /// The t-bound in any line of the last reply, if it has one with a zone.
    pub(crate) fn current_through(&self) -> Option<Timestamp> {
        let code = self.statuses.last()?.code;
        self.statuses.iter().rev().take_while(|own| own.code == code).find_map(|status| {
            let words: Vec<&str> = status.text.split_whitespace().collect();
            let at = words.iter().position(|word| word.eq_ignore_ascii_case("through"))?;
            super::parse_time(words.get(at + 1..at + 4)?, None)
        })
    }

    /// The names in a 211 or 212 list, without the heading and the t-bound.
    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        let listed = self.statuses.iter().filter(|status| matches!(status.code, 211 | 212));
        listed.map(|status| &*status.text).filter(|text| !text.is_empty() && !text.contains(' '))
    }
}

fn add_line<'a>(
    tuple: &mut Row<'a>,
    line: &'a [u8],
    decode: impl Fn(&'a [u8]) -> Cow<'a, str>,
) -> bool {
    let Some(colon) = memchr::memchr(b':', line) else { return false };
    let (name, value) = (line[..colon].trim_ascii(), &line[colon + 1..]);
    let value = decode(value.strip_prefix(b" ").unwrap_or(value));
    if name.is_empty() {
        return tuple.continue_last(&value);
    }
    // A name has no blanks: this is a status line in a block that was never ended.
    let is_name = !name.contains(&b' ');
    if is_name {
        tuple.push(decode(name), value);
    }
    is_name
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
        assert_eq!(reply.statuses.iter().map(|s| s.code).collect::<Vec<_>>(), [350, 351, 653, 250]);
        let mut framer = ReplyFramer::default();
        let ends = lines(REPLY).position(|line| framer.frame(line) != Frame::More);
        assert_eq!(ends, Some(lines(REPLY).count() - 1));
    }

    #[test]
    fn a_reply_read_in_two_parts_is_the_same_wherever_the_first_read_ends() {
        let whole = Reply::parse(REPLY, Charset::Auto);
        for length in 0..REPLY.len() {
            let (first, second) = REPLY.split_at(whole_tuples(&REPLY[..length]));
            let first = Reply::parse(first, Charset::Auto);
            let tuples = first.tuples.clone();
            let second = first.without_tuples().followed_by(second, Charset::Auto);
            assert!(second.stray.is_none() && second.statuses.ends_with(&whole.statuses[2..]));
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
    fn a_reply_cut_anywhere_yields_no_half_tuple() {
        let whole = Reply::parse(REPLY, Charset::Auto);
        for length in 0..REPLY.len() {
            assert!(
                whole.tuples.starts_with(&Reply::parse(&REPLY[..length], Charset::Auto).tuples)
            );
        }
    }
}
