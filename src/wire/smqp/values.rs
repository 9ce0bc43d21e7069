//! The draft's small values (§7): times, timeouts, keywords and lists of ids.

use std::fmt;
use std::ops::RangeInclusive;
use std::time::Duration;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;

/// `D20010815T08341245Z`. Digits after the seconds are a fraction, and the `Z` may be missing.
pub(crate) fn parse_time(text: &str) -> Option<Timestamp> {
    let text = text.strip_prefix(['D', 'd'])?.trim_end_matches(['Z', 'z']).to_ascii_uppercase();
    let (whole, fraction) = text.split_at_checked(15)?;
    let time = Offset::UTC.to_timestamp(DateTime::strptime("%Y%m%dT%H%M%S", whole).ok()?).ok()?;
    time.checked_add(parse_fraction(fraction.trim_start_matches('.'))?).ok()
}

fn parse_fraction(digits: &str) -> Option<Duration> {
    let nanoseconds = format!("{digits:0<9}")
        .parse()
        .ok()
        .filter(|_| digits.len() <= 9 && digits.bytes().all(|b| b.is_ascii_digit()))?;
    Some(Duration::from_nanos(nanoseconds))
}

pub(crate) fn write_time(time: Timestamp) -> String {
    format!("{}{:02}Z", time.strftime("D%Y%m%dT%H%M%S"), time.subsec_millisecond() / 10)
}

/// `hh:mm:ss`, `days:hh:mm:ss` or `days:hh:mm:ss:fraction`. The inner `None` is a negative one: for ever.
pub(crate) fn parse_timeout(text: &str) -> Option<Option<Duration>> {
    if let Some(rest) = text.strip_prefix('-') {
        return rest.split(':').all(|field| field.parse::<u32>().is_ok()).then_some(None);
    }
    let mut fields: Vec<&str> = text.split(':').collect();
    let fraction = if fields.len() == 5 { parse_fraction(fields.pop()?)? } else { Duration::ZERO };
    let seconds = fields
        .iter()
        .rev()
        .zip([1, 60, 3600, 86_400])
        .map(|(field, unit)| Some(u64::from(field.parse::<u32>().ok()?) * unit));
    matches!(fields.len(), 3 | 4)
        .then_some(Some(Duration::from_secs(seconds.sum::<Option<u64>>()?) + fraction))
}

pub(crate) fn write_timeout(timeout: Duration) -> String {
    let seconds = timeout.as_secs();
    format!(
        "{:02}:{:02}:{:02}:{:02}",
        seconds / 86_400,
        seconds / 3600 % 24,
        seconds / 60 % 60,
        seconds % 60
    )
}

/// A list with or without its parentheses. A backslash makes the next character literal.
pub(crate) fn parse_keywords(text: &str) -> Vec<String> {
    let text = text.trim().replace(char::is_control, " ");
    let mut chars =
        text.strip_prefix('(').and_then(|inner| inner.strip_suffix(')')).unwrap_or(&text).chars();
    let (mut keywords, mut current) = (Vec::new(), String::new());
    loop {
        match chars.next() {
            Some('\\') => current.extend(chars.next()),
            Some(c) if c != ',' => current.push(c),
            end => {
                keywords.extend(
                    Some(std::mem::take(&mut current).trim().to_owned())
                        .filter(|own| !own.is_empty()),
                );
                if end.is_none() {
                    return keywords;
                }
            }
        }
    }
}

/// Without parentheses, and on one line.
pub(crate) fn write_keywords<T: AsRef<str>>(keywords: &[T]) -> String {
    let escape = |c: char| {
        "\\,()>".contains(c).then_some('\\').into_iter().chain([if c.is_control() {
            ' '
        } else {
            c
        }])
    };
    keywords
        .iter()
        .map(|own| own.as_ref().chars().flat_map(escape).collect::<String>())
        .collect::<Vec<_>>()
        .join(",")
}

/// `1809-1812,1845`, or `*`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct IdRanges(Vec<RangeInclusive<u64>>);

impl IdRanges {
    /// Also takes a whole Smuid, `host/1845`.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let range = |text: &str| match text.rsplit('/').next()?.trim() {
            "*" => Some(0..=u64::MAX),
            text => {
                let (first, last) = text.split_once('-').unwrap_or((text, text));
                Some(first.parse().ok()?..=last.parse().ok()?).filter(|range| !range.is_empty())
            }
        };
        text.split(',').map(range).collect::<Option<_>>().map(Self)
    }

    /// From ids in rising order.
    pub(crate) fn of(ids: impl Iterator<Item = u64>) -> Self {
        let mut ranges: Vec<RangeInclusive<u64>> = Vec::new();
        for id in ids {
            let start = ranges.pop_if(|last| last.end() + 1 >= id).map_or(id, |last| *last.start());
            ranges.push(start..=id);
        }
        Self(ranges)
    }

    pub(crate) fn contains(&self, id: u64) -> bool {
        self.0.iter().any(|range| range.contains(&id))
    }

    /// In lines of a length that any client can read.
    pub(crate) fn lines(&self) -> impl Iterator<Item = String> {
        self.0.chunks(32).map(|chunk| Self(chunk.to_vec()).to_string())
    }
}

impl fmt::Display for IdRanges {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let each = self.0.iter().map(|range| match (*range.start(), *range.end()) {
            (0, u64::MAX) => "*".to_owned(),
            (first, last) if first == last => first.to_string(),
            (first, last) => format!("{first}-{last}"),
        });
        f.write_str(&each.collect::<Vec<_>>().join(","))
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
        assert_eq!(write_time(parse_time("D20260815T08341205Z").unwrap()), "D20260815T08341205Z");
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
        let millis = |text| parse_timeout(text).map(|timeout| timeout.map(|own| own.as_millis()));
        assert_eq!(
            ["00:01:00", "00:24:00:00", "1:00:00:01:50"].map(millis),
            [60_000, 86_400_000, 86_401_500].map(|n| Some(Some(n)))
        );
        assert_eq!(
            ["-1", "-00:00:01", "01:00", "a:b:c"].map(millis),
            [Some(None), Some(None), None, None]
        );
    }

    #[test]
    fn keywords_and_ids_survive_the_round_trip() {
        let keywords = ["BIG BLUE", "a,b (c) > \\"];
        assert_eq!(parse_keywords(&format!("({})", write_keywords(&keywords))), keywords);
        assert_eq!(
            IdRanges::of([1, 2, 3, 7, 9, 10].into_iter()),
            IdRanges::parse("1-3,host/7,9-10").unwrap()
        );
    }
}
