//! `[upstream.NAME.map]`: where each attribute's value comes from.

use super::reader::Item;
use crate::ir::text;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Mapping {
    Field(String),
    Words {
        field: String,
        words: WordRange,
    },
    Constant(String),
    /// The fields that have a value, in order.
    Join {
        fields: Vec<String>,
        separator: String,
    },
}

impl Mapping {
    pub(crate) fn fields(&self) -> &[String] {
        match self {
            Self::Field(field) | Self::Words { field, .. } => std::slice::from_ref(field),
            Self::Constant(_) => &[],
            Self::Join { fields, .. } => fields,
        }
    }
}

/// Words by position, counted from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum WordRange {
    Between(usize, usize),
    Last,
}

impl WordRange {
    fn parse(text: &str) -> Option<Self> {
        if text.eq_ignore_ascii_case("last") {
            return Some(Self::Last);
        }
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        let first = first.trim().parse().ok()?;
        let last = if last.is_empty() { usize::MAX } else { last.trim().parse().ok()? };
        (1..=last).contains(&first).then_some(Self::Between(first, last))
    }

    /// The chosen words, with whatever stood between them.
    pub(crate) fn of(self, value: &str) -> &str {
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

pub(crate) fn read(item: &Item<'_>) -> Option<Mapping> {
    if !item.is_table() {
        return item.text().map(|field| Mapping::Field(field.to_owned()));
    }
    let mut table = item.table()?;
    let text = |item: &Item<'_>| item.text().map(str::to_owned);
    let keys = ["field", "words", "value", "fields", "separator"].map(|key| table.get(key));
    match keys {
        [Some(field), None, None, None, None] => text(&field).map(Mapping::Field),
        [Some(field), Some(words), None, None, None] => {
            let words = match words.as_number() {
                Some(number @ 1..) => WordRange::Between(number, number),
                _ => words.parsed("\"1\", \"2-3\", \"2-\" or \"last\"", WordRange::parse)?,
            };
            Some(Mapping::Words { field: text(&field)?, words })
        }
        [None, None, Some(value), None, None] => {
            Some(Mapping::Constant(text::normal_form(value.text()?).into_owned()))
        }
        [None, None, None, Some(fields), separator] => Some(Mapping::Join {
            fields: fields.filled_list().iter().filter_map(text).collect(),
            separator: separator.map_or(Some(" "), |item| item.raw_text())?.to_owned(),
        }),
        _ => item.check(
            None,
            "\"field\", { field = \"name\", words = \"1\" }, { value = \"text\" } \
             or { fields = [\"a\", \"b\"], separator = \" \" }",
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn word_ranges_keep_the_text_between_words() {
        let of = |range| WordRange::parse(range).unwrap().of("van dam, lena  j");
        assert_eq!(
            [of("1"), of("2-3"), of("3-"), of("last"), of("5")],
            ["van", "dam, lena", "lena  j", "j", ""]
        );
        assert_eq!(
            [WordRange::parse("0"), WordRange::parse("3-2"), WordRange::parse("")],
            [None; 3]
        );
    }
}
