//! Parses replies, whose lines have the form `code:[index:][field:]text` (RFC 2378
//! §2.2).
//!
//! A reply can be parsed in chunks, and one that is cut short never yields a partial entry.

use std::borrow::Cow;

use crate::wire::{Charset, Row, len_through_last_line, lines};

/// Splits off a leading number and its colon.
#[inline]
pub(super) fn split_number(line: &[u8]) -> Option<(i32, &[u8])> {
    // Nearly every line of a reply takes this fast path.
    if let Some(rest) = line.strip_prefix(b"-200:") {
        return Some((-200, rest));
    }
    let (sign, mut rest) = match line.trim_ascii_start() {
        [b'-', rest @ ..] => (-1, rest),
        rest => (1, rest),
    };
    if !rest.first()?.is_ascii_digit() {
        return None;
    }
    let mut number = 0i32;
    while let [digit @ b'0'..=b'9', tail @ ..] = rest {
        number = number.checked_mul(10)?.checked_add(i32::from(digit - b'0'))?;
        rest = tail;
    }
    Some((sign * number, rest.trim_ascii_start().strip_prefix(b":")?))
}

pub(super) fn split_at_colon(line: &[u8]) -> Option<(&[u8], &[u8])> {
    let colon = line.iter().position(|byte| *byte == b':')?;
    Some((&line[..colon], &line[colon + 1..]))
}

/// Returns each line's code and everything after the code's colon. Lines with no code are skipped.
pub(crate) fn coded_lines(reply: &[u8]) -> impl Iterator<Item = (i32, &[u8])> {
    lines(reply).filter_map(split_number)
}

/// Returns the index of the entry that a line belongs to and the text after it, or `None` if the
/// line is not about an entry.
fn split_entry_index(code: i32, rest: &[u8]) -> Option<(i32, &[u8])> {
    match code {
        -200 | -503 | -508 | -522 => split_number(rest),
        _ => None,
    }
}

/// This is a line of the form `code:index:name:text`, as entries, `fields` and `siteinfo` have.
pub(crate) struct IndexedLine<'a> {
    pub code: i32,
    pub index: i32,
    /// The name has no padding. It is empty on a line that continues a value.
    pub name: &'a [u8],
}

impl<'a> IndexedLine<'a> {
    pub(crate) fn parse(line: &'a [u8]) -> Option<Self> {
        let (code, rest) = split_number(line)?;
        // qi refuses an encrypted field with 506 where it would show it after a login.
        let (index, rest) =
            if code == -506 { split_number(rest)? } else { split_entry_index(code, rest)? };
        let name = split_at_colon(rest).map_or(&[][..], |(name, _)| name.trim_ascii());
        Some(Self { code, index, name })
    }
}

/// Returns the length of the longest prefix of a reply in which every entry is known to be
/// complete.
pub(crate) fn complete_entries_len(reply: &[u8]) -> usize {
    let mut last_index = None;
    len_through_last_line(reply, |line| {
        let entry = split_number(line).and_then(|(code, rest)| split_entry_index(code, rest));
        entry.is_some_and(|(index, _)| *last_index.get_or_insert(index) != index)
    })
}

/// Returns the code of a whole reply's last line.
pub(crate) fn last_code(reply: &[u8]) -> Option<u32> {
    let reply = reply.trim_ascii_end();
    let start = memchr::memrchr(b'\n', reply).map_or(0, |newline| newline + 1);
    split_number(&reply[start..])?.0.try_into().ok()
}

/// Splits the replies to several commands. The last may be unfinished.
pub(crate) fn split_replies(mut replies: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let mut length = 0;
        for line in replies.split_inclusive(|byte| *byte == b'\n') {
            length += line.len();
            if matches!(split_number(line), Some((200.., _))) {
                break;
            }
        }
        let (reply, rest) = replies.split_at(length);
        replies = rest;
        if reply.is_empty() { None } else { Some(reply) }
    })
}

/// The code and text of a line that is not part of an entry.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Status<'a> {
    /// The code is stored without its sign.
    pub code: u32,
    pub text: Cow<'a, str>,
}

/// The reply to a query, or as much of it as arrived.
#[derive(Debug, Default)]
pub(crate) struct Reply<'a> {
    /// This is the number of matches that a 102 line announced.
    pub announced_count: Option<usize>,
    /// Only entries that are known to be complete are included.
    pub entries: Vec<Row<'a>>,
    /// These are the error lines with a negative code, other than those that say that a field is
    /// absent or hidden.
    pub errors: Vec<Status<'a>>,
    /// This is the last line, unless the reply was cut short.
    pub final_status: Option<Status<'a>>,
    /// The previous chunks had this many entries.
    previous_entry_count: usize,
}

impl<'a> Reply<'a> {
    pub(crate) fn parse(reply: &'a [u8], charset: Charset) -> Self {
        Self::default().parse_chunk(reply, charset, true)
    }

    /// Returns the number of entries so far, including those of previous chunks.
    pub(crate) fn entry_count(&self) -> usize {
        self.previous_entry_count + self.entries.len()
    }

