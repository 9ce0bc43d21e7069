//! Plans one query at one remote upstream, sends its requests and collects the matching records.

use futures_util::future::join_all;
use jiff::Timestamp;
use tokio::time::Instant;

use super::context::{FetchCtx, Response};
use super::dialect::{Dialect, FetchStatus, Fields, NextStep, Projection};
use crate::backend::cache::{UpstreamCache, supersets};
use crate::backend::mapping::{
    Condition, Planner, Prepared, Requests, ResolvedMapping, RowFilter, Schema, UnsupportedError,
    broken_mapping, searchable_subset,
};
use crate::ir::{
    Answer, Attribute, FaultKind, Predicate, Query, Record, RecordOrder, union_records,
};
use crate::telemetry::CacheResult;
use crate::upstream::CacheEntry;

/// A remote plan is the requests that answer one query at one upstream.
pub(super) struct RemotePlan<'a, D: Dialect> {
    dialect: &'a D,
    ctx: FetchCtx<'a>,
    projection: Projection<'a>,
    predicate: Predicate,
    /// This is empty when no record can match.
    pub requests: Requests<D::Request>,
    /// If the plan is for only some of the matches, this says why it cannot be for all.
    subset_because: Option<Box<UnsupportedError>>,
}

/// This is what the backend needs to know about a run besides its answer.
pub(super) struct RunStatus {
    /// A reply suggests that the schema has changed.
    pub is_schema_stale: bool,
    /// Some records have already gone to the client.
    pub has_flushed: bool,
    /// If the answer was made from one cached reply alone, this is when that was requested.
    pub cached_at: Option<Instant>,
}

impl<'a, D: Dialect> RemotePlan<'a, D> {
    /// Plans the query, or as much of it as can be asked if the client accepts that.
    pub(super) fn new(
        dialect: &'a D,
        ctx: FetchCtx<'a>,
        query: &'a Query,
        predicate: &Predicate,
    ) -> Result<Self, UnsupportedError> {
        let plan_for = |predicate: &Predicate| Self::for_predicate(dialect, ctx, query, predicate);
        let error = match plan_for(predicate) {
            Err(error) if query.accepts_subset => error,
            result => return result,
        };
        let can_plan =
            |part: &Predicate| plan_for(part).is_ok_and(|plan| !plan.requests.is_empty());
        let Some(subset) = searchable_subset(predicate, &can_plan) else { return Err(error) };
        Ok(Self { subset_because: Some(Box::new(error)), ..plan_for(&subset)? })
    }

    fn for_predicate(
        dialect: &'a D,
        ctx: FetchCtx<'a>,
        query: &'a Query,
        predicate: &Predicate,
    ) -> Result<Self, UnsupportedError> {
        let dialect = dialect.for_client(query, ctx.pinned.is_some());
        let schema = dialect.schema();
        let predicate = predicate.simplify(&|term| schema.const_value(term));
        let shared = ctx.cache.is_some();
        let fields = if shared {
            shown_fields(schema, query.relation.declared())
        } else {
            let mut fields = shown_fields(schema, used_attributes(query));
            predicate.for_each_term(&mut |term| add_shown(&mut fields, schema, term.attribute));
            fields
        };
        let projection = Projection { query, fields, shared };
        let mut plan = Self {
            dialect,
            ctx,
            projection,
            predicate,
            requests: Requests::new(),
            subset_because: None,
        };
        plan.requests = plan.plan_requests()?;
        if plan.requests.len() > 1 && !shared {
            // Overlapping answers are told apart by their values, so every field is fetched.
            plan.projection.fields = shown_fields(schema, query.relation.declared());
            plan.requests = plan.plan_requests()?;
        }
        Ok(plan)
    }

    fn plan_requests(&self) -> Result<Requests<D::Request>, UnsupportedError> {
        if self.predicate == Predicate::Always(false) {
            return Ok(Requests::new());
        }
        let prepare = |conditions: &[_]| self.dialect.prepare(&self.projection, conditions);
        let planner =
            Planner { mapping: self.ctx.mapping, schema: self.dialect.schema(), prepare: &prepare };
        let mut requests =
            planner.plan(&self.predicate, || self.dialect.full_scan(&self.projection))?;
        for index in 0..requests.len() {
            if let Some(decomposed) = requests[index].decomposed.take() {
                requests.push(*decomposed);
            }
        }
        Ok(requests)
    }

