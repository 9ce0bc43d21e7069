//! One query at one remote upstream: plan the requests, map the rows, filter the records.

use std::sync::atomic::Ordering;

use futures_util::future::join_all;

use super::broader;
use super::dialect::{Ask, Dialect, Errand, Fetched};
use super::peer::{Oldest, Peer};
use super::pushdown::{Condition, Planner, Prepared};
use super::schema::{Rule, Schema, broken_mapping};
use crate::ir::{
    Answer, Attribute, FaultKind, Order, Predicate, Query, Record, RecordBuilder, unite,
};
use crate::telemetry::CacheResult;

/// A search that has been planned.
pub(crate) struct Search<'a, D: Dialect> {
    dialect: &'a D,
    peer: Peer<'a>,
    ask: Ask<'a>,
    predicate: Predicate,
    /// Empty when no record can match.
    pub requests: Vec<Prepared<D::Request>>,
}

impl<'a, D: Dialect> Search<'a, D> {
    /// Fails with the requirement that cannot be met.
    pub(crate) fn plan(
        dialect: &'a D,
        peer: Peer<'a>,
        query: &'a Query,
        predicate: &Predicate,
    ) -> Result<Self, String> {
        let dialect = dialect.view(query, peer.pinned.is_some());
        let schema = dialect.schema();
        let predicate = predicate.assuming(&|term| schema.verdict(term));
        let all_fields = || shown_fields(schema, query.relation.declared());
        let mut needed: Vec<Attribute> = used_attributes(query).collect();
        predicate.for_each_term(&mut |term| needed.push(term.attribute));
        let shared = peer.shelf.is_some();
        let ask = Ask {
            query,
            fields: if shared { all_fields() } else { shown_fields(schema, needed) },
            shared,
        };
        let mut search = Self { dialect, peer, ask, predicate, requests: Vec::new() };
        search.requests = search.requests()?;
        if search.requests.len() > 1 && !shared {
            // Overlapping answers are told apart by their values, so fetch all there are.
            search.ask.fields = all_fields();
            search.requests = search.requests()?;
        }
        Ok(search)
    }

    fn requests(&self) -> Result<Vec<Prepared<D::Request>>, String> {
        if self.predicate == Predicate::Always(false) {
            return Ok(Vec::new());
        }
        let prepare = |conditions: &[_]| self.dialect.prepare(&self.ask, conditions);
        let planner = Planner {
            binding: self.peer.binding,
            schema: self.dialect.schema(),
            prepare: &prepare,
        };
        planner.plan(&self.predicate, || self.dialect.everything(&self.ask))
    }

    /// Also returns whether the schema seems out of date.
    pub(crate) async fn run(&self) -> (Answer, bool) {
        let (query, oldest) = (self.ask.query, Oldest::new());
        let errand = Errand { peer: self.peer, query, oldest: &oldest };
        let (records, mut fetched) = match self.requests.as_slice() {
            [only] => self.fetch(errand, only).await,
            several => {
                merge(Box::pin(join_all(several.iter().map(|own| self.fetch(errand, own)))).await)
            }
        };
        let is_broken = |own| match self.dialect.schema().rule(own) {
            Rule::Broken(field) => Some(broken_mapping(query.relation.name_of(own), field)),
            _ => None,
        };
        let broken = used_attributes(query).find_map(is_broken).filter(|_| !records.is_empty());
        fetched
            .faults
            .extend(broken.map(|problem| self.peer.fault(FaultKind::Requirement, &problem)));
        let order = if fetched.ranked { Order::Ranked } else { Order::Arbitrary };
        let Fetched { faults, referrals, outdated, .. } = fetched;
        (Answer { records, faults, referrals, order, current_through: oldest.get() }, outdated)
    }

