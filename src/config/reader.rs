//! Walks a TOML document, noting each problem with its line and carrying on.
//!
//! A key that nothing asked for is reported when its table is dropped, so no option can be
//! accepted and ignored.

use std::cell::RefCell;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use ipnet::IpNet;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::{Problem, Problems, closest};

const LONGEST_DURATION: Duration = Duration::from_secs(365 * 24 * 3600);

pub(crate) struct Document<'a> {
    text: &'a str,
    path: &'a Path,
    problems: RefCell<Vec<Problem>>,
}

impl Document<'_> {
    pub(crate) fn read<T>(
        text: &str,
        path: &Path,
        read: impl FnOnce(Table<'_>) -> T,
    ) -> Result<T, Problems> {
        let document = Document { text, path, problems: RefCell::default() };
        let root = DeTable::parse(text).map_err(|error| {
            let line = error.span().map(|span| document.line_at(span.start));
            let hint = match line.and_then(|line| text.lines().nth(line - 1)) {
                Some(own) if own.contains('\u{a0}') => {
                    "this line has a no-break space; type a blank in its place"
                }
                _ => "write `key = value`, once for each key, with text in double quotes",
            };
            Problem::new(path, line, format!("not valid TOML: {}", error.message())).hint(hint)
        })?;
        let table = Some(root.get_ref());
        let value = read(Table { document: &document, table, offset: 0, asked: Vec::new() });
        let mut problems = document.problems.take();
        problems.sort_by_key(|problem| problem.line);
        problems.dedup();
        if problems.is_empty() { Ok(value) } else { Err(Problems(problems)) }
    }

    fn line_at(&self, offset: usize) -> usize {
        1 + self.text.bytes().take(offset).filter(|byte| *byte == b'\n').count()
    }

    fn report(&self, offset: usize, message: String, hint: String) {
        let problem = Problem::new(self.path, Some(self.line_at(offset)), message);
        self.problems.borrow_mut().push(problem.hint(hint));
    }
}

pub(crate) struct Table<'a> {
    document: &'a Document<'a>,
    /// `None` for a section that was left out.
    table: Option<&'a DeTable<'a>>,
    offset: usize,
    asked: Vec<&'static str>,
}

