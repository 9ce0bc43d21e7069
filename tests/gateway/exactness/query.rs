//! Random queries, their text in each protocol, and their expected answers by a plain scan.

use fastrand::Rng;

use super::data;
use crate::doubles::cnrp::escape;
use crate::support::glob::{Case, SEPARATORS, Token, words};
use crate::support::{Entry, Protocol};

/// The attributes that queries use. Repeats make an attribute more likely, and the first term of a
/// conjunction starts from one of the first seven.
const ATTRIBUTES: [&str; 13] = [
    "name",
    "name",
    "name",
    "surname",
    "email",
    "alias",
    "label",
    "department",
    "department",
    "title",
    "notes",
    "site",
    "fax",
];

/// How a term compares its pattern with a value.
#[derive(Clone, Copy, PartialEq)]
enum MatchMode {
    /// The pattern matches the whole value.
    Whole,
    /// Each word of the pattern matches some word of the value.
    Words,
    /// The pattern matches the whole value, and is written with SQL's `like`.
    Like,
    /// The pattern is a CNRP `<id>`.
    Id,
}

/// The condition of a query, as a tree of terms.
enum Condition {
    Term(&'static str, MatchMode, Vec<Token>),
    Not(Box<Condition>),
    All(Vec<Condition>),
    Any(Vec<Condition>),
}

/// A generated query that can be written in its listener's protocol and evaluated without the
/// gateway.
pub(crate) struct RandomQuery {
    condition: Condition,
    /// The attributes to return. An empty list selects all of them.
    selected: Vec<&'static str>,
    /// Whether an SQL query is preceded by `compare ccso`.
    pub compare_ccso: bool,
    distinct: bool,
    /// If set, the records are sorted by the first selected attribute, and `true` means descending.
    order: Option<bool>,
    limit: Option<usize>,
}

/// Generates conditions that one listener's protocol can express.
struct Generator<'a> {
    rng: &'a mut Rng,
    listener: Protocol,
    /// Most values come from this record, so that most queries have a match.
    target: Entry,
}

impl Generator<'_> {
    /// Generates a term, sometimes in upper case or with wildcards.
    fn term(&mut self, attribute: &'static str, mode: MatchMode) -> Condition {
        let rng = &mut *self.rng;
        let mut value = match self.target.get(attribute) {
            Some(value) if rng.u8(0..10) > 0 => value.clone(),
            _ => data::phrase(rng),
        };
        if mode == MatchMode::Words {
            let mut chosen = words(&value);
            rng.shuffle(&mut chosen);
            let count =
                if self.listener == Protocol::Ccso { 1 } else { rng.usize(1..=chosen.len()) };
            value = chosen[..count].join(" ");
        }
        if rng.u8(0..4) == 0 {
            value = value.to_uppercase();
        }
        // Where a protocol cannot write a character literally, it is the wildcard it looks like.
        let token = |c| match (c, self.listener) {
            ('*', Protocol::Ccso | Protocol::Cnrp) => Token::Any,
            ('?' | '[' | '+', Protocol::Ccso) => Token::One,
            _ => Token::Char(c),
        };
        let mut pattern: Vec<Token> = value.chars().map(token).collect();
        let position = rng.usize(0..pattern.len());
        let is_ccso = self.listener == Protocol::Ccso;
        match (rng.u8(0..10), pattern[position].clone()) {
            _ if mode == MatchMode::Id => {}
            (0, _) if position > 0 => _ = pattern.splice(position.., [Token::Any]),
            (1, _) if pattern.len() > 1 => {
                _ = pattern.splice(position..rng.usize(position..pattern.len()), [Token::Any])
            }
            (2, _) if is_ccso || mode == MatchMode::Like => pattern[position] = Token::One,
            (3, Token::Char(c)) if is_ccso && c.is_alphabetic() => {
                pattern[position] = Token::Set(vec!['u', c])
            }
            _ => {}
        }
        let has_several_words = pattern
            .split(|token| matches!(token, Token::Char(c) if SEPARATORS.contains(c)))
            .filter(|word| !word.is_empty())
            .count()
            > 1;
        Condition::Term(
            attribute,
            if is_ccso && !has_several_words { MatchMode::Words } else { mode },
            pattern,
        )
    }

    /// Picks one of the first `count_from_start` elements of [`ATTRIBUTES`].
    fn attribute(&mut self, count_from_start: usize) -> &'static str {
        ATTRIBUTES[self.rng.usize(0..count_from_start)]
    }

    /// Generates a conjunction of one to three conditions, each made by `make`.
    fn terms(&mut self, mut make: impl FnMut(&mut Self, &'static str) -> Condition) -> Condition {
        let widths = [7, 13, 13].into_iter().take(self.rng.choice([1, 1, 2, 2, 3]).unwrap());
        let terms = widths.map(|width| {
            let attribute = self.attribute(width);
            make(self, attribute)
        });
        Condition::All(terms.collect())
    }

    /// Generates an SQL condition, with `not`, `or` and `and` nested at most two deep.
    fn sql(&mut self, attribute: &'static str, equality_mode: MatchMode, depth: u8) -> Condition {
        let other_attribute = self.attribute(13);
        match self.rng.u8(0..12) {
            0 if depth < 2 => {
                Condition::Not(Box::new(self.sql(other_attribute, equality_mode, depth + 1)))
            }
            1 if depth < 2 => Condition::Any(vec![
                self.sql(attribute, equality_mode, depth + 1),
                self.sql(other_attribute, equality_mode, depth + 1),
            ]),
            2 if depth == 1 => Condition::All(vec![
                self.sql(attribute, equality_mode, 2),
                self.sql(other_attribute, equality_mode, 2),
            ]),
            3 => self.term(attribute, MatchMode::Like),
            _ => self.term(attribute, equality_mode),
        }
    }

    /// Generates a CNRP query: an id, or a common name with some properties.
    fn cnrp(&mut self) -> Condition {
        if self.rng.u8(0..10) == 0 {
            return self.term("alias", MatchMode::Id);
        }
        let mut parts = vec![self.term("name", MatchMode::Words)];
        for attribute in ["department", "title", "surname", "label", "site"] {
            let count = self.rng.choice([0, 0, 0, 0, 0, 0, 0, 0, 1, 2]).unwrap();
            if count > 0 {
                let alternatives = (0..count).map(|_| self.term(attribute, MatchMode::Words));
                parts.push(Condition::Any(alternatives.collect()));
            }
        }
        Condition::All(parts)
    }
}