    async fn fetch(
        &self,
        errand: Errand<'_>,
        prepared: &Prepared<D::Request>,
    ) -> (Vec<Record>, Fetched) {
        let held = errand.peer.cached(prepared.request.as_ref(), errand.query);
        if let Some(shelf) = errand.peer.shelf {
            if held.is_some() {
                shelf.metrics.count(CacheResult::Hit);
            } else if let Some(found) = Box::pin(self.derive(
                errand,
                &prepared.conditions,
                shelf.has_wildcards.load(Ordering::Relaxed),
            ))
            .await
            {
                shelf.metrics.count(CacheResult::Derived);
                return found;
            }
        }
        let held = held.as_ref().map(|entry| (prepared.request.as_ref(), entry));
        let errand = Errand { peer: Peer { held, ..errand.peer }, ..errand };
        let (records, fetched, _) = self.read(errand, prepared, &[]).await;
        (records, fetched)
    }

    /// Answers from the cached reply to a broader request, where that is sure to give the same.
    async fn derive(
        &self,
        errand: Errand<'_>,
        conditions: &[Condition],
        with_prefixes: bool,
    ) -> Option<(Vec<Record>, Fetched)> {
        let fields = &self.dialect.schema().fields;
        let checkable = |variant: &Vec<Condition>| {
            variant.iter().all(|own| !own.withheld || fields[own.field].readable)
        };
        let (broader, entry, withheld) =
            broader::variants(conditions, with_prefixes).filter(checkable).find_map(|variant| {
                let broader = self.dialect.prepare(&self.ask, &variant).ok()?;
                let entry = errand.peer.cached(broader.request.as_ref(), errand.query)?;
                Some((
                    broader,
                    entry,
                    variant
                        .iter()
                        .filter(|own| own.withheld)
                        .map(|own| own.field)
                        .collect::<Vec<_>>(),
                ))
            })?;
        let errand = Errand {
            peer: Peer { held: Some((broader.request.as_ref(), &entry)), ..errand.peer },
            ..errand
        };
        let (records, fetched, all_shown) = self.read(errand, &broader, &withheld).await;
        (all_shown && fetched.faults.is_empty() && fetched.referrals.is_empty())
            .then_some((records, fetched))
    }

    /// Also says whether each of `checked` had a value in every row. A value that is missing may be
    /// one that the server searches but does not show.
    async fn read(
        &self,
        errand: Errand<'_>,
        prepared: &Prepared<D::Request>,
        checked: &[usize],
    ) -> (Vec<Record>, Fetched, bool) {
        let schema = self.dialect.schema();
        let (mut records, mut builder, mut all_shown) =
            (Vec::new(), RecordBuilder::default(), true);
        let fetched = self
            .dialect
            .fetch(errand, prepared, &mut |row, settled| {
                let value_of = |field: usize| row.get(&schema.fields[field].name);
                all_shown &= checked.iter().all(|field| !value_of(*field).is_empty());
                let record = schema.record(self.peer.binding, &mut builder, value_of);
                records.extend(self.predicate.holds(&record, settled).then_some(record));
            })
            .await;
        (records, fetched, all_shown)
    }
}

/// The attributes whose values shape the answer, besides those that select its records.
fn used_attributes(query: &Query) -> impl Iterator<Item = Attribute> {
    let sorted_by = query.arrangement.order.iter().map(|key| key.attribute);
    query.projection.iter().copied().chain(query.relation.key).chain(sorted_by)
}

fn shown_fields(schema: &Schema, attributes: impl IntoIterator<Item = Attribute>) -> Vec<usize> {
    let fields = attributes.into_iter().flat_map(|attribute| schema.rule(attribute).fields());
    let mut fields: Vec<usize> =
        fields.copied().filter(|field| schema.fields[*field].shown).collect();
    fields.sort_unstable();
    fields.dedup();
    fields
}

fn merge(answers: Vec<(Vec<Record>, Fetched)>) -> (Vec<Record>, Fetched) {
    let (records, outcomes): (Vec<_>, Vec<_>) = answers.into_iter().unzip();
    let mut merged = Fetched::default();
    for fetched in outcomes {
        merged.outdated |= fetched.outdated;
        merged.referrals.extend(fetched.referrals);
        for fault in fetched.faults {
            merged.faults.extend((!merged.faults.contains(&fault)).then_some(fault));
        }
    }
    (unite(records), merged)
}