    /// Sends the requests and fills in an empty answer.
    pub(super) async fn run(&self, answer: &mut Answer) -> RunStatus {
        let mut filter = self.new_filter();
        // The rarer paths are boxed, because every query pays to copy the largest future.
        let (mut status, cached_at) = match self.requests.as_slice() {
            [only] => {
                filter.sender = self.ctx.sender;
                match self.ctx.cache {
                    None => self.fetch(only, None, &mut filter).await,
                    Some(cache) => Box::pin(self.fetch_cached(cache, only, &mut filter)).await,
                }
            }
            _ => (Box::pin(self.fetch_all(&mut filter.records)).await, None),
        };
        if (filter.has_flushed || !filter.records.is_empty())
            && let Some(error) = self.broken_mapping()
        {
            status.faults.push(self.ctx.fault(FaultKind::Unsupported, &error));
        }
        if let Some(error) = &self.subset_because {
            status.faults.push(self.ctx.fault(FaultKind::Unsupported, &error.to_string()));
        }
        let run_status = RunStatus {
            is_schema_stale: status.is_schema_stale,
            has_flushed: filter.has_flushed,
            cached_at: if status.faults.is_empty() { cached_at } else { None },
        };
        answer.records = filter.records;
        answer.faults = status.faults;
        answer.referrals = status.referrals;
        answer.has_ignored_hint = status.has_ignored_hint;
        answer.order = if status.ranked { RecordOrder::Ranked } else { RecordOrder::Arbitrary };
        // SNQP states times in whole seconds.
        answer.as_of = status.as_of.and_then(|time| Timestamp::from_second(time.as_second()).ok());
        run_status
    }

    /// Describes the first attribute of the answer that is mapped to a missing field.
    fn broken_mapping(&self) -> Option<String> {
        let query = self.projection.query;
        for attribute in used_attributes(query) {
            if let ResolvedMapping::Broken(field) = self.dialect.schema().resolved(attribute) {
                return Some(broken_mapping(query.relation.name_of(attribute), field));
            }
        }
        None
    }

