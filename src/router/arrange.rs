//! Sorts, thins and pages merged records.

use std::cmp::Ordering;
use std::collections::HashSet;

use crate::ir::text::fold;
use crate::ir::{Answer, Arrangement, Order, Query, Record, Relation, SortKey};

/// Orders one upstream's records, unless it has ranked them itself.
pub(crate) fn arrange_one(answer: &mut Answer, query: &Query) {
    let Arrangement { repeatable, preferences, .. } = &query.arrangement;
    if *repeatable && answer.order == Order::Arbitrary {
        sort_by_content(&mut answer.records, &query.relation);
    }
    if !preferences.is_empty() && answer.order != Order::Ranked {
        answer.records.sort_by_cached_key(|record| {
            preferences.iter().map(|own| !own.holds(record)).collect::<Vec<_>>()
        });
    }
}

pub(crate) fn arrange(records: &mut Vec<Record>, query: &Query) {
    let arrangement = &query.arrangement;
    if !arrangement.order.is_empty() {
        records.sort_by(|a, b| {
            let mut orderings = arrangement.order.iter().map(|key| compare(a, b, *key));
            orderings.find(|ordering| ordering.is_ne()).unwrap_or(Ordering::Equal)
        });
    }
    if arrangement.distinct {
        let mut seen: HashSet<Vec<&str>> = HashSet::new();
        let shown = |record| query.projection.iter().map(|own| Record::get(record, *own)).collect();
        *records = records.iter().filter(|record| seen.insert(shown(record))).cloned().collect();
    }
    records.drain(..arrangement.skip.min(records.len()));
    records.truncate(arrangement.limit.unwrap_or(usize::MAX));
}

/// By code point, ignoring case. A record without the attribute comes last either way.
fn compare(a: &Record, b: &Record, key: SortKey) -> Ordering {
    let (a, b) = (a.get(key.attribute), b.get(key.attribute));
    let by_text = a.chars().map(fold).cmp(b.chars().map(fold));
    a.is_empty().cmp(&b.is_empty()).then(if key.descending { by_text.reverse() } else { by_text })
}

/// An order that depends only on the records themselves.
fn sort_by_content(records: &mut [Record], relation: &Relation) {
    let attributes = || std::iter::once(relation.common_name).chain(relation.attributes());
    records
        .sort_by(|a, b| attributes().map(|own| a.get(own)).cmp(attributes().map(|own| b.get(own))));
}
