//! Handles to the metrics that requests update.
//!
//! They are registered when the configuration is loaded, so that a request looks nothing up and
//! every series starts at 0. Each array of counters is indexed by the enum of its label's values.

use std::sync::Arc;
use std::time::Duration;

use metrics::{Counter, counter};

use super::histogram::Histogram;
use super::names;
use crate::ir::{Fault, FaultKind, Protocol};

/// Says how a client's query ended. It is the `outcome` label.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum QueryStatus {
    /// No upstream's records are missing.
    Complete,
    /// Some upstream answered, but the records of another may be missing.
    Partial,
    /// No upstream answered.
    Failed,
    /// The client stopped the query or left.
    Cancelled,
}

impl QueryStatus {
    const NAMES: [&str; 4] = ["complete", "partial", "failed", "cancelled"];

    pub(crate) fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }
}

/// Says why a listener rejected a connection or a request. It is the `reason` label.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RejectReason {
    Denied,
    Connections,
    Rate,
    Invalid,
    TooLong,
    Timeout,
    Tls,
    ProxyHeader,
}

impl RejectReason {
    const NAMES: [&str; 8] =
        ["denied", "connections", "rate", "invalid", "too_long", "timeout", "tls", "proxy_header"];

    pub(crate) fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }
}

/// The metrics of one listener.
pub(crate) struct ListenerMetrics {
    pub connections: Counter,
    requests: [Counter; 4],
    duration: Arc<Histogram>,
    rejections: [Counter; 8],
}

impl ListenerMetrics {
    pub(crate) fn new(listener: &str, protocol: Protocol) -> Self {
        let labels = [("listener", listener.to_owned()), ("protocol", protocol.name().to_owned())];
        let labels_with = |key, value: &str| [&labels[..], &[(key, value.to_owned())]].concat();
        Self {
            connections: counter!(names::CONNECTIONS, &labels),
            requests: QueryStatus::NAMES
                .map(|name| counter!(names::REQUESTS, &labels_with("outcome", name))),
            duration: Histogram::register(names::REQUEST_DURATION, &labels),
            rejections: RejectReason::NAMES
                .map(|name| counter!(names::REFUSALS, &labels_with("reason", name))),
        }
    }

    pub(crate) fn record_query(&self, status: QueryStatus, duration: Duration) {
        self.requests[status as usize].increment(1);
        self.duration.record(duration);
    }

    pub(crate) fn record_rejection(&self, reason: RejectReason) {
        self.rejections[reason as usize].increment(1);
    }
}

/// Registers a counter that has the label `upstream` and one other.
fn upstream_counter(
    name: &'static str,
    upstream: &str,
    label: &'static str,
    value: &'static str,
) -> Counter {
    counter!(name, "upstream" => upstream.to_owned(), label => value)
}

/// The metrics of the queries that are routed to one upstream, and of the polls for its centroid.
pub(crate) struct UpstreamMetrics {
    pub pruned: Counter,
    polls: [Counter; 2],
    queries: Counter,
    duration: Arc<Histogram>,
    faults: [Counter; 4],
}

impl UpstreamMetrics {
    pub(crate) fn new(upstream: &str) -> Self {
        let labels = [("upstream", upstream.to_owned())];
        Self {
            pruned: counter!(names::PRUNED, &labels),
            polls: ["failure", "success"]
                .map(|result| upstream_counter(names::POLLS, upstream, "result", result)),
            queries: counter!(names::UPSTREAM_QUERIES, &labels),
            duration: Histogram::register(names::UPSTREAM_DURATION, &labels),
            faults: FaultKind::ALL.map(|kind| {
                upstream_counter(names::UPSTREAM_FAULTS, upstream, "kind", kind.name())
            }),
        }
    }

    pub(crate) fn record_poll(&self, succeeded: bool) {
        self.polls[usize::from(succeeded)].increment(1);
    }

    /// Records one query. Of several faults, only the last is counted.
    pub(crate) fn record_query(&self, faults: &[Fault], duration: Duration) {
        self.queries.increment(1);
        self.duration.record(duration);
        if let Some(fault) = faults.last() {
            self.faults[fault.kind as usize].increment(1);
        }
    }
}

/// The metrics of one upstream's retries and DNS lookups.
pub(crate) struct ClusterMetrics {
    pub retries: Counter,
    pub hedges: Counter,
    /// This counts the retries and hedges that the retry budget did not allow.
    pub retries_denied: Counter,
    pub dns_failures: Counter,
    pub batched: Counter,
}

impl ClusterMetrics {
    pub(crate) fn new(upstream: &str) -> Self {
        let retry_counter = |kind| upstream_counter(names::RETRIES, upstream, "kind", kind);
        Self {
            retries: retry_counter("retry"),
            hedges: retry_counter("hedge"),
            retries_denied: retry_counter("denied"),
            batched: counter!(names::UPSTREAM_BATCHED, "upstream" => upstream.to_owned()),
            dns_failures: counter!(names::DNS_FAILURES, "upstream" => upstream.to_owned()),
        }
    }
}

/// Says how a request to an upstream that has a cache was answered. It is the `result` label.
#[derive(Clone, Copy)]
pub(crate) enum CacheResult {
    /// A fresh reply to the same request was in the cache.
    Hit,
    /// The answer was derived from the cached reply to a broader request.
    Derived,
    /// The same request was in flight already, and its reply was shared.
    Joined,
    /// The upstream failed, and an expired reply was used instead.
    Stale,
    /// The request was sent to the upstream.
    Miss,
}

/// The counts of one upstream's cache lookups, by result, and of its replies that were too large.
pub(crate) struct CacheMetrics {
    lookups: [Counter; 5],
    pub oversized: Counter,
}

impl CacheMetrics {
    pub(crate) fn new(upstream: &str) -> Self {
        let results = ["hit", "derived", "joined", "stale", "miss"];
        Self {
            lookups: results
                .map(|result| upstream_counter(names::CACHE_LOOKUPS, upstream, "result", result)),
            oversized: counter!(names::CACHE_OVERSIZED, "upstream" => upstream.to_owned()),
        }
    }

    pub(crate) fn record(&self, result: CacheResult) {
        self.lookups[result as usize].increment(1);
    }
}