    fn new_filter(&self) -> RowFilter<'_> {
        RowFilter::new(self.dialect.schema(), self.ctx.mapping, &self.predicate)
    }

    /// Sends a request, unless `cache_hit` is its reply, and has the dialect read the reply.
    /// The time is that of `cache_hit`, if nothing had to be sent.
    async fn fetch(
        &self,
        mut prepared: &Prepared<D::Request>,
        mut cache_hit: Option<CacheEntry>,
        filter: &mut RowFilter<'_>,
    ) -> (FetchStatus, Option<Instant>) {
        let query = self.projection.query;
        let mut has_t_bound = query.fresher_than.is_some();
        let mut as_of = None;
        loop {
            let cached_at = cache_hit.as_ref().map(|entry| entry.sent_at);
            let mut response = match cache_hit.take() {
                Some(entry) => Response::from(entry),
                None => {
                    let key = prepared.request.as_ref();
                    let with_metadata = self.dialect.add_hop_metadata(key, query);
                    let wire_request = with_metadata.as_ref().unwrap_or(key);
                    self.ctx.send(query, key, wire_request, D::is_complete).await
                }
            };
            response.has_t_bound = has_t_bound;
            as_of = as_of.into_iter().chain(response.as_of).min();
            match self
                .dialect
                .read_reply(&self.ctx, &self.projection, prepared, response, filter)
                .await
            {
                NextStep::Done(mut status) => {
                    status.record_data_time(as_of);
                    if let Some(caveat) = &prepared.caveat
                        && status.faults.is_empty()
                    {
                        status
                            .faults
                            .push(self.ctx.fault(FaultKind::Unsupported, &caveat.to_string()));
                    }
                    return (status, cached_at);
                }
                NextStep::ResendWithoutTBound => has_t_bound = false,
                NextStep::Fallback(fallback) => prepared = fallback,
            }
        }
    }

    /// Works like [`Self::fetch`], but first looks for a cached reply to this or a broader request.
    async fn fetch_cached(
        &self,
        cache: &UpstreamCache,
        prepared: &Prepared<D::Request>,
        filter: &mut RowFilter<'_>,
    ) -> (FetchStatus, Option<Instant>) {
        let cache_hit = cache.get_fresh(prepared.request.as_ref(), self.projection.query);
        if cache_hit.is_some() {
            cache.metrics.record(CacheResult::Hit);
        } else if let Some((records, status)) =
            Box::pin(self.answer_from_superset(cache, &prepared.conditions)).await
        {
            cache.metrics.record(CacheResult::Derived);
            filter.records = records;
            return (status, None);
        }
        self.fetch(prepared, cache_hit, filter).await
    }

    /// Sends all requests at once, and keeps each record that several of them find only once.
    async fn fetch_all(&self, records: &mut Vec<Record>) -> FetchStatus {
        let fetches = self.requests.iter().map(|prepared| async move {
            let mut filter = self.new_filter();
            let (status, _) = match self.ctx.cache {
                None => self.fetch(prepared, None, &mut filter).await,
                Some(cache) => self.fetch_cached(cache, prepared, &mut filter).await,
            };
            (filter.records, status)
        });
        let mut record_sets = Vec::new();
        let mut merged = FetchStatus::default();
        for (records, status) in join_all(fetches).await {
            record_sets.push(records);
            merged.is_schema_stale |= status.is_schema_stale;
            merged.has_ignored_hint |= status.has_ignored_hint;
            // The answers to alternatives have no order between them, but each keeps its own.
            merged.ranked |= status.ranked;
            merged.record_data_time(status.as_of);
            merged.referrals.extend(status.referrals);
            for fault in status.faults {
                if !merged.faults.contains(&fault) {
                    merged.faults.push(fault);
                }
            }
        }
        *records = union_records(record_sets);
        merged
    }

    /// Filters the cached reply to a broader request, where that is sure to give the same answer.
    async fn answer_from_superset(
        &self,
        cache: &UpstreamCache,
        conditions: &[Condition],
    ) -> Option<(Vec<Record>, FetchStatus)> {
        let fields = &self.dialect.schema().fields;
        let (prepared, entry, residual_fields) = supersets(conditions, cache.has_wildcards())
            .find_map(|superset| {
                let residual_fields: Fields = superset
                    .iter()
                    .filter(|condition| condition.residual)
                    .map(|condition| condition.field)
                    .collect();
                if residual_fields.iter().any(|field| !fields[*field].readable) {
                    return None;
                }
                let prepared = self.dialect.prepare(&self.projection, &superset).ok()?;
                let entry = cache.get_fresh(prepared.request.as_ref(), self.projection.query)?;
                Some((prepared, entry, residual_fields))
            })?;
        let mut filter = self.new_filter();
        filter.required_fields = &residual_fields;
        let (status, _) = self.fetch(&prepared, Some(entry), &mut filter).await;
        if !filter.has_required_fields || !status.faults.is_empty() || !status.referrals.is_empty()
        {
            return None;
        }
        Some((filter.records, status))
    }
}

/// Yields the attributes whose values shape the answer, besides those that select its records.
fn used_attributes(query: &Query) -> impl Iterator<Item = Attribute> {
    let sorted_by = query.paging.sort_keys.iter().map(|key| key.attribute);
    query.projection.iter().copied().chain(query.relation.key).chain(sorted_by)
}

/// Returns the fields that the attributes are made from and that the client may see.
fn shown_fields(schema: &Schema, attributes: impl Iterator<Item = Attribute>) -> Fields {
    let mut fields = Fields::new();
    for attribute in attributes {
        add_shown(&mut fields, schema, attribute);
    }
    fields
}

/// Adds an attribute's shown fields. The list stays sorted, so that it makes a stable cache key.
fn add_shown(fields: &mut Fields, schema: &Schema, attribute: Attribute) {
    for field in schema.resolved(attribute).fields() {
        if schema.fields[*field].shown
            && let Err(position) = fields.binary_search(field)
        {
            fields.insert(position, *field);
        }
    }
}
