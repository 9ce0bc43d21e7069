//! Maps an upstream's rows to records, and keeps those that match.

use std::cell::Cell;
use std::sync::Arc;

use super::schema::Schema;
use super::{Binding, Outlet};
use crate::ir::{Predicate, Record, RecordBuilder, Term};
use crate::wire::Row;

pub(crate) struct Sieve<'a> {
    schema: &'a Schema,
    binding: &'a Binding,
    predicate: &'a Predicate,
    builder: RecordBuilder,
    pub(super) outlet: Option<&'a Outlet>,
    /// Fields that the server may have searched without showing them.
    pub(super) checked: &'a [usize],
    /// Each of `checked` has had a value in every row.
    pub(super) has_shown_all: bool,
    /// Those that have not been passed on.
    pub(super) records: Vec<Record>,
    pub(super) has_passed_on: bool,
    /// A field that some row hides, so that nobody can tell whether the row matches.
    pub(super) undecided: Option<usize>,
}

impl<'a> Sieve<'a> {
    pub(super) fn new(schema: &'a Schema, binding: &'a Binding, predicate: &'a Predicate) -> Self {
        Self {
            schema,
            binding,
            predicate,
            builder: RecordBuilder::default(),
            outlet: None,
            checked: &[],
            has_shown_all: true,
            records: Vec::new(),
            has_passed_on: false,
            undecided: None,
        }
    }

    /// Takes a whole row, with the terms that the upstream has settled.
    pub(super) fn add(&mut self, row: &Row<'_>, settled: &[Arc<Term>]) {
        let value_of = |field: usize| row.get(&self.schema.fields[field].name);
        self.has_shown_all &= self.checked.iter().all(|field| !value_of(*field).is_empty());
        let record = self.schema.record(self.binding, &mut self.builder, value_of);
        let hidden = Cell::new(None);
        let verdict = |term: &Arc<Term>| {
            if settled.iter().any(|own| Arc::ptr_eq(own, term)) {
                return Some(true);
            }
            let mut fields = self.schema.rule(term.attribute).fields().iter().copied();
            let field = fields.find(|field| row.hides(&self.schema.fields[*field].name));
            hidden.set(field.or(hidden.get()));
            field.is_none().then(|| term.matches(record.get(term.attribute)))
        };
        match self.predicate.decide(&verdict) {
            Some(true) => self.records.push(record),
            Some(false) => {}
            None => self.undecided = hidden.get(),
        }
    }

    /// Hands the records so far to a client that takes them in parts.
    pub(super) async fn pass_on(&mut self) {
        match self.outlet.filter(|_| !self.records.is_empty()) {
            Some(outlet) => {
                self.has_passed_on = true;
                Box::pin(outlet.offer(std::mem::take(&mut self.records))).await;
            }
            None => tokio::task::yield_now().await,
        }
    }
}
