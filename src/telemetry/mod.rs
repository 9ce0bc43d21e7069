//! Metric names and logs.
//!
//! Every label value comes from the configuration or from a fixed list, never from a client.

mod catalogue;
mod exporter;
mod instruments;
pub(crate) mod log;
mod timings;

pub(crate) use catalogue::names;
pub(crate) use exporter::Exporter;
pub(crate) use instruments::{
    CacheMetrics, CacheResult, ClusterMetrics, ListenerMetrics, Outcome, Refusal, UpstreamMetrics,
};
