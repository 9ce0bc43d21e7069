//! Random questions, their wording in each protocol, and their answers by a plain scan.

use fastrand::Rng;

use super::data;
use crate::doubles::cnrp::escape;
use crate::support::glob::{Case, Piece, SEPARATORS, words};
use crate::support::{Entry, Protocol};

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

#[derive(Clone, Copy, PartialEq)]
enum How {
    Whole,
    Words,
    /// SQL's `like`.
    Like,
    Id,
}

enum Test {
    Term(&'static str, How, Vec<Piece>),
    Not(Box<Test>),
    All(Vec<Test>),
    Any(Vec<Test>),
}

pub(crate) struct Question {
    test: Test,
    /// Empty for all attributes.
    shown: Vec<&'static str>,
    pub compare_ccso: bool,
    distinct: bool,
    /// Sorts by the first attribute shown; true is descending.
    order: Option<bool>,
    limit: Option<usize>,
}

struct Maker<'a> {
    rng: &'a mut Rng,
    listener: Protocol,
    /// Most values come from this record, so that most questions have an answer.
    target: Entry,
}

impl Maker<'_> {
    fn term(&mut self, attribute: &'static str, how: How) -> Test {
        let rng = &mut *self.rng;
        let own = self.target.get(attribute).filter(|_| rng.u8(0..10) > 0).cloned();
        let mut value = own.unwrap_or_else(|| data::phrase(rng));
        if how == How::Words {
            let mut chosen = words(&value);
            rng.shuffle(&mut chosen);
            value = chosen
                [..if self.listener == Protocol::Ccso { 1 } else { rng.usize(1..=chosen.len()) }]
                .join(" ");
        }
        if rng.u8(0..4) == 0 {
            value = value.to_uppercase();
        }
        // Where a protocol cannot write a character literally, it is the wildcard it looks like.
        let piece = |c| match (c, self.listener) {
            ('*', Protocol::Ccso | Protocol::Cnrp) => Piece::Any,
            ('?' | '[' | '+', Protocol::Ccso) => Piece::One,
            _ => Piece::Char(c),
        };
        let mut pattern: Vec<Piece> = value.chars().map(piece).collect();
        let at = rng.usize(0..pattern.len());
        let is_ph = self.listener == Protocol::Ccso;
        match (rng.u8(0..10), pattern[at].clone()) {
            _ if how == How::Id => {}
            (0, _) if at > 0 => _ = pattern.splice(at.., [Piece::Any]),
            (1, _) if pattern.len() > 1 => {
                _ = pattern.splice(at..rng.usize(at..pattern.len()), [Piece::Any])
            }
            (2, _) if is_ph || how == How::Like => pattern[at] = Piece::One,
            (3, Piece::Char(c)) if is_ph && c.is_alphabetic() => {
                pattern[at] = Piece::Set(vec!['u', c])
            }
            _ => {}
        }
        let several = pattern
            .split(|p| matches!(p, Piece::Char(c) if SEPARATORS.contains(c)))
            .filter(|w| !w.is_empty())
            .count()
            > 1;
        Test::Term(attribute, if is_ph && !several { How::Words } else { how }, pattern)
    }

    fn attribute(&mut self, among_first: usize) -> &'static str {
        ATTRIBUTES[self.rng.usize(0..among_first)]
    }

    fn terms(&mut self, mut make: impl FnMut(&mut Self, &'static str) -> Test) -> Test {
        let widths = [7, 13, 13].into_iter().take(self.rng.choice([1, 1, 2, 2, 3]).unwrap());
        let each = widths.map(|width| {
            let attribute = self.attribute(width);
            make(self, attribute)
        });
        Test::All(each.collect())
    }

    fn sql(&mut self, attribute: &'static str, equals: How, depth: u8) -> Test {
        let other = self.attribute(13);
        match self.rng.u8(0..12) {
            0 if depth < 2 => Test::Not(Box::new(self.sql(other, equals, depth + 1))),
            1 if depth < 2 => Test::Any(vec![
                self.sql(attribute, equals, depth + 1),
                self.sql(other, equals, depth + 1),
            ]),
            2 if depth == 1 => {
                Test::All(vec![self.sql(attribute, equals, 2), self.sql(other, equals, 2)])
            }
            3 => self.term(attribute, How::Like),
            _ => self.term(attribute, equals),
        }
    }

    fn cnrp(&mut self) -> Test {
        if self.rng.u8(0..10) == 0 {
            return self.term("alias", How::Id);
        }
        let mut parts = vec![self.term("name", How::Words)];
        for attribute in ["department", "title", "surname", "label", "site"] {
            let count = self.rng.choice([0, 0, 0, 0, 0, 0, 0, 0, 1, 2]).unwrap();
            parts.extend((count > 0).then(|| {
                Test::Any((0..count).map(|_| self.term(attribute, How::Words)).collect())
            }));
        }
        Test::All(parts)
    }
}

