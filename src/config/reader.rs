//! Walks a TOML document. It records a diagnostic for each mistake and carries on, so that one
//! run reports them all.
//!
//! A key that nothing asked for is reported when its table is dropped, so no option can be
//! accepted and ignored. A key that applies to only some protocols is therefore asked for only
//! under those.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::diagnostic::{Diagnostic, Position, suggest_name};
use super::document::Document;
use super::variables;
use crate::ir::{Pattern, Topic};

const MAX_DURATION: Duration = Duration::from_secs(365 * 24 * 3600);

/// A TOML table that remembers which keys were asked for. Its getters return the default, or
/// `None`, for a key that is absent or has a bad value, and they report the bad value.
pub(super) struct Table<'a> {
    document: &'a Document<'a>,
    /// This is `None` for a section that was left out.
    table: Option<&'a DeTable<'a>>,
    /// The byte offset at which diagnostics about the table as a whole are reported.
    offset: usize,
    /// The keys asked for so far, in the order in which a hint lists them.
    known_keys: Vec<&'static str>,
}

impl<'a> Table<'a> {
    pub(super) fn root(document: &'a Document<'a>, table: &'a DeTable<'a>) -> Self {
        Self { document, table: Some(table), offset: 0, known_keys: Vec::new() }
    }

    /// Returns the value of `key`, and marks the key as known.
    pub(super) fn get(&mut self, key: &'static str) -> Option<Item<'a>> {
        if !self.known_keys.contains(&key) {
            self.known_keys.push(key);
        }
        Some(Item { document: self.document, key, value: self.table?.get(key)? })
    }

    /// Works like [`Self::get`], but reports a missing key with `example` as its suggested value.
    pub(super) fn require(&mut self, key: &'static str, example: &str) -> Option<Item<'a>> {
        let item = self.get(key);
        if item.is_none() {
            self.report(
                format!("`{key}` is missing"),
                format!("add a line such as {key} = {example}"),
            );
        }
        item
    }

    /// Returns a nested table, which reads as empty when it is left out.
    pub(super) fn section(&mut self, key: &'static str) -> Self {
        let empty = Self { table: None, known_keys: Vec::new(), ..*self };
        self.get(key).and_then(|item| item.table()).unwrap_or(empty)
    }

    /// Works like [`Item::list`]. A missing key gives an empty list.
    pub(super) fn list(&mut self, key: &'static str) -> Vec<Item<'a>> {
        self.get(key).map(|item| item.list()).unwrap_or_default()
    }

    pub(super) fn duration(&mut self, key: &'static str, default: Duration) -> Duration {
        self.get(key).and_then(|item| item.duration()).unwrap_or(default)
    }

    pub(super) fn count(
        &mut self,
        key: &'static str,
        range: RangeInclusive<usize>,
        default: usize,
    ) -> usize {
        self.get(key).and_then(|item| item.count(range)).unwrap_or(default)
    }

    /// Reads a number of bytes, up to `max`.
    pub(super) fn size(&mut self, key: &'static str, max: usize, default: usize) -> usize {
        self.get(key).and_then(|item| item.size(max)).unwrap_or(default)
    }

    pub(super) fn path(&mut self, key: &'static str) -> Option<PathBuf> {
        self.get(key)?.path()
    }

    pub(super) fn name(&mut self, key: &'static str) -> Option<&'a str> {
        self.get(key)?.name()
    }

    pub(super) fn flag(&mut self, key: &'static str, default: bool) -> bool {
        self.get(key).and_then(|item| item.flag()).unwrap_or(default)
    }

    pub(super) fn text(&mut self, key: &'static str) -> Option<String> {
        self.get(key)?.text().map(str::to_owned)
    }

    pub(super) fn choice<T: Copy>(
        &mut self,
        key: &'static str,
        choices: &[(&str, T)],
    ) -> Option<T> {
        self.get(key)?.choice(choices)
    }

    /// Reads a list of networks. An empty list is refused, since leaving the key out is what means
    /// "no restriction".
    pub(super) fn networks(&mut self, key: &'static str) -> Vec<IpNet> {
        let Some(list) = self.get(key) else { return Vec::new() };
        list.non_empty_list().iter().filter_map(Item::network).collect()
    }

    /// Returns every key and value in the order written, for a table whose keys are names that the
    /// user chose. No key is reported as unknown.
    pub(super) fn entries(mut self) -> Vec<(&'a str, Item<'a>)> {
        let Some(table) = self.table.take() else { return Vec::new() };
        let mut pairs: Vec<_> = table.iter().collect();
        pairs.sort_by_key(|(key, _)| key.span().start);
        let mut entries = Vec::new();
        for (key, value) in pairs {
            let key: &str = key.get_ref();
            entries.push((key, Item { document: self.document, key, value }));
        }
        entries
    }

    /// Drops the table without reporting unknown keys, for when an earlier mistake leaves it
    /// unclear which keys apply.
    pub(super) fn ignore_remaining_keys(mut self) {
        self.table = None;
    }

    pub(super) fn report(&self, message: impl Into<String>, hint: impl Into<String>) {
        self.document.report(self.offset, message.into(), hint.into());
    }

    /// Returns the warnings about the whole document so far.
    pub(super) fn take_warnings(&self) -> Vec<Diagnostic> {
        self.document.warnings.take()
    }
}

impl Drop for Table<'_> {
    fn drop(&mut self) {
        let Some(table) = self.table else { return };
        for key in table.keys() {
            let name: &str = key.get_ref();
            if !self.known_keys.contains(&name) {
                let hint = suggest_name(name, self.known_keys.iter().copied());
                self.document.report(key.span().start, format!("unknown key `{name}`"), hint);
            }
        }
    }
}

/// A TOML value with its key and position. A method that reads it reports a diagnostic whenever it
/// returns `None`, except for `peek` and the `as_*` methods.
#[derive(Clone, Copy)]
pub(super) struct Item<'a> {
    document: &'a Document<'a>,
    key: &'a str,
    value: &'a Spanned<DeValue<'a>>,
}

impl<'a> Item<'a> {
    pub(super) fn position(&self) -> Position {
        self.document.position(self.value.span().start)
    }

    pub(super) fn report(&self, message: impl Into<String>, hint: impl Into<String>) {
        self.document.report(self.value.span().start, message.into(), hint.into());
    }

    /// Warns that the key has no effect. It is not refused, because earlier releases accepted it.
    pub(super) fn warn_ignored(&self, reason: &str) {
        let warning = self.position().diagnostic(format!("`{}` is ignored: {reason}", self.key));
        self.document.warnings.borrow_mut().push(warning.hint("remove it"));
    }

    /// Reports that the value is not what was `expected`, quoting its first line.
    pub(super) fn report_bad_value(&self, expected: &str) {
        let source = self.document.source_text(self.value.span());
        let first_line = source.lines().next().unwrap_or("");
        let message = format!("bad value for `{}`: {first_line}", self.key);
        self.report(message, format!("expected {expected}"));
    }

    /// Returns `parsed` as it is, and reports a bad value if it is `None`.
    pub(super) fn or_report<T>(&self, parsed: Option<T>, expected: &str) -> Option<T> {
        if parsed.is_none() {
            self.report_bad_value(expected);
        }
        parsed
    }

    /// Reads a string, trims it, and passes it through `parse`.
    pub(super) fn parse_with<T>(
        &self,
        expected: &str,
        parse: impl FnOnce(&'a str) -> Option<T>,
    ) -> Option<T> {
        self.or_report(self.value.get_ref().as_str().map(str::trim).and_then(parse), expected)
    }

    /// Works like [`Self::parse_with`], but first replaces environment variables in the text.
    pub(super) fn parse_address<T>(
        &self,
        expected: &str,
        parse: impl FnOnce(&str) -> Option<T>,
    ) -> Option<T> {
        let text = self.parse_with(expected, Some)?;
        match variables::expand(text, |name| std::env::var(name).ok()) {
            Ok(expanded) if expanded == text => self.or_report(parse(text), expected),
            Ok(expanded) => {
                // The value is not quoted, since a URL may hold a password.
                let expected = format!("{expected}, once its variables are replaced");
                self.or_report(parse(expanded.trim()), &expected)
            }
            Err(error) => {
                self.report(error.to_string(), "write ${NAME} and set it, or ${NAME:-default}");
                None
            }
        }
    }

    /// Reads a string, trims it, and requires that it passes `is_valid`.
    pub(super) fn text_matching(
        &self,
        expected: &str,
        is_valid: impl FnOnce(&str) -> bool,
    ) -> Option<&'a str> {
        self.parse_with(expected, |text| if is_valid(text) { Some(text) } else { None })
    }

    /// Returns the string under `key` if this is a table that has one. It reports nothing.
    pub(super) fn peek(&self, key: &str) -> Option<&'a str> {
        self.value.get_ref().get(key)?.get_ref().as_str()
    }

    pub(super) fn is_table(&self) -> bool {
        self.value.get_ref().is_table()
    }

    pub(super) fn table(&self) -> Option<Table<'a>> {
        let table = self.or_report(self.value.get_ref().as_table(), "a table")?;
        let offset = self.value.span().start;
        Some(Table { document: self.document, table: Some(table), offset, known_keys: Vec::new() })
    }

