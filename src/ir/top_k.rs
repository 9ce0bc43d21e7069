//! Keeps the first records of a query's result, in the query's order, as they are offered one by one.
//!
//! Records are ordered by the sort keys, then by their answer, then by the preferences, then by their
//! values if the answer has no order of its own, and last by their arrival. The first records of a
//! merged result are among the first of each answer, so a backend may cut its answer down too.

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::hash::{DefaultHasher, Hash, Hasher};

use super::text::fold_case;
use super::{Query, Record, RecordOrder, SortKey};

/// The answer that a record is from.
#[derive(Clone, Copy)]
pub(crate) struct Origin {
    /// The position of the upstream among those that were asked.
    pub position: u32,
    pub order: RecordOrder,
}

/// Holds at most [`Query::records_needed`] records. No call takes more than logarithmic time.
pub(crate) struct TopK<'a> {
    query: &'a Query,
    capacity: usize,
    /// Whether a record can come before one that arrived earlier.
    reorders: bool,
    /// The records, if they need neither sorting nor comparing.
    plain: Vec<Record>,
    sorted: BTreeSet<Entry<'a>>,
    /// The entries of `sorted` again, if the query wants distinct records.
    by_projection: BTreeSet<Projected<'a>>,
    arrivals: usize,
}

#[derive(Clone)]
struct Entry<'a> {
    query: &'a Query,
    record: Record,
    origin: Origin,
    missed_preferences: Box<[bool]>,
    arrival: usize,
}

/// An entry that is compared by the values that the client sees. Their hash comes first, since it
/// settles nearly every comparison without reading the record.
struct Projected<'a>(u64, Entry<'a>);

impl<'a> Projected<'a> {
    fn new(entry: Entry<'a>) -> Self {
        let mut hasher = DefaultHasher::new();
        for attribute in &entry.query.projection {
            entry.record.get(*attribute).hash(&mut hasher);
        }
        Self(hasher.finish(), entry)
    }
}

impl<'a> TopK<'a> {
    /// `reorders` must be true if [`super::Paging::reorders`] is, for any answer that is offered.
    pub(crate) fn new(query: &'a Query, reorders: bool) -> Self {
        Self {
            query,
            capacity: query.records_needed(),
            reorders,
            plain: Vec::new(),
            sorted: BTreeSet::new(),
            by_projection: BTreeSet::new(),
            arrivals: 0,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.plain.len() + self.sorted.len()
    }

    /// Returns whether further records can no longer change what the client is told.
    pub(crate) fn is_decided(&self) -> bool {
        let is_too_many =
            self.len().saturating_sub(self.query.paging.offset) > self.query.max_records;
        is_too_many || (self.len() == self.capacity && !self.reorders)
    }

    pub(crate) fn offer(&mut self, record: &Record, origin: Origin) {
        let paging = &self.query.paging;
        let is_full = self.len() == self.capacity;
        if !self.reorders && !paging.distinct {
            if !is_full {
                self.plain.push(record.clone());
            }
            return;
        }
        let preferences =
            if origin.order == RecordOrder::Ranked { &[][..] } else { &paging.preferences };
        self.arrivals += 1;
        let entry = Entry {
            query: self.query,
            record: record.clone(),
            origin,
            missed_preferences: preferences.iter().map(|wish| !wish.matches(record)).collect(),
            arrival: self.arrivals,
        };
        if is_full && self.sorted.last().is_none_or(|last| entry > *last) {
            return;
        }
        if paging.distinct {
            let projected = Projected::new(entry.clone());
            if let Some(Projected(_, twin)) = self.by_projection.get(&projected) {
                if *twin < entry {
                    return;
                }
                self.sorted.remove(twin);
            }
            self.by_projection.replace(projected);
        }
        self.sorted.insert(entry);
        if self.sorted.len() > self.capacity
            && let Some(last) = self.sorted.pop_last()
            && paging.distinct
        {
            self.by_projection.remove(&Projected::new(last));
        }
    }

    /// Returns the records in order. The memory is freed step by step as they are taken.
    pub(crate) fn into_records(self) -> impl Iterator<Item = Record> {
        let mut by_projection = self.by_projection.into_iter();
        let sorted = self.sorted.into_iter().map(move |entry| {
            by_projection.next();
            entry.record
        });
        self.plain.into_iter().chain(sorted)
    }
}

/// Compares two records on one key by code point, ignoring case. A record without the attribute
/// comes last in both directions.
fn compare_on(a: &Record, b: &Record, key: SortKey) -> Ordering {
    let left = a.get(key.attribute);
    let right = b.get(key.attribute);
    let mut by_text = left.chars().map(fold_case).cmp(right.chars().map(fold_case));
    if key.descending {
        by_text = by_text.reverse();
    }
    left.is_empty().cmp(&right.is_empty()).then(by_text)
}

impl Entry<'_> {
    /// Orders two records of one answer by their values, if the answer's own order is not stable.
    fn compare_content(&self, other: &Self) -> Ordering {
        if !self.query.paging.stable_order || self.origin.order != RecordOrder::Arbitrary {
            return Ordering::Equal;
        }
        let relation = &self.query.relation;
        let attributes = || std::iter::once(relation.common_name).chain(relation.attributes());
        let left = attributes().map(|attribute| self.record.get(attribute));
        left.cmp(attributes().map(|attribute| other.record.get(attribute)))
    }
}

impl Ord for Entry<'_> {
    fn cmp(&self, other: &Self) -> Ordering {
        for key in &self.query.paging.sort_keys {
            let ordering = compare_on(&self.record, &other.record, *key);
            if ordering.is_ne() {
                return ordering;
            }
        }
        let by_answer = self.origin.position.cmp(&other.origin.position);
        by_answer
            .then_with(|| self.missed_preferences.cmp(&other.missed_preferences))
            .then_with(|| self.compare_content(other))
            .then(self.arrival.cmp(&other.arrival))
    }
}

impl Ord for Projected<'_> {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.cmp(&other.0).then_with(|| {
            let projection = &self.1.query.projection;
            let left = projection.iter().map(|attribute| self.1.record.get(*attribute));
            left.cmp(projection.iter().map(|attribute| other.1.record.get(*attribute)))
        })
    }
}

impl PartialOrd for Entry<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialOrd for Projected<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Entry<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl PartialEq for Projected<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Entry<'_> {}

impl Eq for Projected<'_> {}
