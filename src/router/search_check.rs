//! The search that an upstream's `health.query` makes at each of its servers.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::time::Instant;

use crate::backend::{Backend, UpstreamMapping};
use crate::config::{self, UpstreamKind};
use crate::ir::{Predicate, Query};
use crate::upstream::{CheckError, CheckTarget, SearchCheck};

/// A query that must find a record, with the backend that asks it.
struct HealthQuery {
    backend: Arc<dyn Backend>,
    query: Query,
    predicate: Predicate,
}

/// Returns the upstream's check, if it has one for the relation of `mapping`.
pub(super) fn for_upstream(
    config: &config::Upstream,
    mapping: &UpstreamMapping,
    backend: &Arc<dyn Backend>,
) -> Option<Arc<dyn SearchCheck>> {
    let UpstreamKind::Remote(remote) = &config.kind else { return None };
    let condition = remote.cluster.health_query.as_ref()?;
    let query = config::parse_health_query(condition, &mapping.relation).ok()?;
    let predicate = mapping.specialize(&query.predicate).unwrap_or(Predicate::Always(false));
    Some(Arc::new(HealthQuery { backend: Arc::clone(backend), query, predicate }))
}

impl SearchCheck for HealthQuery {
    fn run<'a>(
        &'a self,
        target: &'a CheckTarget,
        deadline: Instant,
    ) -> BoxFuture<'a, Result<(), CheckError>> {
        Box::pin(async move {
            let answer =
                self.backend.search_at(target, &self.query, &self.predicate, deadline).await;
            match answer.faults.first() {
                _ if !answer.records.is_empty() => Ok(()),
                Some(fault) => Err(CheckError::Search(fault.message.clone())),
                None => Err(CheckError::NoRecord),
            }
        })
    }
}
