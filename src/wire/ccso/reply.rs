//! Reading replies: `code:[index:][field:]text` (RFC 2378 §2.2).

use std::borrow::Cow;

use crate::wire::{Charset, Frame, Framer, Row, lines};

/// Splits off a leading number and its colon.
pub(super) fn numbered(line: &[u8]) -> Option<(i32, &[u8])> {
    let (number, rest) = split_at_colon(line)?;
    let (sign, digits) = match number.trim_ascii() {
        [b'-', digits @ ..] => (-1, digits),
        digits => (1, digits),
    };
    let add = |number: i32, digit: &u8| {
        number
            .checked_mul(10)?
            .checked_add(digit.is_ascii_digit().then(|| i32::from(digit - b'0'))?)
    };
    Some((sign * digits.iter().try_fold(0, add).filter(|_| !digits.is_empty())?, rest))
}

pub(super) fn split_at_colon(line: &[u8]) -> Option<(&[u8], &[u8])> {
    line.iter().position(|byte| *byte == b':').map(|at| (&line[..at], &line[at + 1..]))
}

/// Each line's code, and all that follows its colon.
pub(crate) fn coded_lines(reply: &[u8]) -> impl Iterator<Item = (i32, &[u8])> {
    lines(reply).filter_map(numbered)
}

/// A reply ends at the first code of 200 or more.
pub(crate) struct ReplyFramer;

impl Framer for ReplyFramer {
    fn frame(&mut self, line: &[u8]) -> Frame {
        match numbered(line) {
            Some((200..=699, _)) => Frame::End,
            Some((-699..=-100 | 100..=199, _)) => Frame::More,
            None if line.trim_ascii().is_empty() => Frame::More,
            _ => Frame::Garbled,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Status<'a> {
    /// Without its sign.
    pub code: u32,
    pub text: Cow<'a, str>,
}

/// The reply to a query, or as much of it as arrived.
#[derive(Debug, Default)]
pub(crate) struct Listing<'a> {
    /// The count in a 102 line.
    pub announced: Option<usize>,
    /// Only entries known to be whole.
    pub entries: Vec<Row<'a>>,
    /// Negated error lines, other than those that say a field is absent or hidden.
    pub complaints: Vec<Status<'a>>,
    /// The last line, unless the reply was cut short.
    pub end: Option<Status<'a>>,
}

impl<'a> Listing<'a> {
    pub(crate) fn parse(reply: &'a [u8], charset: Charset) -> Self {
        let mut listing = Self::default();
        let mut current_index = None;
        let mut continuable = false;
        for (code, rest) in coded_lines(reply) {
            // The reply to a command sent ahead of the query is not its end.
            listing.end = None;
            let status =
                || Status { code: code.unsigned_abs(), text: charset.decode(rest.trim_ascii()) };
            match (code, numbered(rest)) {
                (102 | -102, _) => listing.announced = first_number(rest),
                (-199..=199, _) => {}
                (200.., _) => listing.end = Some(status()),
                (-200 | -503 | -508 | -522, Some((index, rest))) => {
                    if current_index.replace(index) != Some(index) {
                        listing.entries.push(Row::default());
                        continuable = false;
                    }
                    let (Some(entry), Some((field, value)), -200) =
                        (listing.entries.last_mut(), split_at_colon(rest), code)
                    else {
                        continuable = false;
                        listing.complaints.extend((code == -200).then(status));
                        continue;
                    };
                    let value = charset.decode(value.strip_prefix(b" ").unwrap_or(value));
                    match field.trim_ascii() {
                        b"" if continuable => _ = entry.continue_last(&value),
                        b"" => listing.complaints.push(status()),
                        field => {
                            entry.push(charset.decode(field), value);
                            continuable = true;
                        }
                    }
                }
                (-399..=-200, None) => {}
                _ => listing.complaints.push(status()),
            }
        }
        if listing.end.as_ref().is_none_or(|end| end.code >= 300) {
            listing.entries.pop();
        }
        listing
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
    fn hidden_and_absent_fields_are_neither_values_nor_complaints() {
        let listing = Listing::parse(REPLY, Charset::Auto);
        assert_eq!(listing.announced, Some(2));
        assert_eq!(listing.complaints, []);
        assert_eq!(
            listing.entries[0].iter().collect::<Vec<_>>(),
            [("other", "said: é\n.\n200:Ok.")]
        );
        assert_eq!(listing.entries[1].iter().collect::<Vec<_>>(), [("alias", "b")]);
    }

    #[test]
    fn a_reply_cut_anywhere_yields_no_half_entry() {
        let whole = Listing::parse(REPLY, Charset::Auto);
        for length in 0..REPLY.len() {
            let cut = Listing::parse(&REPLY[..length], Charset::Auto);
            assert!(cut.end.is_none() && whole.entries.starts_with(&cut.entries), "{length}");
        }
    }
}
