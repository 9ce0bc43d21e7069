//! Sorts records, removes duplicates, and applies a query's offset and limit.
//!
//! Every sort is stable, so records that compare equal keep the order of the route's upstreams.

use std::cmp::Ordering;
use std::collections::HashSet;

use crate::ir::text::fold_case;
use crate::ir::{Answer, Paging, Query, Record, RecordOrder, Relation, SortKey};

/// Orders one upstream's records, unless the upstream has ranked them itself.
pub(crate) fn sort_answer(answer: &mut Answer, query: &Query) {
    let Paging { stable_order, preferences, .. } = &query.paging;
    if *stable_order && answer.order == RecordOrder::Arbitrary {
        sort_by_content(&mut answer.records, &query.relation);
    }
    if !preferences.is_empty() && answer.order != RecordOrder::Ranked {
        answer.records.sort_by_cached_key(|record| {
            preferences.iter().map(|preference| !preference.matches(record)).collect::<Vec<_>>()
        });
    }
}

/// Applies the query's sort keys, distinct flag, offset and limit to the merged records.
pub(crate) fn sort_and_page(records: &mut Vec<Record>, query: &Query) {
    let paging = &query.paging;
    if !paging.sort_keys.is_empty() {
        records.sort_by(|a, b| {
            let mut orderings = paging.sort_keys.iter().map(|key| compare(a, b, *key));
            orderings.find(|ordering| ordering.is_ne()).unwrap_or(Ordering::Equal)
        });
    }
    if paging.distinct {
        let mut seen: HashSet<Vec<&str>> = HashSet::new();
        let projected = |record| {
            query.projection.iter().map(|attribute| Record::get(record, *attribute)).collect()
        };
        *records =
            records.iter().filter(|record| seen.insert(projected(record))).cloned().collect();
    }
    records.drain(..paging.offset.min(records.len()));
    if let Some(limit) = paging.limit {
        records.truncate(limit);
    }
}

/// Compares two records on one key by code point, ignoring case. A record without the attribute
/// comes last in both directions.
fn compare(a: &Record, b: &Record, key: SortKey) -> Ordering {
    let left = a.get(key.attribute);
    let right = b.get(key.attribute);
    let mut by_text = left.chars().map(fold_case).cmp(right.chars().map(fold_case));
    if key.descending {
        by_text = by_text.reverse();
    }
    left.is_empty().cmp(&right.is_empty()).then(by_text)
}

/// Sorts records into an order that depends only on their values.
fn sort_by_content(records: &mut [Record], relation: &Relation) {
    let attributes = || std::iter::once(relation.common_name).chain(relation.attributes());
    records.sort_by(|a, b| {
        let left = attributes().map(|attribute| a.get(attribute));
        let right = attributes().map(|attribute| b.get(attribute));
        left.cmp(right)
    });
}
