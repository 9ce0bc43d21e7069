//! Metric handles, registered once so that a request looks nothing up and every series starts at 0.

use std::sync::Arc;
use std::time::Duration;

use metrics::{Counter, counter};

use super::names;
use super::timings::Timings;
use crate::ir::{Fault, FaultKind, Protocol};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Complete,
    /// Some upstream answered, and some is missing.
    Partial,
    /// No upstream answered.
    Failed,
    /// The client stopped the query or left.
    Cancelled,
}

impl Outcome {
    const NAMES: [&str; 4] = ["complete", "partial", "failed", "cancelled"];

    pub(crate) fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    Denied,
    Connections,
    Rate,
    Invalid,
    TooLong,
    Timeout,
    Tls,
    ProxyHeader,
}

impl Refusal {
    const NAMES: [&str; 8] =
        ["denied", "connections", "rate", "invalid", "too_long", "timeout", "tls", "proxy_header"];

    pub(crate) fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }
}

pub(crate) struct ListenerMetrics {
    pub connections: Counter,
    requests: [Counter; 4],
    duration: Arc<Timings>,
    refusals: [Counter; 8],
}

impl ListenerMetrics {
    pub(crate) fn new(listener: &str, protocol: Protocol) -> Self {
        let labels = [("listener", listener.to_owned()), ("protocol", protocol.name().to_owned())];
        let with = |key, value: &str| [&labels[..], &[(key, value.to_owned())]].concat();
        Self {
            connections: counter!(names::CONNECTIONS, &labels),
            requests: Outcome::NAMES.map(|name| counter!(names::REQUESTS, &with("outcome", name))),
            duration: Timings::register(names::REQUEST_DURATION, &labels),
            refusals: Refusal::NAMES.map(|name| counter!(names::REFUSALS, &with("reason", name))),
        }
    }

    pub(crate) fn answered(&self, outcome: Outcome, duration: Duration) {
        self.requests[outcome as usize].increment(1);
        self.duration.record(duration);
    }

    pub(crate) fn refused(&self, refusal: Refusal) {
        self.refusals[refusal as usize].increment(1);
    }
}

fn count_by(
    name: &'static str,
    upstream: &str,
    label: &'static str,
    value: &'static str,
) -> Counter {
    counter!(name, "upstream" => upstream.to_owned(), label => value)
}

pub(crate) struct UpstreamMetrics {
    pub pruned: Counter,
    polls: [Counter; 2],
    queries: Counter,
    duration: Arc<Timings>,
    faults: [Counter; 4],
}

impl UpstreamMetrics {
    pub(crate) fn new(upstream: &str) -> Self {
        let labels = [("upstream", upstream.to_owned())];
        Self {
            pruned: counter!(names::PRUNED, &labels),
            polls: ["failure", "success"]
                .map(|own| count_by(names::POLLS, upstream, "result", own)),
            queries: counter!(names::UPSTREAM_QUERIES, &labels),
            duration: Timings::register(names::UPSTREAM_DURATION, &labels),
            faults: FaultKind::ALL
                .map(|own| count_by(names::UPSTREAM_FAULTS, upstream, "kind", own.name())),
        }
    }

    pub(crate) fn polled(&self, succeeded: bool) {
        self.polls[usize::from(succeeded)].increment(1);
    }

    pub(crate) fn answered(&self, faults: &[Fault], duration: Duration) {
        self.queries.increment(1);
        self.duration.record(duration);
        if let Some(fault) = faults.last() {
            self.faults[fault.kind as usize].increment(1);
        }
    }
}

pub(crate) struct ClusterMetrics {
    pub retries: Counter,
    pub hedges: Counter,
    pub denied: Counter,
    pub dns_failures: Counter,
}

impl ClusterMetrics {
    pub(crate) fn new(upstream: &str) -> Self {
        let kind = |kind| count_by(names::RETRIES, upstream, "kind", kind);
        let dns_failures = counter!(names::DNS_FAILURES, "upstream" => upstream.to_owned());
        Self { retries: kind("retry"), hedges: kind("hedge"), denied: kind("denied"), dns_failures }
    }
}

#[derive(Clone, Copy)]
pub(crate) enum CacheResult {
    Hit,
    /// From the reply to a broader request.
    Derived,
    /// From the same request, which was in flight.
    Joined,
    Stale,
    Miss,
}

pub(crate) struct CacheMetrics([Counter; 5]);

impl CacheMetrics {
    pub(crate) fn new(upstream: &str) -> Self {
        let results = ["hit", "derived", "joined", "stale", "miss"];
        Self(results.map(|result| count_by(names::CACHE_LOOKUPS, upstream, "result", result)))
    }

    pub(crate) fn count(&self, result: CacheResult) {
        self.0[result as usize].increment(1);
    }
}
