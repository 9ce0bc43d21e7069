//! Finds the record that an id names.

use std::sync::Arc;

use percent_encoding::percent_decode_str;

use super::{RecordIds, serves};
use crate::frontend::{ConnInfo, ListenerSnapshot};
use crate::ir::text::fold_case;
use crate::ir::{Comparison, Pattern, Predicate, Query, Record, Relation};
use crate::router::{BoundUpstream, QueryResult, Router, TooManyRecordsError};
use crate::sync::TimeSlice;

/// What an id says about its record.
pub(in crate::frontend) struct ParsedId<'a> {
    /// A predicate that matches the record, and perhaps others.
    pub superset: Predicate,
    /// Whether every record that meets it has this id, or would if it were alone in an answer.
    pub is_exact: bool,
    is_tagged: bool,
    /// The location of the upstream that the id names, unless it names a hash.
    location: Option<&'a str>,
}

impl<'a> ParsedId<'a> {
    /// Returns `None` if no record can have this id.
    pub(in crate::frontend) fn new(
        id: &str,
        router: &'a Router,
        relation: &Relation,
    ) -> Option<Self> {
        let (label, upstream_name) = id.rsplit_once('@')?;
        let tagged_label = label.rsplit_once('~').map(|(label, _)| label);
        let label = tagged_label.unwrap_or(label);
        let decoded =
            |text: &str| Some(Pattern::literal(&percent_decode_str(text).decode_utf8().ok()?));
        let by_label = match label.strip_suffix('~') {
            Some("") => Predicate::Always(true),
            Some(name) => relation.compare(
                relation.common_name,
                Comparison::Words,
                decoded(&name.replace('.', " "))?,
            ),
            None => relation.compare(relation.key?, Comparison::Whole, decoded(label)?),
        };
        let upstream = router.upstreams.iter().find(|upstream| {
            serves(upstream, relation) && upstream.config.name.eq_ignore_ascii_case(upstream_name)
        });
        let by_source = match upstream {
            Some(upstream) => {
                let location = Pattern::literal(&upstream.mapping.upstream_id.location);
                relation.compare(relation.source(), Comparison::Whole, location)
            }
            None if upstream_name.starts_with('~') => Predicate::Always(true),
            None => return None,
        };
        Some(Self {
            superset: Predicate::all([by_label, by_source]),
            is_exact: tagged_label.is_none() && upstream.is_some(),
            is_tagged: tagged_label.is_some(),
            location: upstream.map(|upstream| upstream.mapping.upstream_id.location.as_str()),
        })
    }
}

/// Returns what a query must require in order to take each route that leads this client to the upstream.
/// If the upstream is not known, as after a referral, any route may lead to it.
fn route_conditions(
    conn: &ConnInfo,
    snapshot: &ListenerSnapshot,
    relation: &Relation,
    location: Option<&str>,
) -> Vec<Predicate> {
    // Upstreams that have one location share a name in ids.
    let is_named = |upstream: &Arc<BoundUpstream>| {
        location.is_none_or(|location| upstream.mapping.upstream_id.location == location)
    };
    let mut conditions = Vec::new();
    for route in snapshot.router.allowed_routes(relation, conn.client_info(snapshot)) {
        if !route.upstreams.iter().any(is_named) {
            continue;
        }
        conditions.push(Predicate::all(route.config.when.iter().map(|(attribute, values)| {
            let has_value =
                |value: &Pattern| relation.compare(*attribute, Comparison::Words, value.clone());
            Predicate::any(values.iter().map(has_value))
        })));
    }
    let is_unique =
        snapshot.router.upstreams.iter().filter(|upstream| is_named(upstream)).count() == 1;
    if is_unique && conditions.contains(&Predicate::Always(true)) {
        vec![Predicate::Always(true)]
    } else {
        conditions
    }
}

/// Finds the record that has an id. An upstream with several records of one key gives them all.
///
/// The result has no faults if the record was found. `query` is a query for all its attributes.
pub(in crate::frontend) async fn find(
    conn: &ConnInfo,
    snapshot: &ListenerSnapshot,
    query: Query,
    id: &str,
) -> Result<(QueryResult, RecordIds), TooManyRecordsError> {
    let (router, relation) = (&snapshot.router, &query.relation);
    let mut faults = Vec::new();
    if let Some(parsed) = ParsedId::new(id, router, relation) {
        for condition in route_conditions(conn, snapshot, relation, parsed.location) {
            let predicate = Predicate::all([parsed.superset.clone(), condition]);
            let result = conn.execute(snapshot, Query { predicate, ..query.clone() }).await?;
            let mut candidate_ids = RecordIds::empty(router, relation);
            candidate_ids.is_always_tagged = parsed.is_tagged;
            let (records, found_id) = select(result.records, candidate_ids, id).await;
            if !records.is_empty() {
                let mut ids = RecordIds::new(router, relation, &records).await;
                ids.requested_id = found_id.filter(|_| parsed.is_tagged);
                return Ok((QueryResult { records, ..QueryResult::default() }, ids));
            }
            faults.extend(result.faults);
        }
    }
    faults.dedup();
    Ok((QueryResult { faults, ..QueryResult::default() }, RecordIds::empty(router, relation)))
}

/// Keeps the candidates that get the wanted id, in any letter case. Also returns that id as it is written.
async fn select(
    candidates: Vec<Record>,
    mut ids: RecordIds,
    wanted: &str,
) -> (Vec<Record>, Option<String>) {
    let folded = |id: &str| {
        String::from_iter(percent_decode_str(id).decode_utf8_lossy().chars().map(fold_case))
    };
    let wanted = folded(wanted);
    let (mut records, mut found_id) = (Vec::new(), None);
    let mut slice = TimeSlice::default();
    for record in candidates {
        let id = ids.assign(&record);
        if folded(&id) == wanted {
            records.push(record);
            found_id = Some(id);
        }
        slice.step().await;
    }
    (records, found_id)
}