    /// Drops the entries and keeps only the state that is needed to parse the next chunk.
    pub(crate) fn without_entries(self) -> Reply<'static> {
        let owned = |Status { code, text }| Status { code, text: Cow::Owned(text.into_owned()) };
        Reply {
            announced_count: self.announced_count,
            previous_entry_count: self.entry_count(),
            errors: self.errors.into_iter().map(owned).collect(),
            ..Reply::default()
        }
    }

    /// Parses one more chunk of the reply. Every chunk but the last must end where
    /// [`complete_entries_len`] says.
    pub(crate) fn parse_chunk(mut self, chunk: &'a [u8], charset: Charset, is_last: bool) -> Self {
        let decode = charset.decoder(chunk);
        let mut current_index = None;
        // A line with no field name continues the previous line's value, if that line had one.
        let mut can_continue = false;
        for (code, rest) in coded_lines(chunk) {
            // The reply to a command that was sent ahead of the query does not end the query's.
            self.final_status = None;
            let status = || Status { code: code.unsigned_abs(), text: decode(rest.trim_ascii()) };
            match (code, split_entry_index(code, rest)) {
                (102 | -102, _) => self.announced_count = first_number(rest),
                (-199..=199, _) => {}
                (200.., _) => self.final_status = Some(status()),
                (_, Some((index, rest))) => {
                    if current_index != Some(index) {
                        current_index = Some(index);
                        self.entries.push(Row::default());
                        can_continue = false;
                    }
                    let Some(entry) = self.entries.last_mut() else { continue };
                    match (code, split_at_colon(rest.trim_ascii_start())) {
                        (-200, Some((field, value))) => {
                            let field = field.trim_ascii();
                            let value = decode(value.strip_prefix(b" ").unwrap_or(value));
                            if !field.is_empty() {
                                entry.push(decode(field), value);
                                can_continue = true;
                            } else if can_continue {
                                entry.append_line(&value);
                            } else {
                                self.errors.push(status());
                            }
                        }
                        (-200, None) => {
                            self.errors.push(status());
                            can_continue = false;
                        }
                        (-503, Some((field, _))) => {
                            entry.mark_hidden(decode(field.trim_ascii()));
                            can_continue = false;
                        }
                        _ => can_continue = false,
                    }
                }
                (-399..=-200, _) if split_number(rest).is_none() => {}
                _ => self.errors.push(status()),
            }
        }
        // Only a successful final status shows that the last entry is complete.
        if is_last && self.final_status.as_ref().is_none_or(|status| status.code >= 300) {
            self.entries.pop();
        }
        self
    }
}

fn first_number(text: &[u8]) -> Option<usize> {
    let digits = text.split(|byte| !byte.is_ascii_digit()).find(|run| !run.is_empty())?;
    std::str::from_utf8(digits).ok()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    const REPLY: &[u8] = b"102:There were 2 matches to your request.\n\
        -200:1:  other: said: \xe9\n-200:1:       : .\n-200:1:       : 200:Ok.\n\
        -503:1:     id: You may not view this field.\n\
        -508:2:  other: Not present in entry.\n-200:2:  alias: b\r\n200:Ok.\n";

    #[test]
    fn hidden_and_absent_fields_are_neither_values_nor_errors() {
        let reply = Reply::parse(REPLY, Charset::Auto);
        assert_eq!(reply.announced_count, Some(2));
        assert_eq!(reply.errors, []);
        assert_eq!(reply.entries[0].iter().collect::<Vec<_>>(), [("other", "said: é\n.\n200:Ok.")]);
        assert_eq!(reply.entries[1].iter().collect::<Vec<_>>(), [("alias", "b")]);
    }

    #[test]
    fn a_reply_read_in_two_chunks_is_the_same_wherever_the_first_read_ends() {
        let whole = Reply::parse(REPLY, Charset::Auto);
        let cuts: Vec<usize> =
            (0..REPLY.len()).map(|length| complete_entries_len(&REPLY[..length])).collect();
        assert!(cuts.iter().any(|cut| *cut > 0));
        for (first, second) in cuts.into_iter().map(|cut| REPLY.split_at(cut)) {
            let first = Reply::default().parse_chunk(first, Charset::Auto, false);
            let entries = first.entries.clone();
            let second = first.without_entries().parse_chunk(second, Charset::Auto, true);
            assert_eq!(
                (second.entry_count(), second.announced_count, &second.final_status),
                (2, Some(2), &whole.final_status)
            );
            assert_eq!([entries, second.entries].concat(), whole.entries);
        }
    }

    #[test]
    fn a_reply_cut_anywhere_yields_no_half_entry() {
        let whole = Reply::parse(REPLY, Charset::Auto);
        for length in 0..REPLY.len() {
            let cut = Reply::parse(&REPLY[..length], Charset::Auto);
            assert!(
                cut.final_status.is_none() && whole.entries.starts_with(&cut.entries),
                "{length}"
            );
        }
    }
}