impl<'a> Table<'a> {
    pub(crate) fn get(&mut self, key: &'static str) -> Option<Item<'a>> {
        if !self.asked.contains(&key) {
            self.asked.push(key);
        }
        Some(Item { document: self.document, key, value: self.table?.get(key)? })
    }

    pub(crate) fn require(&mut self, key: &'static str, example: &str) -> Option<Item<'a>> {
        let item = self.get(key);
        if item.is_none() {
            self.report(
                format!("`{key}` is missing"),
                format!("add a line such as {key} = {example}"),
            );
        }
        item
    }

    /// A table that reads as empty when it is left out.
    pub(crate) fn section(&mut self, key: &'static str) -> Self {
        let empty = Self { table: None, asked: Vec::new(), ..*self };
        self.get(key).and_then(|item| item.table()).unwrap_or(empty)
    }

    /// The elements of a list, or a lone value, or nothing.
    pub(crate) fn list(&mut self, key: &'static str) -> Vec<Item<'a>> {
        self.get(key).map(|item| item.list()).unwrap_or_default()
    }

    pub(crate) fn duration(&mut self, key: &'static str, default: Duration) -> Duration {
        self.get(key).and_then(|item| item.duration()).unwrap_or(default)
    }

    pub(crate) fn count(
        &mut self,
        key: &'static str,
        range: RangeInclusive<usize>,
        default: usize,
    ) -> usize {
        self.get(key).and_then(|item| item.count(range)).unwrap_or(default)
    }

    pub(crate) fn flag(&mut self, key: &'static str, default: bool) -> bool {
        self.get(key).and_then(|item| item.flag()).unwrap_or(default)
    }

    pub(crate) fn text(&mut self, key: &'static str) -> Option<String> {
        self.get(key)?.text().map(str::to_owned)
    }

    pub(crate) fn choice<T: Copy>(
        &mut self,
        key: &'static str,
        choices: &[(&str, T)],
    ) -> Option<T> {
        self.get(key)?.choice(choices)
    }

    /// An empty list is refused, since leaving the key out is what means "no restriction".
    pub(crate) fn networks(&mut self, key: &'static str) -> Vec<IpNet> {
        self.get(key).iter().flat_map(Item::filled_list).filter_map(|item| item.network()).collect()
    }

    /// Every key and value in the order written, for a table whose keys are the user's names.
    pub(crate) fn entries(mut self) -> Vec<(&'a str, Item<'a>)> {
        let mut entries: Vec<_> = self.table.take().into_iter().flatten().collect();
        entries.sort_by_key(|(key, _)| key.span().start);
        let item = |key, value| (key, Item { document: self.document, key, value });
        entries.into_iter().map(|(key, value)| item(&**key.get_ref(), value)).collect()
    }

    /// Leaves the other keys unjudged, when an earlier problem makes their meaning unknown.
    pub(crate) fn abandon(mut self) {
        self.table = None;
    }

    pub(crate) fn report(&self, message: impl Into<String>, hint: impl Into<String>) {
        self.document.report(self.offset, message.into(), hint.into());
    }
}

impl Drop for Table<'_> {
    fn drop(&mut self) {
        for key in self.table.into_iter().flat_map(DeTable::keys) {
            let name = &**key.get_ref();
            if !self.asked.contains(&name) {
                let hint = closest(name, self.asked.iter().copied());
                self.document.report(key.span().start, format!("unknown key `{name}`"), hint);
            }
        }
    }
}

/// A value. Each way to read it reports a problem when it returns `None`.
#[derive(Clone, Copy)]
pub(crate) struct Item<'a> {
    document: &'a Document<'a>,
    key: &'a str,
    value: &'a Spanned<DeValue<'a>>,
}

impl<'a> Item<'a> {
    pub(crate) fn line(&self) -> usize {
        self.document.line_at(self.value.span().start)
    }

    pub(crate) fn report(&self, message: impl Into<String>, hint: impl Into<String>) {
        self.document.report(self.value.span().start, message.into(), hint.into());
    }

    /// Reports that the value is not what was `expected`, unless it was `read`.
    pub(crate) fn check<T>(&self, read: Option<T>, expected: &str) -> Option<T> {
        if read.is_none() {
            let written = self.document.text.get(self.value.span()).and_then(|t| t.lines().next());
            let message = format!("bad value for `{}`: {}", self.key, written.unwrap_or(""));
            self.report(message, format!("expected {expected}"));
        }
        read
    }

    /// Reads text through `parse`.
    pub(crate) fn parsed<T>(
        &self,
        expected: &str,
        parse: impl FnOnce(&'a str) -> Option<T>,
    ) -> Option<T> {
        self.check(self.value.get_ref().as_str().and_then(|text| parse(text.trim())), expected)
    }

    /// A text in this table, with no report if there is none.
    pub(crate) fn peek(&self, key: &str) -> Option<&'a str> {
        self.value.get_ref().get(key)?.get_ref().as_str()
    }

    pub(crate) fn is_table(&self) -> bool {
        self.value.get_ref().is_table()
    }

    pub(crate) fn table(&self) -> Option<Table<'a>> {
        let table = self.check(self.value.get_ref().as_table(), "a table")?;
        let offset = self.value.span().start;
        Some(Table { document: self.document, table: Some(table), offset, asked: Vec::new() })
    }

    pub(crate) fn list(&self) -> Vec<Self> {
        match self.value.get_ref().as_array() {
            Some(values) => values.iter().map(|value| Self { value, ..*self }).collect(),
            None => vec![*self],
        }
    }

