//! Parses and formats the draft's small values (§7): times, timeouts, keywords and lists of ids.

use std::fmt;
use std::ops::RangeInclusive;
use std::time::Duration;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;

/// Parses a time such as `D20010815T08341245Z`. Digits after the seconds are a fraction, and the
/// `Z` may be missing.
pub(crate) fn parse_time(text: &str) -> Option<Timestamp> {
    let text = text.strip_prefix(['D', 'd'])?.trim_end_matches(['Z', 'z']).to_ascii_uppercase();
    let (whole, fraction) = text.split_at_checked(15)?;
    let time = Offset::UTC.to_timestamp(DateTime::strptime("%Y%m%dT%H%M%S", whole).ok()?).ok()?;
    time.checked_add(parse_fraction(fraction.trim_start_matches('.'))?).ok()
}

/// Parses up to nine digits as a decimal fraction of a second.
fn parse_fraction(digits: &str) -> Option<Duration> {
    if digits.len() > 9 || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let nanoseconds = format!("{digits:0<9}").parse().ok()?;
    Some(Duration::from_nanos(nanoseconds))
}

/// Formats a time to a hundredth of a second.
pub(crate) fn format_time(time: Timestamp) -> String {
    format!("{}{:02}Z", time.strftime("D%Y%m%dT%H%M%S"), time.subsec_millisecond() / 10)
}

/// Parses `hh:mm:ss`, `days:hh:mm:ss` or `days:hh:mm:ss:fraction`.
///
/// Returns `Some(None)` for a negative timeout, which never expires.
pub(crate) fn parse_timeout(text: &str) -> Option<Option<Duration>> {
    if let Some(rest) = text.strip_prefix('-') {
        let is_valid = rest.split(':').all(|field| field.parse::<u32>().is_ok());
        return if is_valid { Some(None) } else { None };
    }
    let mut fields: Vec<&str> = text.split(':').collect();
    let fraction = if fields.len() == 5 { parse_fraction(fields.pop()?)? } else { Duration::ZERO };
    if !matches!(fields.len(), 3 | 4) {
        return None;
    }
    let mut seconds = 0;
    for (field, unit) in fields.iter().rev().zip([1, 60, 3600, 86_400]) {
        seconds += u64::from(field.parse::<u32>().ok()?) * unit;
    }
    Some(Some(Duration::from_secs(seconds) + fraction))
}

/// Formats a timeout as `days:hh:mm:ss`.
pub(crate) fn format_timeout(timeout: Duration) -> String {
    let seconds = timeout.as_secs();
    format!(
        "{:02}:{:02}:{:02}:{:02}",
        seconds / 86_400,
        seconds / 3600 % 24,
        seconds / 60 % 60,
        seconds % 60
    )
}

/// Parses a comma-separated list, with or without its parentheses. A backslash makes the next
/// character literal, and empty keywords are dropped.
pub(crate) fn parse_keywords(text: &str) -> Vec<String> {
    let text = text.trim().replace(char::is_control, " ");
    let list = text.strip_prefix('(').and_then(|inner| inner.strip_suffix(')')).unwrap_or(&text);
    let mut chars = list.chars();
    let mut keywords = Vec::new();
    let mut current = String::new();
    loop {
        match chars.next() {
            Some('\\') => {
                if let Some(escaped) = chars.next() {
                    current.push(escaped);
                }
            }
            Some(c) if c != ',' => current.push(c),
            comma_or_end => {
                let keyword = current.trim();
                if !keyword.is_empty() {
                    keywords.push(keyword.to_owned());
                }
                if comma_or_end.is_none() {
                    return keywords;
                }
                current.clear();
            }
        }
    }
}

/// Formats an escaped, comma-separated list on one line, without parentheses.
pub(crate) fn format_keywords<T: AsRef<str>>(keywords: &[T]) -> String {
    let mut list = String::new();
    for (index, keyword) in keywords.iter().enumerate() {
        if index > 0 {
            list.push(',');
        }
        for c in keyword.as_ref().chars() {
            if "\\,()>".contains(c) {
                list.push('\\');
            }
            list.push(if c.is_control() { ' ' } else { c });
        }
    }
    list
}