    /// Returns the elements of an array. Any other value counts as a list of one.
    pub(super) fn list(&self) -> Vec<Self> {
        match self.value.get_ref().as_array() {
            Some(values) => values.iter().map(|value| Self { value, ..*self }).collect(),
            None => vec![*self],
        }
    }

    /// Works like [`Self::list`], but reports an empty list.
    pub(super) fn non_empty_list(&self) -> Vec<Self> {
        let list = self.list();
        if list.is_empty() {
            self.report_bad_value("at least one entry");
        }
        list
    }

    /// Reads a string exactly as written, blanks included.
    pub(super) fn raw_text(&self) -> Option<&'a str> {
        self.or_report(self.value.get_ref().as_str(), "text in double quotes")
    }

    /// Reads a string and trims it. It must not be empty.
    pub(super) fn text(&self) -> Option<&'a str> {
        self.text_matching("text in double quotes", |text| !text.is_empty())
    }

    /// Reads a string that passes [`is_name`].
    pub(super) fn name(&self) -> Option<&'a str> {
        self.text_matching("a name of letters, digits, `.`, `_` and `-`", is_name)
    }

    pub(super) fn flag(&self) -> Option<bool> {
        self.or_report(self.as_flag(), "true or false")
    }

    pub(super) fn as_flag(&self) -> Option<bool> {
        self.value.get_ref().as_bool()
    }

    pub(super) fn as_number(&self) -> Option<usize> {
        let integer = self.value.get_ref().as_integer()?;
        usize::from_str_radix(integer.as_str(), integer.radix()).ok()
    }

    /// Reads a whole number within `range`.
    pub(super) fn count(&self, range: RangeInclusive<usize>) -> Option<usize> {
        let expected = format!("a whole number from {} to {}", range.start(), range.end());
        self.or_report(self.as_number().filter(|number| range.contains(number)), &expected)
    }

    pub(super) fn duration(&self) -> Option<Duration> {
        let expected = "a time above zero with its unit, such as \"500ms\", \"2s\" or \"5m\"";
        self.parse_with(expected, |text| {
            let duration = humantime::parse_duration(text).ok();
            duration.filter(|duration| !duration.is_zero() && *duration <= MAX_DURATION)
        })
    }

    /// Reads a number of bytes from 1 to `max`, written as an integer or with a unit.
    pub(super) fn size(&self, max: usize) -> Option<usize> {
        let size = match self.value.get_ref().as_str() {
            Some(text) => parse_size(text),
            None => self.as_number(),
        };
        let expected = format!("a size such as \"64KiB\", at most {}MiB", max >> 20);
        self.or_report(size.filter(|size| (1..=max).contains(size)), &expected)
    }

    /// Reads one of the names in `choices`, in any letter case, and returns the value paired with
    /// it.
    pub(super) fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Option<T> {
        let text = self.text()?;
        let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
        if found.is_none() {
            let hint = suggest_name(text, choices.iter().map(|(name, _)| *name));
            self.report(format!("bad value for `{}`: \"{text}\"", self.key), hint);
        }
        found.map(|(_, value)| *value)
    }

    /// Reads the name of some `kind` of thing, and returns it as it is spelled in `known`.
    pub(super) fn reference(&self, kind: &str, known: &[&str]) -> Option<String> {
        let index = self.resolve(self.text()?, kind, known)?;
        Some(known[index].to_owned())
    }

    /// Returns the index of `name` in `known`, or reports here that there is no such `kind` of
    /// thing. Letter case is ignored unless there is an exact match.
    pub(super) fn resolve(&self, name: &str, kind: &str, known: &[&str]) -> Option<usize> {
        if let Some(index) = known.iter().position(|candidate| *candidate == name) {
            return Some(index);
        }
        let found = known.iter().position(|candidate| candidate.eq_ignore_ascii_case(name));
        if found.is_none() {
            self.report(
                format!("there is no {kind} `{name}`"),
                suggest_name(name, known.iter().copied()),
            );
        }
        found
    }

    /// Reads a path. A relative one starts from the folder of the file that names it.
    pub(super) fn path(&self) -> Option<PathBuf> {
        let (file, _) = self.document.file_at(self.value.span().start);
        Some(file.folder().join(self.text()?))
    }

    /// Reads a network in CIDR notation, or a single address.
    pub(super) fn network(&self) -> Option<IpNet> {
        self.parse_address("an address or a network such as \"192.0.2.0/24\"", |text| {
            text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from))
        })
    }

    /// Reads an address to listen on. The only host name that it accepts is `localhost`.
    pub(super) fn socket_address(&self) -> Option<SocketAddr> {
        let expected = "an IP address and a port, such as \"127.0.0.1:1105\" or \"[::]:105\"";
        self.parse_address(expected, |text| text.replace("localhost:", "127.0.0.1:").parse().ok())
    }

    pub(super) fn topic(&self) -> Option<Topic> {
        let expected = "a topic such as \"/stocks\" or \"/stocks/*\"";
        self.parse_with(expected, |text| Topic::parse(text).ok())
    }

    /// Reads one value or a list of them, each with `*` as its wildcard.
    pub(super) fn patterns(&self) -> Vec<Pattern> {
        self.non_empty_list().iter().filter_map(Item::text).map(Pattern::from_glob).collect()
    }
}

/// Parses a size such as `64KiB`. Units are powers of 1024, with or without the `i` and the `B`.
fn parse_size(text: &str) -> Option<usize> {
    let text = text.trim().to_ascii_lowercase();
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit())?);
    let multiplier = match unit.trim().trim_end_matches('b').trim_end_matches('i') {
        "" => 1,
        "k" => 1 << 10,
        "m" => 1 << 20,
        "g" => 1 << 30,
        _ => return None,
    };
    number.parse::<usize>().ok()?.checked_mul(multiplier)
}

/// Returns whether the text is safe in a URL, a metric label and a reply line.
pub(super) fn is_name(text: &str) -> bool {
    !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c))
}