impl RandomQuery {
    pub(crate) fn random(rng: &mut Rng, listener: Protocol, entries: &[Entry]) -> Self {
        let target = data::record(rng.choice(entries).unwrap());
        let compare_ccso = rng.bool();
        let mut generator = Generator { rng, listener, target };
        let condition = match listener {
            Protocol::Snqp => {
                let mode = if compare_ccso { MatchMode::Words } else { MatchMode::Whole };
                generator.terms(|generator, attribute| generator.sql(attribute, mode, 0))
            }
            Protocol::Ccso => generator.terms(|generator, attribute| {
                let mode =
                    if generator.rng.u8(0..4) == 0 { MatchMode::Whole } else { MatchMode::Words };
                generator.term(attribute, mode)
            }),
            Protocol::Cnrp => generator.cnrp(),
        };
        let count = if listener == Protocol::Cnrp { 0 } else { generator.rng.usize(0..3) };
        let selected = (0..count).map(|_| generator.attribute(13)).collect();
        let mut sometimes = || listener == Protocol::Snqp && count > 0 && rng.u8(0..3) == 0;
        let distinct = sometimes();
        let sorted = sometimes();
        let limited = sometimes();
        Self {
            condition,
            selected,
            compare_ccso,
            distinct,
            order: sorted.then(|| rng.bool()),
            limit: limited.then(|| rng.usize(1..4)),
        }
    }

    pub(crate) fn text(&self, listener: Protocol) -> String {
        let condition = self.condition.text(listener);
        match listener {
            Protocol::Snqp => {
                let selected = if self.selected.is_empty() {
                    "*".to_owned()
                } else {
                    self.selected.join(", ")
                };
                let compare = if self.compare_ccso { "compare ccso\n" } else { "" };
                let distinct = if self.distinct { "distinct " } else { "" };
                let mut sql =
                    format!("{compare}select {distinct}{selected} from People where {condition}");
                if let Some(descending) = self.order {
                    let direction = if descending { "desc" } else { "asc" };
                    sql += &format!(" order by {} {direction}", self.selected[0]);
                }
                if let Some(limit) = self.limit {
                    sql += &format!(" limit {limit}");
                }
                sql
            }
            Protocol::Ccso if !self.selected.is_empty() => {
                format!("{condition} return {}", self.selected.join(" "))
            }
            _ => condition,
        }
    }