/// A set of message ids, written as `1809-1812,1845`, or as `*` for all of them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct IdRanges(Vec<RangeInclusive<u64>>);

impl IdRanges {
    /// Parses a list of ranges. An id may also be written as a whole Smuid, such as `host/1845`.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let mut ranges = Vec::new();
        for entry in text.split(',') {
            let ids = entry.rsplit('/').next()?.trim();
            let range = if ids == "*" {
                0..=u64::MAX
            } else {
                let (first, last) = ids.split_once('-').unwrap_or((ids, ids));
                first.parse().ok()?..=last.parse().ok()?
            };
            if range.is_empty() {
                return None;
            }
            ranges.push(range);
        }
        Some(Self(ranges))
    }

    /// Merges ids into ranges. The ids must be in ascending order.
    pub(crate) fn from_sorted(ids: impl Iterator<Item = u64>) -> Self {
        let mut ranges: Vec<RangeInclusive<u64>> = Vec::new();
        for id in ids {
            let start = ranges.pop_if(|last| last.end() + 1 >= id).map_or(id, |last| *last.start());
            ranges.push(start..=id);
        }
        Self(ranges)
    }

    /// Returns ranges with the same ids, in ascending order and with no id in two of them.
    pub(crate) fn disjoint_ranges(&self) -> Vec<RangeInclusive<u64>> {
        let mut sorted = self.0.clone();
        sorted.sort_by_key(|range| *range.start());
        let mut disjoint: Vec<RangeInclusive<u64>> = Vec::new();
        for range in sorted {
            match disjoint.last_mut() {
                Some(last) if range.start() <= last.end() => {
                    *last = *last.start()..=*last.end().max(range.end());
                }
                _ => disjoint.push(range),
            }
        }
        disjoint
    }

    /// Formats the ranges on lines that are short enough for any client to read.
    pub(crate) fn lines(&self) -> impl Iterator<Item = String> {
        self.0.chunks(32).map(|chunk| Self(chunk.to_vec()).to_string())
    }
}

impl fmt::Display for IdRanges {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ranges = self.0.iter().map(|range| match (*range.start(), *range.end()) {
            (0, u64::MAX) => "*".to_owned(),
            (first, last) if first == last => first.to_string(),
            (first, last) => format!("{first}-{last}"),
        });
        f.write_str(&ranges.collect::<Vec<_>>().join(","))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_read_with_or_without_a_fraction() {
        for (text, expected) in [
            ("D20260815T08341245Z", ".45"),
            ("D20260815T083412Z", ""),
            ("d20260815T08341245", ".45"),
        ] {
            assert_eq!(parse_time(text), format!("2026-08-15T08:34:12{expected}Z").parse().ok());
        }
        assert_eq!(format_time(parse_time("D20260815T08341205Z").unwrap()), "D20260815T08341205Z");
        assert_eq!(
            [
                parse_time("D20261315T083412Z"),
                parse_time("D2026"),
                parse_time("D20260815T083412+1")
            ],
            [None; 3]
        );
    }

    #[test]
    fn timeouts_have_three_to_five_fields() {
        let millis =
            |text| parse_timeout(text).map(|timeout| timeout.map(|duration| duration.as_millis()));
        assert_eq!(
            ["00:01:00", "00:24:00:00", "1:00:00:01:50"].map(millis),
            [60_000, 86_400_000, 86_401_500].map(|expected| Some(Some(expected)))
        );
        assert_eq!(
            ["-1", "-00:00:01", "01:00", "a:b:c"].map(millis),
            [Some(None), Some(None), None, None]
        );
    }

    #[test]
    fn keywords_and_ids_survive_the_round_trip() {
        let keywords = ["BIG BLUE", "a,b (c) > \\"];
        assert_eq!(parse_keywords(&format!("({})", format_keywords(&keywords))), keywords);
        assert_eq!(
            IdRanges::from_sorted([1, 2, 3, 7, 9, 10].into_iter()),
            IdRanges::parse("1-3,host/7,9-10").unwrap()
        );
    }
}
