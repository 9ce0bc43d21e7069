//! Reads `[upstream.NAME.map]`, which says where each attribute's value comes from.

use super::reader::Item;
use crate::ir::text;

/// How the value of one attribute is made from an upstream's fields.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Mapping {
    /// The whole value of a field.
    Field(String),
    /// Some of the words of a field.
    Words { field: String, words: WordRange },
    /// The same text for every record.
    Constant(String),
    /// Those of the fields that have a value, in order, with the separator between them.
    Join { fields: Vec<String>, separator: String },
}

impl Mapping {
    /// Returns the upstream fields that the mapping reads.
    pub(crate) fn fields(&self) -> &[String] {
        match self {
            Self::Field(field) | Self::Words { field, .. } => std::slice::from_ref(field),
            Self::Constant(_) => &[],
            Self::Join { fields, .. } => fields,
        }
    }
}

/// A choice of words by their position, counted from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum WordRange {
    /// The words from the first position to the second, inclusive.
    Between(usize, usize),
    Last,
}

impl WordRange {
    /// Parses `1`, `2-3`, `2-` or `last`.
    fn parse(text: &str) -> Option<Self> {
        if text.eq_ignore_ascii_case("last") {
            return Some(Self::Last);
        }
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        let first = first.trim().parse().ok()?;
        let last = if last.is_empty() { usize::MAX } else { last.trim().parse().ok()? };
        if first == 0 || first > last {
            return None;
        }
        Some(Self::Between(first, last))
    }

    /// Returns the chosen words of `value`, with whatever stood between them.
    pub(crate) fn select(self, value: &str) -> &str {
        let Self::Between(first, last) = self else {
            return text::words(value).last().unwrap_or("");
        };
        let offset = |word: &str| word.as_ptr().addr() - value.as_ptr().addr();
        let mut chosen = text::words(value).take(last).skip(first - 1);
        let Some(start) = chosen.next() else { return "" };
        let end = chosen.last().unwrap_or(start);
        &value[offset(start)..offset(end) + end.len()]
    }
}

/// Reads one entry of the map, which is either the name of a field or a table.
pub(super) fn read(item: &Item<'_>) -> Option<Mapping> {
    if !item.is_table() {
        return item.text().map(|field| Mapping::Field(field.to_owned()));
    }
    let mut table = item.table()?;
    let owned_text = |item: &Item<'_>| item.text().map(str::to_owned);
    let keys = ["field", "words", "value", "fields", "separator"].map(|key| table.get(key));
    match keys {
        [Some(field), None, None, None, None] => owned_text(&field).map(Mapping::Field),
        [Some(field), Some(words), None, None, None] => {
            let words = match words.as_number() {
                Some(number @ 1..) => WordRange::Between(number, number),
                _ => words.parse_with("\"1\", \"2-3\", \"2-\" or \"last\"", WordRange::parse)?,
            };
            Some(Mapping::Words { field: owned_text(&field)?, words })
        }
        [None, None, Some(value), None, None] => {
            Some(Mapping::Constant(text::normalize(value.text()?).into_owned()))
        }
        [None, None, None, Some(fields), separator] => {
            let fields = fields.non_empty_list().iter().filter_map(owned_text).collect();
            let separator = match separator {
                Some(separator) => separator.raw_text()?,
                None => " ",
            };
            Some(Mapping::Join { fields, separator: separator.to_owned() })
        }
        _ => {
            item.report_bad_value(
                "\"field\", { field = \"name\", words = \"1\" }, { value = \"text\" } \
                 or { fields = [\"a\", \"b\"], separator = \" \" }",
            );
            None
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn word_ranges_keep_the_text_between_words() {
        let select = |range| WordRange::parse(range).unwrap().select("van dam, lena  j");
        assert_eq!(
            [select("1"), select("2-3"), select("3-"), select("last"), select("5")],
            ["van", "dam, lena", "lena  j", "j", ""]
        );
        assert_eq!(
            [WordRange::parse("0"), WordRange::parse("3-2"), WordRange::parse("")],
            [None; 3]
        );
    }
}
