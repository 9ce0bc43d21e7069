//! Merges the records of a query's answers into the page that the client asked for.

use smallvec::SmallVec;

use crate::ir::{Origin, Query, Record, RecordOrder, TopK};
use crate::sync::TimeSlice;

/// The records of each upstream that had some, in the order of the route.
#[derive(Default)]
pub(super) struct Answers(SmallVec<[(Vec<Record>, RecordOrder); 2]>);

impl Answers {
    pub(super) fn add(&mut self, records: Vec<Record>, order: RecordOrder) {
        if !records.is_empty() {
            self.0.push((records, order));
        }
    }

    /// Sorts the records, removes duplicates, and applies the offset and the limit, as the query
    /// says. A page of more than `max_records` is cut off after one more.
    pub(super) async fn into_page(mut self, query: &Query) -> Vec<Record> {
        let paging = &query.paging;
        let count: usize = self.0.iter().map(|(records, _)| records.len()).sum();
        let reorders = count > 1 && self.0.iter().any(|(_, order)| paging.reorders(*order));
        let keeps_all = !paging.distinct && paging.offset == 0 && count <= query.records_needed();
        if self.0.len() <= 1 && keeps_all && !reorders {
            return self.0.pop().map(|(records, _)| records).unwrap_or_default();
        }
        // The box keeps the future of a simple lookup small.
        Box::pin(self.merge(query, reorders)).await
    }

    async fn merge(self, query: &Query, reorders: bool) -> Vec<Record> {
        let mut slice = TimeSlice::default();
        let mut first_records = TopK::new(query, reorders);
        for (position, (records, order)) in (0..).zip(self.0) {
            for record in records {
                if !first_records.is_decided() {
                    first_records.offer(&record, Origin { position, order });
                }
                slice.step().await;
            }
        }
        let mut page = Vec::with_capacity(first_records.len().saturating_sub(query.paging.offset));
        for (index, record) in first_records.into_records().enumerate() {
            if index >= query.paging.offset {
                page.push(record);
            }
            slice.step().await;
        }
        page
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;
    use std::sync::Arc;

    use super::*;
    use crate::ir::{Paging, Predicate, Protocol, RecordBuilder, Relation, SortKey};

    /// Sorts everything and then takes the page, which is the definition of the result.
    fn page_by_definition(mut records: Vec<Record>, query: &Query) -> Vec<Record> {
        let paging = &query.paging;
        for key in paging.sort_keys.iter().rev() {
            let text = |record: &Record| record.get(key.attribute).to_lowercase();
            if key.descending {
                records.sort_by_key(|record| std::cmp::Reverse(text(record)));
            } else {
                records.sort_by_key(|record| (text(record).is_empty(), text(record)));
            }
        }
        let mut seen = HashSet::new();
        records.retain(|record| {
            !paging.distinct || seen.insert(record.get(query.projection[0]).to_owned())
        });
        records.into_iter().skip(paging.offset).take(paging.limit.unwrap_or(usize::MAX)).collect()
    }

    #[tokio::test]
    async fn a_page_is_that_of_a_full_sort_even_if_each_answer_was_cut_down_first() {
        let relation = Arc::new(Relation::new(
            "People".to_owned(),
            ["Name", "Room", "Number"].map(str::to_owned).into(),
        ));
        let attributes: Vec<_> = relation.declared().collect();
        let mut rng = fastrand::Rng::with_seed(18);
        let mut builder = RecordBuilder::default();
        for _ in 0..3000 {
            let mut query = Query::new(&relation, Predicate::Always(true), Protocol::Snqp);
            query.projection = [attributes[rng.usize(..2)]][..].into();
            query.max_records = rng.usize(1..30);
            let sort_key =
                |_| SortKey { attribute: attributes[rng.usize(..2)], descending: rng.bool() };
            let mut sort_keys: Vec<SortKey> = (0..2).map(sort_key).collect();
            sort_keys.truncate(rng.usize(..3));
            query.paging = Paging {
                sort_keys,
                distinct: rng.bool(),
                offset: rng.usize(..4),
                limit: rng.bool().then_some(rng.usize(..8)),
                ..Paging::default()
            };
            let mut all = Vec::new();
            let mut answers = Answers::default();
            for _ in 0..rng.usize(..4) {
                let origin = Origin { position: 0, order: RecordOrder::Stable };
                let mut cut_down = TopK::new(&query, query.paging.reorders(origin.order));
                for _ in 0..rng.usize(..20) {
                    for _ in 0..2 {
                        builder.push(["", "a", "A", "b", "ab", "c", "d", "E"][rng.usize(..8)]);
                    }
                    builder.push(&all.len().to_string());
                    let record = builder.finish(&relation, "file:test");
                    if !cut_down.is_decided() {
                        cut_down.offer(&record, origin);
                    }
                    all.push(record);
                }
                answers.add(cut_down.into_records().collect(), origin.order);
            }
            let expected = page_by_definition(all, &query);
            let page = answers.into_page(&query).await;
            if expected.len() > query.max_records {
                assert_eq!(page.len(), query.max_records + 1);
            } else {
                assert_eq!(page, expected, "{:?}", query.paging);
            }
        }
    }
}