    /// As [`Self::list`], where an empty list would be a mistake.
    pub(crate) fn filled_list(&self) -> Vec<Self> {
        let list = Some(self.list()).filter(|list| !list.is_empty());
        self.check(list, "at least one entry").unwrap_or_default()
    }

    /// Exactly as written, blanks included.
    pub(crate) fn raw_text(&self) -> Option<&'a str> {
        self.check(self.value.get_ref().as_str(), "text in double quotes")
    }

    pub(crate) fn text(&self) -> Option<&'a str> {
        self.parsed("text in double quotes", |text| (!text.is_empty()).then_some(text))
    }

    /// Text that is safe in a URL, a metric label and a reply line.
    pub(crate) fn name(&self) -> Option<&'a str> {
        self.parsed("a name of letters, digits, `.`, `_` and `-`", |text| {
            is_name(text).then_some(text)
        })
    }

    pub(crate) fn flag(&self) -> Option<bool> {
        self.check(self.as_flag(), "true or false")
    }

    pub(crate) fn as_flag(&self) -> Option<bool> {
        self.value.get_ref().as_bool()
    }

    pub(crate) fn as_number(&self) -> Option<usize> {
        let integer = self.value.get_ref().as_integer()?;
        usize::from_str_radix(integer.as_str(), integer.radix()).ok()
    }

    pub(crate) fn count(&self, range: RangeInclusive<usize>) -> Option<usize> {
        let expected = format!("a whole number from {} to {}", range.start(), range.end());
        self.check(self.as_number().filter(|number| range.contains(number)), &expected)
    }

    pub(crate) fn duration(&self) -> Option<Duration> {
        self.parsed(
            "a time above zero with its unit, such as \"500ms\", \"2s\" or \"5m\"",
            |text| {
                humantime::parse_duration(text)
                    .ok()
                    .filter(|d| !d.is_zero() && *d <= LONGEST_DURATION)
            },
        )
    }

    /// A number of bytes, up to `most`.
    pub(crate) fn size(&self, most: usize) -> Option<usize> {
        let with_unit = || {
            let text = self.value.get_ref().as_str()?.trim().to_ascii_lowercase();
            let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit())?);
            let unit = unit.trim().trim_end_matches('b').trim_end_matches('i');
            let power = ["", "k", "m", "g"].iter().position(|own| *own == unit)?;
            number.parse::<usize>().ok()?.checked_mul(1 << (10 * power))
        };
        let size = self.as_number().or_else(with_unit).filter(|size| (1..=most).contains(size));
        self.check(size, &format!("a size such as \"64KiB\", at most {}MiB", most >> 20))
    }

    pub(crate) fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Option<T> {
        let text = self.text()?;
        let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
        if found.is_none() {
            let hint = closest(text, choices.iter().map(|(name, _)| *name));
            self.report(format!("bad value for `{}`: \"{text}\"", self.key), hint);
        }
        found.map(|(_, value)| *value)
    }

    /// Finds the text among `known`, the names of some `kind` of thing.
    pub(crate) fn reference(&self, kind: &str, known: &[&str]) -> Option<usize> {
        self.resolve(self.text()?, kind, known)
    }

    /// As [`Self::reference`], for a name that is this value's key.
    pub(crate) fn resolve(&self, name: &str, kind: &str, known: &[&str]) -> Option<usize> {
        let exact = known.iter().position(|own| *own == name);
        let found = exact.or_else(|| known.iter().position(|own| own.eq_ignore_ascii_case(name)));
        if found.is_none() {
            self.report(
                format!("there is no {kind} `{name}`"),
                closest(name, known.iter().copied()),
            );
        }
        found
    }

    pub(crate) fn path(&self) -> Option<PathBuf> {
        Some(self.document.path.parent().unwrap_or(Path::new("")).join(self.text()?))
    }

    pub(crate) fn network(&self) -> Option<IpNet> {
        self.parsed("an address or a network such as \"192.0.2.0/24\"", |text| {
            text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from))
        })
    }
}

pub(crate) fn is_name(text: &str) -> bool {
    !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c))
}
