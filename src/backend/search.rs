//! One query at one remote upstream: plan the requests, map the rows, filter the records.

use std::sync::atomic::Ordering;

use futures_util::future::join_all;
use tokio::time::Instant;

use super::broader;
use super::dialect::{Ask, Dialect, Errand, Fetched, Fields};
use super::peer::{Peer, Provenance};
use super::pushdown::{Condition, Planner, Prepared, Requests};
use super::schema::{Rule, Schema, broken_mapping};
use super::sieve::Sieve;
use crate::ir::{Answer, Attribute, FaultKind, Order, Predicate, Query, Record, unite};
use crate::telemetry::CacheResult;

/// A search that has been planned.
pub(crate) struct Search<'a, D: Dialect> {
    dialect: &'a D,
    peer: Peer<'a>,
    ask: Ask<'a>,
    predicate: Predicate,
    /// Empty when no record can match.
    pub requests: Requests<D::Request>,
}

/// What is known after a search, besides its answer.
pub(crate) struct Ending {
    /// The schema seems out of date.
    pub is_outdated: bool,
    /// Some records have left through the outlet.
    pub has_passed_on: bool,
    /// The time of the cached reply, if the answer rests on that alone.
    pub only_cached: Option<Instant>,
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
        let needed_fields = || {
            let mut fields = shown_fields(schema, used_attributes(query));
            predicate.for_each_term(&mut |term| add_shown(&mut fields, schema, term.attribute));
            fields
        };
        let shared = peer.shelf.is_some();
        let ask =
            Ask { query, fields: if shared { all_fields() } else { needed_fields() }, shared };
        let mut search = Self { dialect, peer, ask, predicate, requests: Requests::new() };
        search.requests = search.requests()?;
        if search.requests.len() > 1 && !shared {
            // Overlapping answers are told apart by their values, so fetch all there are.
            search.ask.fields = all_fields();
            search.requests = search.requests()?;
        }
        Ok(search)
    }

    fn requests(&self) -> Result<Requests<D::Request>, String> {
        if self.predicate == Predicate::Always(false) {
            return Ok(Requests::new());
        }
        let prepare = |conditions: &[_]| self.dialect.prepare(&self.ask, conditions);
        let planner = Planner {
            binding: self.peer.binding,
            schema: self.dialect.schema(),
            prepare: &prepare,
        };
        planner.plan(&self.predicate, || self.dialect.everything(&self.ask))
    }

    /// Fills in an empty answer.
    pub(crate) async fn run(&self, answer: &mut Answer) -> Ending {
        let (query, provenance) = (self.ask.query, Provenance::new());
        let errand = Errand { peer: self.peer, query, provenance: &provenance };
        let (mut sieve, mut cached) = (self.sieve(), None);
        let mut fetched = match self.requests.as_slice() {
            [only] => {
                sieve.outlet = self.peer.outlet;
                match self.peer.shelf {
                    None => self.dialect.fetch(errand, only, &mut sieve).await,
                    Some(_) => Box::pin(self.fetch(errand, only, &mut sieve, &mut cached)).await,
                }
            }
            _ => Box::pin(self.fetch_all(errand, &mut sieve.records)).await,
        };
        let Sieve { records, has_passed_on, .. } = sieve;
        let is_broken = |own| match self.dialect.schema().rule(own) {
            Rule::Broken(field) => Some(broken_mapping(query.relation.name_of(own), field)),
            _ => None,
        };
        if (has_passed_on || !records.is_empty())
            && let Some(problem) = used_attributes(query).find_map(is_broken)
        {
            fetched.faults.push(self.peer.fault(FaultKind::Requirement, &problem));
        }
        let Fetched { faults, referrals, outdated, ranked } = fetched;
        let only_cached = cached.filter(|_| !provenance.has_asked() && faults.is_empty());
        (answer.records, answer.faults, answer.referrals) = (records, faults, referrals);
        answer.order = if ranked { Order::Ranked } else { Order::Arbitrary };
        answer.current_through = provenance.oldest();
        Ending { is_outdated: outdated, has_passed_on, only_cached }
    }

    fn sieve(&self) -> Sieve<'_> {
        Sieve::new(self.dialect.schema(), self.peer.binding, &self.predicate)
    }

    async fn fetch_all(&self, errand: Errand<'_>, records: &mut Vec<Record>) -> Fetched {
        let each = self.requests.iter().map(|prepared| async move {
            let mut sieve = self.sieve();
            let fetched = self.fetch(errand, prepared, &mut sieve, &mut None).await;
            (sieve.records, fetched)
        });
        let (answers, outcomes): (_, Vec<_>) = join_all(each).await.into_iter().unzip();
        *records = unite(answers);
        let mut merged = Fetched::default();
        for fetched in outcomes {
            merged.outdated |= fetched.outdated;
            merged.referrals.extend(fetched.referrals);
            for fault in fetched.faults {
                merged.faults.extend((!merged.faults.contains(&fault)).then_some(fault));
            }
        }
        merged
    }

    /// Through the cache, if there is one. `cached` gets the time of the reply that it holds.
    async fn fetch(
        &self,
        errand: Errand<'_>,
        prepared: &Prepared<D::Request>,
        sieve: &mut Sieve<'_>,
        cached: &mut Option<Instant>,
    ) -> Fetched {
        let held = errand.peer.cached(prepared.request.as_ref(), errand.query);
        if let Some(shelf) = errand.peer.shelf {
            let with_prefixes = shelf.has_wildcards.load(Ordering::Relaxed);
            if let Some(entry) = &held {
                shelf.metrics.count(CacheResult::Hit);
                *cached = Some(entry.asked);
            } else if let Some((records, fetched)) =
                Box::pin(self.derive(errand, &prepared.conditions, with_prefixes)).await
            {
                shelf.metrics.count(CacheResult::Derived);
                sieve.records = records;
                return fetched;
            }
        }
        let held = held.as_ref().map(|entry| (prepared.request.as_ref(), entry));
        let errand = Errand { peer: Peer { held, ..errand.peer }, ..errand };
        self.dialect.fetch(errand, prepared, sieve).await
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
        let mut sieve = self.sieve();
        sieve.checked = &withheld;
        let fetched = self.dialect.fetch(errand, &broader, &mut sieve).await;
        (sieve.has_shown_all && fetched.faults.is_empty() && fetched.referrals.is_empty())
            .then_some((sieve.records, fetched))
    }
}

/// The attributes whose values shape the answer, besides those that select its records.
fn used_attributes(query: &Query) -> impl Iterator<Item = Attribute> {
    let sorted_by = query.arrangement.order.iter().map(|key| key.attribute);
    query.projection.iter().copied().chain(query.relation.key).chain(sorted_by)
}

fn shown_fields(schema: &Schema, attributes: impl Iterator<Item = Attribute>) -> Fields {
    let mut fields = Fields::new();
    attributes.for_each(|attribute| add_shown(&mut fields, schema, attribute));
    fields
}

/// Keeps the fields in order, each once.
fn add_shown(fields: &mut Fields, schema: &Schema, attribute: Attribute) {
    for field in schema.rule(attribute).fields() {
        if !schema.fields[*field].shown {
            continue;
        }
        match fields.iter().position(|own| own >= field) {
            None => fields.push(*field),
            Some(at) if fields[at] != *field => fields.insert(at, *field),
            Some(_) => {}
        }
    }
}
