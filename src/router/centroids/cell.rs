//! Holds one upstream's centroid, and decides whether it can be relied on.
//!
//! A centroid's words never change, but its date does. Invalidating the date takes effect at once
//! in every index that holds the centroid, with no rebuild.

use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU8, Ordering};

use arc_swap::ArcSwapOption;
use jiff::Timestamp;
use tokio::sync::Notify;

use crate::backend::{CentroidBuilder, UpstreamMapping};
use crate::config::{CentroidSource, Diagnostic, Remote};
use crate::ir::{Centroid, Protocol, Query};
use crate::router::{BoundUpstream, Router};
use crate::wire::whois::cip::{AGE_HEADER, CentroidChanges, parse_time};

const MAX_FILE_BYTES: u64 = 256 << 20;
/// The date of an invalidated centroid, which makes it too old for any use.
const INVALIDATED: i64 = i64::MIN;

/// A centroid with the time at which it was last known to be accurate.
pub(crate) struct DatedCentroid {
    pub centroid: Centroid,
    /// The centroid was accurate at this time, in milliseconds since 1970.
    as_of: AtomicI64,
    /// Its source vouched for it at this time, from which `max_age` counts. That is later than
    /// `as_of` if the source is a gateway that relies on older centroids.
    reported_at: AtomicI64,
}

/// The place where one upstream's centroid is kept, shared by its polling task and by queries.
#[derive(Default)]
pub(crate) struct CentroidCell {
    pub(super) current: ArcSwapOption<DatedCentroid>,
    /// The hop count that the upstream reported, plus one, or zero if it is not polled.
    pub(super) hops: AtomicU8,
    /// The server handle that the upstream gave in its last report.
    pub(super) handle: ArcSwapOption<String>,
    /// Wakes the polling task when the upstream sends DATA-CHANGED.
    pub(super) data_changed: Notify,
    /// Counts the DATA-CHANGED messages, so that the result of a poll that overlapped one is not
    /// trusted.
    pub(super) change_count: AtomicI64,
}

/// Returns the age in milliseconds of the data behind the last report. An age that cannot be read is
/// taken to be the greatest.
pub(super) fn data_age(reports: &[CentroidChanges]) -> i64 {
    match reports.last().and_then(|report| report.headers.get(AGE_HEADER)) {
        Some(seconds) => 1000 * i64::from(seconds.parse().unwrap_or(u32::MAX)),
        None => 0,
    }
}

impl DatedCentroid {
    pub(super) fn as_of(&self) -> i64 {
        self.as_of.load(Ordering::Relaxed)
    }
}

impl CentroidCell {
    /// Makes a cell whose centroid never expires, for data that cannot change while it is in use.
    pub(crate) fn permanent(centroid: Option<Centroid>) -> Self {
        let cell = Self::default();
        if let Some(centroid) = centroid {
            cell.set(centroid, i64::MAX, 0);
        }
        cell
    }

    /// Reads a centroid file. The centroid is dated by the End-time of the file's last report, or
    /// by the clock if that time is in the future.
    pub(crate) fn load(
        path: &Path,
        mapping: &UpstreamMapping,
        remote: &Remote,
    ) -> Result<Self, Diagnostic> {
        let unusable = |reason: &dyn std::fmt::Display| {
            Diagnostic::new(path, None, format!("cannot use the centroid: {reason}"))
                .hint("make one with: nomengate centroid")
        };
        if std::fs::metadata(path).is_ok_and(|metadata| metadata.len() > MAX_FILE_BYTES) {
            return Err(unusable(&"it is larger than 256 MiB"));
        }
        let reports = {
            let bytes = std::fs::read(path).map_err(|error| unusable(&error))?;
            CentroidChanges::parse_all(&bytes).map_err(|error| unusable(&error))?
        };
        let template = remote.template(&mapping.relation);
        let mut builder = CentroidBuilder::default();
        for report in &reports {
            builder.apply(report, template, true).map_err(|error| unusable(&error))?;
        }
        let end_time = reports
            .last()
            .and_then(|report| parse_time(report.headers.get("End-time")?))
            .ok_or_else(|| unusable(&"it has no valid End-time"))?;
        let cell = Self::default();
        let reported_at = end_time.min(Timestamp::now()).as_millisecond();
        cell.set(builder.build(mapping, remote), reported_at, data_age(&reports));
        Ok(cell)
    }

