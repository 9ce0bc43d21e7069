//! Turns the value of a workbook's cell into text.

use calamine::{DataRef, ExcelDateTime};

const SECONDS_IN_DAY: f64 = 86_400.0;
/// This is the last day of the year 9999, after which Excel shows no date.
const MAX_DAYS: f64 = 2_958_466.0;
/// A double holds whole numbers of this size exactly.
const MAX_EXACT_NUMBER: f64 = 1e15;

/// Returns a cell as text, or else says what is wrong with it.
pub(super) fn cell_text(value: &DataRef<'_>, format_code: &str) -> Result<String, &'static str> {
    Ok(match value {
        DataRef::Empty => String::new(),
        DataRef::Int(number) => number_text(*number as f64, format_code),
        DataRef::Float(number) => number_text(*number, format_code),
        DataRef::Bool(flag) => flag.to_string(),
        DataRef::SharedString(text) => (*text).to_owned(),
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => {
            text.clone()
        }
        DataRef::DateTime(time) => time_text(time).ok_or("has a date that is out of range")?,
        DataRef::Error(_) => return Err("has a formula that failed"),
    })
}

fn time_text(time: &ExcelDateTime) -> Option<String> {
    let days = time.as_f64();
    if !(0.0..MAX_DAYS).contains(&days) {
        return None;
    }
    if time.is_duration() || days < 1.0 {
        let seconds = (days * SECONDS_IN_DAY).round() as u64;
        return Some(format!("{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60));
    }
    let (year, month, day, hour, minute, second, _) = time.to_ymd_hms_milli();
    let date = format!("{year:04}-{month:02}-{day:02}");
    Some(if days.fract() == 0.0 {
        date
    } else {
        format!("{date} {hour:02}:{minute:02}:{second:02}")
    })
}

/// One character of a number format.
#[derive(Clone, Copy, PartialEq)]
enum MaskPart {
    /// A digit, or a zero if the number has no more.
    Zero,
    OptionalDigit,
    Literal(char),
}

/// Parses a format such as `00000` or `000\-00\-0000`. Returns `None` for one that is not just digits
/// and literal text.
fn parse_mask(format_code: &str) -> Option<Vec<MaskPart>> {
    let mut mask = Vec::new();
    let mut chars = format_code.chars();
    while let Some(c) = chars.next() {
        match c {
            // The other sections are for negative numbers, zero and text.
            ';' => break,
            '0' => mask.push(MaskPart::Zero),
            '#' => mask.push(MaskPart::OptionalDigit),
            '\\' => mask.push(MaskPart::Literal(chars.next()?)),
            '"' => mask.extend(chars.by_ref().take_while(|c| *c != '"').map(MaskPart::Literal)),
            '-' | '+' | '(' | ')' | ' ' => mask.push(MaskPart::Literal(c)),
            _ => return None,
        }
    }
    mask.iter().any(|part| !matches!(part, MaskPart::Literal(_))).then_some(mask)
}

/// Writes a whole number as its format shows it, since an id or a phone number keeps its leading zeros
/// only there. Any other number is written as it is stored.
fn number_text(number: f64, format_code: &str) -> String {
    let mut digits = number.to_string();
    let is_whole = number.fract() == 0.0 && (0.0..MAX_EXACT_NUMBER).contains(&number);
    let Some(mask) = parse_mask(format_code).filter(|_| is_whole) else { return digits };
    let first_digit = mask.iter().position(|part| !matches!(part, MaskPart::Literal(_)));
    let mut reversed = Vec::new();
    for (position, part) in mask.into_iter().enumerate().rev() {
        match part {
            MaskPart::Zero => reversed.push(digits.pop().unwrap_or('0')),
            MaskPart::OptionalDigit => reversed.extend(digits.pop()),
            MaskPart::Literal(c) => reversed.push(c),
        }
        if Some(position) == first_digit {
            reversed.extend(digits.chars().rev());
        }
    }
    reversed.into_iter().rev().collect()
}

#[cfg(test)]
mod tests {
    use super::number_text;

    #[test]
    fn a_whole_number_is_written_as_its_format_shows_it() {
        for (number, format_code, expected) in [
            (7.0, "00000;@", "00007"),
            (1234567.0, "000", "1234567"),
            (12345678.0, r"000\-00\-0000", "012-34-5678"),
            (2175550101.0, r"\(###\)\ ###\-####", "(217) 555-0101"),
            (305550101.0, "\"0\"#", "0305550101"),
            (1234.0, "#,##0.00", "1234"),
            (1.5, "000", "1.5"),
            (-7.0, "000", "-7"),
            (7.0, "General", "7"),
        ] {
            assert_eq!(number_text(number, format_code), expected);
        }
    }
}
