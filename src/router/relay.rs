//! Sends a client's own request to the upstream that its listener stands in for, beside the
//! ordinary sub-queries to the other upstreams of the route.

use std::sync::Arc;

use futures_util::future::join;
use tokio::time::Instant;

use super::{BoundUpstream, Login, Plan, QueryResult, Router, TooManyRecordsError};
use crate::backend::{Relay, Relayed};
use crate::ir::{Fault, FaultKind, Protocol, Relation};

/// This is the upstream that a listener stands in for.
#[derive(Clone, Copy)]
pub(crate) struct Presented<'a> {
    pub upstream: &'a Arc<BoundUpstream>,
    pub relay: &'a Relay,
}

/// This is a request that is to reach the presented upstream as it is.
pub(crate) struct RelayedQuery {
    pub line: Vec<u8>,
    /// The plan's query means the same, so the other upstreams can be asked too.
    pub is_translated: bool,
    /// A term is on this field, which is no attribute but which other CCSO servers may have too.
    pub hidden_field: Option<String>,
    /// The gateway may find records that the upstream does not, under other spellings.
    pub has_other_spellings: bool,
}

impl Router {
    /// Finds an upstream that some listener of this relation presents itself as.
    pub(crate) fn presented(&self, name: &str, relation: &Relation) -> Option<Presented<'_>> {
        let upstream = self.upstreams.iter().find(|upstream| {
            upstream.config.name == name && upstream.mapping.relation.name == relation.name
        })?;
        Some(Presented { upstream, relay: upstream.relay.as_deref()? })
    }
}

impl Presented<'_> {
    /// Returns the deadline of a request that starts now.
    pub(crate) fn deadline(&self) -> Instant {
        Instant::now() + self.upstream.config.timeout
    }

    pub(crate) fn is_upstream_of(&self, login: &Login) -> bool {
        Arc::ptr_eq(&login.upstream.backend, &self.upstream.backend)
    }
}

impl Plan {
    /// Executes the plan, but sends `request` to the presented upstream. The first result is `None`
    /// if the route does not lead there. The second has what the gateway finds besides.
    pub(crate) async fn execute_with_relay(
        mut self,
        presented: Presented<'_>,
        request: RelayedQuery,
        max_records: usize,
        login: Option<&Login>,
    ) -> (Option<Relayed>, Result<QueryResult, TooManyRecordsError>) {
        let upstream = presented.upstream;
        let upstream_id = &upstream.mapping.upstream_id;
        let is_asked =
            self.sub_queries.iter().any(|sub_query| Arc::ptr_eq(&sub_query.upstream, upstream));
        self.query.relayed_to = Some(Arc::clone(upstream_id));
        self.query.max_records = max_records;
        let mut unasked = Vec::new();
        if let Some(field) = &request.hidden_field {
            let message = format!("The field {field} is no attribute, so it cannot be searched");
            for other in self.sub_queries.iter().map(|sub_query| &sub_query.upstream) {
                if other.protocol() == Some(Protocol::Ccso) && !Arc::ptr_eq(other, upstream) {
                    unasked.push(Fault::new(
                        FaultKind::Unsupported,
                        &message,
                        &other.mapping.upstream_id,
                    ));
                }
            }
        }
        self.sub_queries.retain(|sub_query| {
            request.is_translated
                && (request.has_other_spellings || !Arc::ptr_eq(&sub_query.upstream, upstream))
        });
        let relay = async {
            if !is_asked {
                return None;
            }
            let started = Instant::now();
            let relayed = match login {
                Some(login) if presented.is_upstream_of(login) => {
                    login.session.relay_search(request.line, presented.deadline()).await
                }
                _ => presented.relay.search(request.line, &self.query, presented.deadline()).await,
            };
            upstream.metrics.record_query(&relayed.faults, started.elapsed());
            Some(relayed)
        };
        let (relayed, mut result) = join(relay, self.gather(login)).await;
        let relayed_count = relayed.as_ref().map_or(0, |relayed| relayed.entry_count);
        if result.as_ref().is_ok_and(|result| relayed_count + result.records.len() > max_records) {
            return (None, Err(TooManyRecordsError(max_records)));
        }
        if let Ok(result) = &mut result {
            // Only the reply to the client's own request can make a fault for this upstream.
            result.faults.retain(|fault| fault.upstream_id != *upstream_id);
            result.faults.append(&mut unasked);
        }
        (relayed, result)
    }
}
