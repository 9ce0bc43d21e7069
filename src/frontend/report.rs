//! Counts each query and writes its line of the access log, however it ends.

use std::net::SocketAddr;

use tokio::time::Instant;

use super::Service;
use crate::directory::{Login, Merged, Plan, TooMany};
use crate::ir::Query;
use crate::telemetry::{Outcome, log};

pub(crate) struct Report<'a> {
    service: &'a Service,
    client: SocketAddr,
    began: Instant,
    /// The relation and the condition, when there is an access log.
    described: Option<(String, String)>,
    records: usize,
    heard: usize,
    /// The kind and location of each fault. Its text is left out, since it may quote the query.
    missing: Vec<String>,
    finished: bool,
}

impl<'a> Report<'a> {
    /// `discreet`: the client has asked that its values not be logged.
    pub(crate) fn new(
        service: &'a Service,
        client: SocketAddr,
        query: &Query,
        discreet: bool,
    ) -> Self {
        let describe = || {
            (
                query.relation.name.clone(),
                query.predicate.describe(&query.relation, service.log.query_values && !discreet),
            )
        };
        let described = service.log.access.then(describe);
        Self {
            service,
            client,
            began: Instant::now(),
            described,
            records: 0,
            heard: 0,
            missing: Vec::new(),
            finished: false,
        }
    }

    pub(crate) fn add(&mut self, part: &Result<Merged, TooMany>) {
        let Ok(merged) = part else { return self.missing.push("too many records".to_owned()) };
        self.records += merged.records.len();
        self.heard += merged.heard;
        self.missing.extend(merged.referrals.first().map(|_| "referral".to_owned()));
        self.missing.extend(
            merged
                .faults
                .iter()
                .map(|fault| format!("{} {}", fault.kind.name(), fault.origin.location)),
        );
    }

    pub(crate) fn finish(mut self) {
        self.finished = true;
    }

    /// Waits for the whole answer.
    pub(crate) async fn merge(
        mut self,
        plan: &Plan,
        login: Option<&Login>,
    ) -> Result<Merged, TooMany> {
        let merged = plan.merge(self.service.settings.max_records, login).await;
        self.add(&merged);
        self.finish();
        merged
    }
}

impl Drop for Report<'_> {
    fn drop(&mut self) {
        let outcome = match (self.finished, self.missing.is_empty()) {
            (false, _) => Outcome::Cancelled,
            (_, true) => Outcome::Complete,
            _ if self.heard + self.records > 0 => Outcome::Partial,
            _ => Outcome::Failed,
        };
        let took = self.began.elapsed();
        self.service.metrics.answered(outcome, took);
        if let Some((relation, query)) = &self.described {
            tracing::info!(
                target: log::ACCESS,
                request_id = %log::next_request_id(),
                listener = %self.service.settings.name,
                client = %self.client,
                relation = %relation,
                query,
                outcome = %outcome.name(),
                records = self.records,
                missing = self.missing.join(", "),
                milliseconds = took.as_micros() as f64 / 1000.0,
                "query"
            );
        }
    }
}
