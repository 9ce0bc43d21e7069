//! Reading replies: `code:[index:][field:]text` (RFC 2378 §2.2).

use std::borrow::Cow;

use crate::wire::{Charset, Frame, Framer, Row, lines, through_last_line};

/// Splits off a leading number and its colon.
#[inline]
pub(super) fn numbered(line: &[u8]) -> Option<(i32, &[u8])> {
    // Nearly every line of a reply.
    if let Some(rest) = line.strip_prefix(b"-200:") {
        return Some((-200, rest));
    }
    let (sign, mut rest) = match line.trim_ascii_start() {
        [b'-', rest @ ..] => (-1, rest),
        rest => (1, rest),
    };
    rest.first().filter(|byte| byte.is_ascii_digit())?;
    let mut number = 0i32;
    while let [digit @ b'0'..=b'9', tail @ ..] = rest {
        number = number.checked_mul(10)?.checked_add(i32::from(digit - b'0'))?;
        rest = tail;
    }
    Some((sign * number, rest.trim_ascii_start().strip_prefix(b":")?))
}

pub(super) fn split_at_colon(line: &[u8]) -> Option<(&[u8], &[u8])> {
    line.iter().position(|byte| *byte == b':').map(|at| (&line[..at], &line[at + 1..]))
}

/// Each line's code, and all that follows its colon.
pub(crate) fn coded_lines(reply: &[u8]) -> impl Iterator<Item = (i32, &[u8])> {
    lines(reply).filter_map(numbered)
}

/// The number of the entry that a line belongs to, and what follows it.
fn of_entry(code: i32, rest: &[u8]) -> Option<(i32, &[u8])> {
    matches!(code, -200 | -503 | -508 | -522).then(|| numbered(rest))?
}

/// The length of the start of a reply in which every entry is known to be whole.
pub(crate) fn whole_entries(reply: &[u8]) -> usize {
    let mut last = None;
    through_last_line(reply, |line| {
        let entry = numbered(line).and_then(|(code, rest)| of_entry(code, rest));
        entry.is_some_and(|(index, _)| *last.get_or_insert(index) != index)
    })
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
    /// How many entries the parts before this one had.
    earlier_entries: usize,
}

impl<'a> Listing<'a> {
    pub(crate) fn parse(reply: &'a [u8], charset: Charset) -> Self {
        Self::default().followed_by(reply, charset, true)
    }

    /// With the entries of earlier parts.
    pub(crate) fn count(&self) -> usize {
        self.earlier_entries + self.entries.len()
    }

    /// What the reading of the next part needs.
    pub(crate) fn without_entries(self) -> Listing<'static> {
        let owned = |Status { code, text }| Status { code, text: Cow::Owned(text.into_owned()) };
        Listing {
            announced: self.announced,
            earlier_entries: self.count(),
            complaints: self.complaints.into_iter().map(owned).collect(),
            ..Listing::default()
        }
    }

    /// Reads one more part. All but the last end where [`whole_entries`] says.
    pub(crate) fn followed_by(self, reply: &'a [u8], charset: Charset, is_last: bool) -> Self {
        let (mut listing, decode) = (self, charset.decoder(reply));
        let mut current_index = None;
        let mut continuable = false;
        for (code, rest) in coded_lines(reply) {
            // The reply to a command sent ahead of the query is not its end.
            listing.end = None;
            let status = || Status { code: code.unsigned_abs(), text: decode(rest.trim_ascii()) };
            match (code, of_entry(code, rest)) {
                (102 | -102, _) => listing.announced = first_number(rest),
                (-199..=199, _) => {}
                (200.., _) => listing.end = Some(status()),
                (_, Some((index, rest))) => {
                    if current_index.replace(index) != Some(index) {
                        listing.entries.push(Row::default());
                        continuable = false;
                    }
                    let (Some(entry), Some((field, value)), -200) =
                        (listing.entries.last_mut(), split_at_colon(rest.trim_ascii_start()), code)
                    else {
                        continuable = false;
                        if let (Some(entry), Some((field, _)), -503) =
                            (listing.entries.last_mut(), split_at_colon(rest), code)
                        {
                            entry.hide(decode(field.trim_ascii()));
                        }
                        listing.complaints.extend((code == -200).then(status));
                        continue;
                    };
                    let value = decode(value.strip_prefix(b" ").unwrap_or(value));
                    match field.trim_ascii() {
                        b"" if continuable => _ = entry.continue_last(&value),
                        b"" => listing.complaints.push(status()),
                        field => {
                            entry.push(decode(field), value);
                            continuable = true;
                        }
                    }
                }
                (-399..=-200, _) if numbered(rest).is_none() => {}
                _ => listing.complaints.push(status()),
            }
        }
        if is_last && listing.end.as_ref().is_none_or(|end| end.code >= 300) {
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
    fn a_reply_read_in_two_parts_is_the_same_wherever_the_first_read_ends() {
        let whole = Listing::parse(REPLY, Charset::Auto);
        let cuts: Vec<usize> = (0..REPLY.len()).map(|at| whole_entries(&REPLY[..at])).collect();
        assert!(cuts.iter().any(|cut| *cut > 0));
        for (first, second) in cuts.into_iter().map(|cut| REPLY.split_at(cut)) {
            let first = Listing::default().followed_by(first, Charset::Auto, false);
            let entries = first.entries.clone();
            let second = first.without_entries().followed_by(second, Charset::Auto, true);
            assert_eq!((second.count(), second.announced, &second.end), (2, Some(2), &whole.end));
            assert_eq!([entries, second.entries].concat(), whole.entries);
        }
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
