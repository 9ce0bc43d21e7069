//! Parses and formats t-bounds, which have the form `DD-MMM-YYYY HH:MM ZZZ` and use the US time
//! zones (RFC 2259 §3).

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::fmt::strtime::BrokenDownTime;
use jiff::tz::{Offset, TimeZone};

const FORMAT: &str = "%d-%b-%Y %H:%M";

/// Each zone's abbreviation is listed with its offset in hours east of Greenwich.
const ZONES: [(&str, i8); 18] = [
    ("GMT", 0),
    ("UT", 0),
    ("UTC", 0),
    ("AST", -4),
    ("ADT", -3),
    ("EST", -5),
    ("EDT", -4),
    ("CST", -6),
    ("CDT", -5),
    ("MST", -7),
    ("MDT", -6),
    ("PST", -8),
    ("PDT", -7),
    ("AKST", -9),
    ("AKDT", -8),
    ("HST", -10),
    ("HDT", -9),
    ("Z", 0),
];

fn zone_offset(abbreviation: &str) -> Option<Offset> {
    let (_, hours) = ZONES.iter().find(|(name, _)| name.eq_ignore_ascii_case(abbreviation))?;
    Offset::from_hours(*hours).ok()
}

/// Parses a t-bound from its words. A time with no zone is taken to be in `local`, and is rejected
/// if that is `None`.
pub(crate) fn parse_time(words: &[&str], local: Option<&TimeZone>) -> Option<Timestamp> {
    let (date, time, zone) = match words {
        [date, time] => (date, time, local?.clone()),
        [date, time, zone] => (date, time, zone_offset(zone.trim_end_matches('.'))?.to_time_zone()),
        _ => return None,
    };
    zone.to_timestamp(DateTime::strptime(FORMAT, format!("{date} {time}")).ok()?).ok()
}

/// Formats a t-bound in `local` if that is a US zone, and otherwise in GMT.
pub(crate) fn format_time(time: Timestamp, local: &TimeZone) -> String {
    let zone_info = local.to_offset_info(time);
    let is_listed = zone_offset(zone_info.abbreviation()) == Some(zone_info.offset())
        && !zone_info.offset().is_zero();
    let (name, offset) = if is_listed {
        (zone_info.abbreviation(), zone_info.offset())
    } else {
        ("GMT", Offset::UTC)
    };
    let mut text = String::with_capacity(24);
    _ = BrokenDownTime::from(offset.to_datetime(time)).format(FORMAT, &mut text);
    text + " " + name
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zones_are_read_and_written() {
        let eastern = TimeZone::posix("EST5EDT,M3.2.0,M11.1.0").unwrap();
        let time: Timestamp = "2026-06-12T03:00:00Z".parse().unwrap();
        assert_eq!(parse_time(&["11-jun-2026", "23:00"], Some(&eastern)), Some(time));
        assert_eq!(parse_time(&["11-Jun-2026", "20:00", "pdt."], None), Some(time));
        assert_eq!(parse_time(&["31-Jun-2026", "20:00", "PDT"], None), None);
        assert_eq!(parse_time(&["11-Jun-2026", "20:00", "CEST"], Some(&eastern)), None);
        assert_eq!(format_time(time, &eastern), "11-Jun-2026 23:00 EDT");
        // China's CST is not Chicago's.
        assert_eq!(format_time(time, &TimeZone::posix("CST-8").unwrap()), "12-Jun-2026 03:00 GMT");
    }
}
