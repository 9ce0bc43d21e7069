//! Counts each query in the listener's metrics and writes its line of the access log.
//!
//! A frontend creates a [`QueryLog`], executes the plan itself, records each result and then
//! finishes the log. Every query is logged exactly once, even if its client goes away.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::time::Instant;

use super::ListenerSnapshot;
use crate::backend::Relayed;
use crate::ir::{Fault, Query, ServerTimes};
use crate::router::{QueryResult, TooManyRecordsError};
use crate::telemetry::{QueryStatus, log};

/// A guard that times one query. If it is dropped before [`Self::finish`], it logs the query as
/// cancelled, with the results recorded so far.
pub(crate) struct QueryLog<'a> {
    snapshot: &'a ListenerSnapshot,
    client: SocketAddr,
    started_at: Instant,
    server_times: Option<ServerTimes>,
    fields: LogFields,
    is_finished: bool,
}

/// The parts of an access log line that depend on neither the client nor the duration. The response
/// cache stores them, so that a hit is logged like the query that it repeats.
#[derive(Default)]
pub(crate) struct LogFields {
    /// The relation's name and the predicate as text. It is `None` if the access log is off.
    description: Option<Box<(String, String)>>,
    records: usize,
    /// How many upstreams answered with no fault.
    upstreams_ok: usize,
    /// The kind and location of each fault. Its text is left out, since it may quote the query.
    missing: Vec<String>,
}

impl<'a> QueryLog<'a> {
    /// Starts timing a query. `redact` is set if the client has asked that its values not be logged.
    pub(crate) fn new(
        snapshot: &'a ListenerSnapshot,
        client: SocketAddr,
        query: &mut Query,
        redact: bool,
    ) -> Self {
        let mut fields = LogFields::default();
        if snapshot.log.access {
            let with_values = snapshot.log.query_values && !redact;
            let predicate = query.predicate.describe(&query.relation, with_values);
            fields.description = Some(Box::new((query.relation.name.clone(), predicate)));
            query.server_times = Some(ServerTimes::default());
        }
        let server_times = query.server_times.clone();
        Self {
            snapshot,
            client,
            started_at: Instant::now(),
            server_times,
            fields,
            is_finished: false,
        }
    }

    /// Adds the query's result, or one part of a streamed result, to what will be logged.
    pub(crate) fn record(&mut self, result: &Result<QueryResult, TooManyRecordsError>) {
        let fields = &mut self.fields;
        let Ok(result) = result else {
            fields.missing.push("too many records".to_owned());
            return;
        };
        fields.records += result.records.len();
        fields.upstreams_ok += result.upstreams_ok;
        if !result.referrals.is_empty() {
            fields.missing.push("referral".to_owned());
        }
        self.record_faults(&result.faults);
    }

    /// Adds the reply of an upstream that was sent the client's own request.
    pub(crate) fn record_relayed(&mut self, relayed: &Relayed) {
        self.fields.records += relayed.entry_count;
        if relayed.faults.is_empty() {
            self.fields.upstreams_ok += 1;
        }
        self.record_faults(&relayed.faults);
    }

    fn record_faults(&mut self, faults: &[Fault]) {
        for fault in faults {
            self.fields.missing.push(format!(
                "{} {}",
                fault.kind.name(),
                fault.upstream_id.location
            ));
        }
    }

    /// Counts and logs the query as having run to its end. Returns the fields that were logged.
    pub(crate) fn finish(mut self) -> LogFields {
        self.is_finished = true;
        self.write_as(self.fields.status());
        std::mem::take(&mut self.fields)
    }

    fn write_as(&self, status: QueryStatus) {
        let elapsed = self.started_at.elapsed();
        self.fields.write_as(
            status,
            self.snapshot,
            self.client,
            elapsed,
            self.server_times.as_ref(),
        );
    }
}

impl Drop for QueryLog<'_> {
    fn drop(&mut self) {
        if !self.is_finished {
            self.write_as(QueryStatus::Cancelled);
        }
    }
}

impl LogFields {
    /// Counts and logs a query that was answered from the response cache.
    pub(super) fn write(&self, snapshot: &ListenerSnapshot, client: SocketAddr, elapsed: Duration) {
        self.write_as(self.status(), snapshot, client, elapsed, None);
    }

    /// Returns the status of a query that ran to its end.
    fn status(&self) -> QueryStatus {
        if self.missing.is_empty() {
            QueryStatus::Complete
        } else if self.upstreams_ok > 0 || self.records > 0 {
            QueryStatus::Partial
        } else {
            QueryStatus::Failed
        }
    }

    fn write_as(
        &self,
        status: QueryStatus,
        snapshot: &ListenerSnapshot,
        client: SocketAddr,
        elapsed: Duration,
        server_times: Option<&ServerTimes>,
    ) {
        snapshot.metrics.record_query(status, elapsed);
        if let Some((relation, query)) = self.description.as_deref() {
            tracing::info!(
                target: log::ACCESS,
                request_id = %log::next_request_id(),
                listener = %snapshot.config.name,
                client = %client,
                relation = %relation,
                query,
                outcome = %status.name(),
                records = self.records,
                missing = self.missing.join(", "),
                milliseconds = elapsed.as_micros() as f64 / 1000.0,
                servers = server_times.map(ToString::to_string).unwrap_or_default(),
                "query"
            );
        }
    }
}