impl Question {
    pub(crate) fn random(rng: &mut Rng, listener: Protocol, entries: &[Entry]) -> Self {
        let (target, compare_ccso) = (data::record(rng.choice(entries).unwrap()), rng.bool());
        let mut maker = Maker { rng, listener, target };
        let test = match listener {
            Protocol::Snqp => {
                maker.terms(|m, a| m.sql(a, if compare_ccso { How::Words } else { How::Whole }, 0))
            }
            Protocol::Ccso => maker.terms(|maker, attribute| {
                let how = if maker.rng.u8(0..4) == 0 { How::Whole } else { How::Words };
                maker.term(attribute, how)
            }),
            Protocol::Cnrp => maker.cnrp(),
        };
        let count = if listener == Protocol::Cnrp { 0 } else { maker.rng.usize(0..3) };
        let shown = (0..count).map(|_| maker.attribute(13)).collect();
        let mut sometimes = || listener == Protocol::Snqp && count > 0 && rng.u8(0..3) == 0;
        let (distinct, sorted, limited) = (sometimes(), sometimes(), sometimes());
        Self {
            test,
            shown,
            compare_ccso,
            distinct,
            order: sorted.then(|| rng.bool()),
            limit: limited.then(|| rng.usize(1..4)),
        }
    }

    pub(crate) fn text(&self, listener: Protocol) -> String {
        let test = self.test.text(listener);
        match listener {
            Protocol::Snqp => {
                let shown =
                    if self.shown.is_empty() { "*".to_owned() } else { self.shown.join(", ") };
                let compare = if self.compare_ccso { "compare ccso\n" } else { "" };
                let distinct = if self.distinct { "distinct " } else { "" };
                let mut sql = format!("{compare}select {distinct}{shown} from People where {test}");
                sql.extend(self.order.map(|descending| {
                    format!(
                        " order by {} {}",
                        self.shown[0],
                        if descending { "desc" } else { "asc" }
                    )
                }));
                sql.extend(self.limit.map(|limit| format!(" limit {limit}")));
                sql
            }
            Protocol::Ccso if !self.shown.is_empty() => {
                format!("{test} return {}", self.shown.join(" "))
            }
            _ => test,
        }
    }

    /// `by_nickname`: a Ph client of a Ph server also finds people by their nicknames.
    pub(crate) fn scan(&self, entries: &[Entry], by_nickname: bool) -> Vec<Entry> {
        let matching = entries.iter().filter_map(|entry| {
            let mut record = data::record(entry);
            let holds = self.test.holds(&record, entry.get("nickname").filter(|_| by_nickname));
            record.retain(|name, _| self.shown.is_empty() || self.shown.contains(&name.as_str()));
            holds.then_some(record)
        });
        let mut found: Vec<Entry> = matching.collect();
        if self.distinct {
            found.sort();
            found.dedup();
        }
        found
    }

    pub(crate) fn has_limit(&self) -> bool {
        self.limit.is_some()
    }

    pub(crate) fn is_cut_at(&self, count: usize) -> bool {
        self.limit == Some(count)
    }

    pub(crate) fn check_order(&self, records: &[Entry], text: &str) {
        let Some(descending) = self.order else { return };
        let keys = records.iter().map(|record| {
            record.get(self.shown[0]).map_or(String::new(), |own| own.to_lowercase())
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

impl Test {
    fn holds(&self, record: &Entry, nickname: Option<&String>) -> bool {
        match self {
            Self::Not(inner) => !inner.holds(record, nickname),
            Self::All(parts) => parts.iter().all(|part| part.holds(record, nickname)),
            Self::Any(parts) => parts.iter().any(|part| part.holds(record, nickname)),
            Self::Term(attribute, how, pattern) => {
                let compare = if *how == How::Words { Case::by_words } else { Case::whole };
                let values = [record.get(*attribute), nickname.filter(|_| *attribute == "name")];
                values.into_iter().flatten().any(|value| compare(Case::Unicode, pattern, value))
            }
        }
    }

    fn text(&self, listener: Protocol) -> String {
        let join = |parts: &[Self], joint| {
            parts.iter().map(|p| p.text(listener)).collect::<Vec<_>>().join(joint)
        };
        match (self, listener) {
            (Self::Not(inner), _) => format!("not {}", inner.text(listener)),
            (Self::All(parts), Protocol::Snqp) => format!("({})", join(parts, " and ")),
            (Self::Any(parts), Protocol::Snqp) => format!("({})", join(parts, " or ")),
            (Self::All(parts) | Self::Any(parts), _) => join(parts, " "),
            (Self::Term(attribute, how, pattern), _) => {
                let value: String =
                    pattern.iter().map(|piece| spell(piece, *how, listener)).collect();
                match (listener, how, *attribute) {
                    (Protocol::Snqp, How::Like, _) => format!("{attribute} like \"{value}\""),
                    (Protocol::Snqp, ..) => format!("{attribute} = \"{value}\""),
                    (Protocol::Ccso, ..) => format!("{attribute}=\"{value}\""),
                    (_, How::Id, _) => format!("<id>{value}</id>"),
                    (.., "name") => format!("<commonname>{value}</commonname>"),
                    _ => format!("<property name=\"x-{attribute}\">{value}</property>"),
                }
            }
        }
    }
}

fn spell(piece: &Piece, how: How, listener: Protocol) -> String {
    match piece {
        Piece::Any => if how == How::Like { "%" } else { "*" }.into(),
        Piece::One => if how == How::Like { "_" } else { "?" }.into(),
        Piece::Set(set) => format!("[{}]", String::from_iter(set)),
        Piece::Char(c) if listener == Protocol::Cnrp => escape(&c.to_string()),
        Piece::Char('\n') => "\\n".into(),
        Piece::Char('\t') => "\\t".into(),
        Piece::Char(c @ ('"' | '\\' | '*')) => format!("\\{c}"),
        Piece::Char(c) => c.to_string(),
    }
}