    /// Returns the expected records, before any limit. Set `is_qi` for a Ph client of qi, which
    /// also finds people by their nicknames, and tries a pattern on a whole field too.
    pub(crate) fn scan(&self, entries: &[Entry], is_qi: bool) -> Vec<Entry> {
        let mut found = Vec::new();
        for entry in entries {
            let mut record = data::record(entry);
            if self.condition.matches(&record, if is_qi { Some(entry) } else { None }) {
                record.retain(|name, _| {
                    self.selected.is_empty() || self.selected.contains(&name.as_str())
                });
                found.push(record);
            }
        }
        if self.distinct {
            found.sort();
            found.dedup();
        }
        found
    }

    pub(crate) fn has_limit(&self) -> bool {
        self.limit.is_some()
    }

    pub(crate) fn is_limited_to(&self, count: usize) -> bool {
        self.limit == Some(count)
    }

    /// Asserts that a sorted query's records are in order, with empty values last, and within its
    /// limit.
    pub(crate) fn check_order(&self, records: &[Entry], text: &str) {
        let Some(descending) = self.order else { return };
        let keys = records.iter().map(|record| {
            record.get(self.selected[0]).map_or(String::new(), |value| value.to_lowercase())
        });
        let in_order = |a: &String, b: &String| {
            b.is_empty() || (!a.is_empty() && if descending { a >= b } else { a <= b })
        };
        assert!(
            keys.collect::<Vec<_>>().is_sorted_by(in_order)
                && records.len() <= self.limit.unwrap_or(usize::MAX),
            "{text}"
        );
    }
}

impl Condition {
    fn matches(&self, record: &Entry, qi_entry: Option<&Entry>) -> bool {
        match self {
            Self::Not(inner) => !inner.matches(record, qi_entry),
            Self::All(parts) => parts.iter().all(|part| part.matches(record, qi_entry)),
            Self::Any(parts) => parts.iter().any(|part| part.matches(record, qi_entry)),
            Self::Term(attribute, mode, pattern) => {
                let compare = if *mode == MatchMode::Words { Case::by_words } else { Case::whole };
                let nickname = match qi_entry {
                    Some(entry) if *attribute == "name" && entry.contains_key("name") => {
                        entry.get("nickname")
                    }
                    _ => None,
                };
                let qi_decides = qi_entry.is_some()
                    && ["name", "email", "department", "title"].contains(attribute);
                [record.get(*attribute), nickname].into_iter().flatten().any(|value| {
                    compare(Case::Unicode, pattern, value)
                        || (qi_decides && Case::whole(Case::Unicode, pattern, value))
                })
            }
        }
    }

    fn text(&self, listener: Protocol) -> String {
        let join = |parts: &[Self], separator| {
            parts.iter().map(|part| part.text(listener)).collect::<Vec<_>>().join(separator)
        };
        match (self, listener) {
            (Self::Not(inner), _) => format!("not {}", inner.text(listener)),
            (Self::All(parts), Protocol::Snqp) => format!("({})", join(parts, " and ")),
            (Self::Any(parts), Protocol::Snqp) => format!("({})", join(parts, " or ")),
            (Self::All(parts) | Self::Any(parts), _) => join(parts, " "),
            (Self::Term(attribute, mode, pattern), _) => {
                let value: String =
                    pattern.iter().map(|token| token_text(token, *mode, listener)).collect();
                match (listener, mode, *attribute) {
                    (Protocol::Snqp, MatchMode::Like, _) => format!("{attribute} like \"{value}\""),
                    (Protocol::Snqp, ..) => format!("{attribute} = \"{value}\""),
                    (Protocol::Ccso, ..) => format!("{attribute}=\"{value}\""),
                    (_, MatchMode::Id, _) => format!("<id>{value}</id>"),
                    (.., "name") => format!("<commonname>{value}</commonname>"),
                    _ => format!("<property name=\"x-{attribute}\">{value}</property>"),
                }
            }
        }
    }
}

/// Writes one token of a pattern in the listener's syntax.
fn token_text(token: &Token, mode: MatchMode, listener: Protocol) -> String {
    match token {
        Token::Any => if mode == MatchMode::Like { "%" } else { "*" }.into(),
        Token::One => if mode == MatchMode::Like { "_" } else { "?" }.into(),
        Token::Set(set) => format!("[{}]", String::from_iter(set)),
        Token::Char(c) if listener == Protocol::Cnrp => escape(&c.to_string()),
        Token::Char('\n') => "\\n".into(),
        Token::Char('\t') => "\\t".into(),
        Token::Char(c @ ('"' | '\\' | '*')) => format!("\\{c}"),
        Token::Char(c) => c.to_string(),
    }
}
