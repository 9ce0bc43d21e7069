//! Maps an upstream's rows to records, and keeps those that match.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::sync::Arc;

use tokio::sync::mpsc;

use super::configured::UpstreamMapping;
use super::schema::Schema;
use crate::ir::{Predicate, Record, RecordBuilder, Term};
use crate::sync::yield_slice;
use crate::wire::Row;

/// This channel carries batches of records to a client that reads a long answer as it is decoded.
pub(crate) type RecordSender = mpsc::Sender<Vec<Record>>;

/// A row filter applies the part of a predicate that the upstream did not decide.
pub(crate) struct RowFilter<'a> {
    schema: &'a Schema,
    mapping: &'a UpstreamMapping,
    predicate: &'a Predicate,
    builder: RecordBuilder,
    /// If this is set, [`Self::flush`] sends the records on instead of keeping them.
    pub sender: Option<&'a RecordSender>,
    /// The result is exact only if every row has a value in each of these fields, because the
    /// server may search a value that it does not show.
    pub required_fields: &'a [usize],
    /// Every row so far has had a value in each of `required_fields`.
    pub has_required_fields: bool,
    /// These records match and have not been flushed.
    pub records: Vec<Record>,
    /// Some records have been sent on, so the request must not be repeated.
    pub has_flushed: bool,
    /// Some row hides this field, so nobody can tell whether that row matches.
    pub hidden_field: Option<usize>,
}

/// This says whether a row satisfies the predicate.
enum Verdict {
    Match(Record),
    Miss,
    Unknown { hidden_field: Option<usize> },
}

impl<'a> RowFilter<'a> {
    pub(crate) fn new(
        schema: &'a Schema,
        mapping: &'a UpstreamMapping,
        predicate: &'a Predicate,
    ) -> Self {
        Self {
            schema,
            mapping,
            predicate,
            builder: RecordBuilder::default(),
            sender: None,
            required_fields: &[],
            has_required_fields: true,
            records: Vec::new(),
            has_flushed: false,
            hidden_field: None,
        }
    }

    /// Keeps a whole row if it matches. The upstream has already found `exact_terms` to be true.
    pub(crate) fn add(&mut self, row: &Row<'_>, exact_terms: &[Arc<Term>]) {
        let is_absent = |field: &usize| row.get(&self.schema.fields[*field].name).is_empty();
        if self.required_fields.iter().any(is_absent) {
            self.has_required_fields = false;
        }
        match self.test(row, exact_terms) {
            Verdict::Match(record) => self.records.push(record),
            Verdict::Miss => {}
            Verdict::Unknown { hidden_field } => self.hidden_field = hidden_field,
        }
    }

    /// Reports whether [`Self::add`] would keep a row.
    pub(crate) fn matches(&mut self, row: &Row<'_>, exact_terms: &[Arc<Term>]) -> bool {
        matches!(self.test(row, exact_terms), Verdict::Match(_))
    }

    /// Reports whether the hidden fields of a row leave it open whether the row matches.
    pub(crate) fn is_undecided(&mut self, row: &Row<'_>) -> bool {
        matches!(self.test(row, &[]), Verdict::Unknown { .. })
    }

    /// Returns the fields that the predicate tests.
    pub(crate) fn tested_fields(&self) -> BTreeSet<usize> {
        let mut fields = BTreeSet::new();
        self.predicate.for_each_term(&mut |term| {
            fields.extend(self.schema.resolved(term.attribute).fields());
        });
        fields
    }

    fn test(&mut self, row: &Row<'_>, exact_terms: &[Arc<Term>]) -> Verdict {
        let value_of = |field: usize| row.values(&self.schema.fields[field].name);
        if let Some(identity) = &row.identity {
            self.builder.set_identity(identity);
        }
        let record = self.schema.record(self.mapping, &mut self.builder, value_of);
        let hidden_field = Cell::new(None);
        let eval_term = |term: &Arc<Term>| {
            if exact_terms.iter().any(|exact| Arc::ptr_eq(exact, term)) {
                return Some(true);
            }
            for field in self.schema.resolved(term.attribute).fields() {
                if row.is_hidden(&self.schema.fields[*field].name) {
                    hidden_field.set(Some(*field));
                    return None;
                }
            }
            Some(term.matches_record(&record))
        };
        match self.predicate.eval_partial(&eval_term) {
            Some(true) => Verdict::Match(record),
            Some(false) => Verdict::Miss,
            None => Verdict::Unknown { hidden_field: hidden_field.get() },
        }
    }

    /// Sends the records so far to a streaming client. With nothing to send it yields, so that a
    /// long reply does not hold up the worker's other tasks.
    pub(crate) async fn flush(&mut self) {
        match self.sender {
            Some(sender) if !self.records.is_empty() => {
                self.has_flushed = true;
                // The channel closes only when the client has gone, and this task is then dropped.
                // The box keeps the future of a query that never streams small.
                _ = Box::pin(sender.send(std::mem::take(&mut self.records))).await;
            }
            _ => yield_slice().await,
        }
    }
}
