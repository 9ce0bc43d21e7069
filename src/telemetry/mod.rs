//! Metrics and logs.
//!
//! Every label value comes from the configuration or from a fixed list, never from a client.

mod exporter;
mod handles;
mod histogram;
pub(crate) mod log;
pub(crate) mod names;

pub(crate) use exporter::Exporter;
pub(crate) use handles::{
    CacheMetrics, CacheResult, ClusterMetrics, ListenerMetrics, QueryStatus, RejectReason,
    UpstreamMetrics,
};
