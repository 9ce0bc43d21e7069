//! Counts each query and writes its line of the access log, however it ends.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::time::Instant;

use super::Service;
use crate::ir::Query;
use crate::router::{Login, Merged, Plan, TooMany};
use crate::telemetry::{Outcome, log};

pub(crate) struct Report<'a> {
    service: &'a Service,
    client: SocketAddr,
    began: Instant,
    summary: Summary,
    is_written: bool,
}

/// What is said of a query, besides who asked and how long it took.
#[derive(Default)]
pub(crate) struct Summary {
    /// The relation and the condition, when there is an access log.
    described: Option<Box<(String, String)>>,
    records: usize,
    heard: usize,
    /// The kind and location of each fault. Its text is left out, since it may quote the query.
    missing: Vec<String>,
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
            let with_values = service.log.query_values && !discreet;
            (query.relation.name.clone(), query.predicate.describe(&query.relation, with_values))
        };
        let described = service.log.access.then(|| describe().into());
        let summary = Summary { described, ..Summary::default() };
        Self { service, client, began: Instant::now(), summary, is_written: false }
    }

    pub(crate) fn add(&mut self, part: &Result<Merged, TooMany>) {
        let Summary { records, heard, missing, .. } = &mut self.summary;
        let Ok(merged) = part else { return missing.push("too many records".to_owned()) };
        *records += merged.records.len();
        *heard += merged.heard;
        if !merged.referrals.is_empty() {
            missing.push("referral".to_owned());
        }
        for fault in &merged.faults {
            missing.push(format!("{} {}", fault.kind.name(), fault.origin.location));
        }
    }

    pub(crate) fn finish(mut self) -> Summary {
        self.is_written = true;
        self.summary.write(self.service, self.client, self.began.elapsed());
        std::mem::take(&mut self.summary)
    }

    /// Waits for the whole answer.
    pub(crate) async fn merge(
        mut self,
        plan: &Plan,
        login: Option<&Login>,
    ) -> Result<(Merged, Summary), TooMany> {
        let merged = plan.merge(self.service.settings.max_records, login).await;
        self.add(&merged);
        let summary = self.finish();
        merged.map(|merged| (merged, summary))
    }
}

impl Drop for Report<'_> {
    fn drop(&mut self) {
        if !self.is_written {
            let took = self.began.elapsed();
            self.summary.write_as(Outcome::Cancelled, self.service, self.client, took);
        }
    }
}

impl Summary {
    pub(super) fn write(&self, service: &Service, client: SocketAddr, took: Duration) {
        let outcome = match self.missing[..] {
            [] => Outcome::Complete,
            _ if self.heard + self.records > 0 => Outcome::Partial,
            _ => Outcome::Failed,
        };
        self.write_as(outcome, service, client, took);
    }

    fn write_as(&self, outcome: Outcome, service: &Service, client: SocketAddr, took: Duration) {
        service.metrics.answered(outcome, took);
        if let Some((relation, query)) = self.described.as_deref() {
            tracing::info!(
                target: log::ACCESS,
                request_id = %log::next_request_id(),
                listener = %service.settings.name,
                client = %client,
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