    /// Stores a centroid. If its words are unchanged, only the date is updated, so that the index
    /// need not be rebuilt.
    pub(super) fn set(&self, centroid: Centroid, reported_at: i64, data_age: i64) {
        let as_of = (reported_at - data_age).max(0);
        if let Some(current) = &*self.current.load()
            && current.centroid == centroid
        {
            current.as_of.store(as_of, Ordering::Relaxed);
            current.reported_at.store(reported_at, Ordering::Relaxed);
            return;
        }
        self.invalidate();
        let dated =
            DatedCentroid { centroid, as_of: as_of.into(), reported_at: reported_at.into() };
        self.current.store(Some(Arc::new(dated)));
    }

    /// Stops the current centroid from ruling anything out.
    pub(super) fn invalidate(&self) {
        if let Some(current) = &*self.current.load() {
            current.reported_at.store(INVALIDATED, Ordering::Relaxed);
        }
    }
}

impl BoundUpstream {
    /// Returns whether the upstream's centroid is obtained by polling it.
    pub(crate) fn is_polled(&self) -> bool {
        matches!(self.config.centroid.source, CentroidSource::Poll { .. })
    }

    /// Returns the server handle that the upstream gave when it was last polled.
    pub(crate) fn polled_handle(&self) -> Option<Arc<String>> {
        self.centroid_cell.handle.load_full()
    }

    /// Returns whether the centroid is within its `max_age`, and is newer than the last write that
    /// went through this gateway.
    pub(super) fn is_fresh(&self, centroid: &DatedCentroid, now_millis: i64) -> bool {
        let reported_at = centroid.reported_at.load(Ordering::Relaxed);
        let age = i128::from(now_millis.saturating_sub(reported_at));
        let max_age = self.config.centroid.max_age.as_millis().cast_signed();
        age < max_age
            && self
                .cluster
                .as_ref()
                .is_none_or(|cluster| cluster.generation.written_at() < reported_at)
    }

    /// Returns the upstream's centroid, if it can be relied on now.
    pub(super) fn fresh_centroid(&self) -> Option<Arc<DatedCentroid>> {
        let current = self.centroid_cell.current.load_full();
        current.filter(|centroid| self.is_fresh(centroid, Timestamp::now().as_millisecond()))
    }

    /// Returns whether the upstream has a centroid that can be relied on now.
    pub(crate) fn has_centroid(&self) -> bool {
        self.fresh_centroid().is_some()
    }

    /// Returns whether the upstream itself decides what matches this query. An SNQP or CNRP server
    /// does so for clients of its own protocol, and may match more than the words in its centroid.
    pub(super) fn matches_natively(&self, query: &Query) -> bool {
        matches!(self.protocol(), Some(Protocol::Snqp | Protocol::Cnrp))
            && query.client_protocol == self.protocol()
    }

    /// Returns whether a DATA-CHANGED is from this upstream. It must come from the address of one
    /// of its servers or from loopback, and must name the upstream's handle or that server's port.
    fn is_sender(&self, from: IpAddr, port: Option<u16>, handle: &str) -> bool {
        let Some(cluster) = &self.cluster else { return false };
        let handle_matches =
            self.polled_handle().is_some_and(|polled| polled.eq_ignore_ascii_case(handle));
        cluster.addrs().iter().any(|(socket, _)| {
            (socket.ip() == from || from.is_loopback())
                && (handle_matches || Some(socket.port()) == port)
        })
    }
}

impl Router {
    /// Handles DATA-CHANGED: invalidates the sender's centroid, and has the sender polled again.
    /// Returns false if the sender is not a polled upstream.
    pub(crate) fn record_data_changed(
        &self,
        from: IpAddr,
        port: Option<u16>,
        handle: &str,
    ) -> bool {
        let mut found = false;
        for upstream in &self.upstreams {
            if upstream.is_polled() && upstream.is_sender(from, port, handle) {
                let cell = &upstream.centroid_cell;
                cell.change_count.fetch_add(1, Ordering::SeqCst);
                cell.invalidate();
                cell.data_changed.notify_one();
                found = true;
            }
        }
        found
    }
}
