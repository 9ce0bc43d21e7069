//! One upstream's centroid, and whether it can be relied on.

use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU8, Ordering};

use arc_swap::ArcSwapOption;
use jiff::Timestamp;
use tokio::sync::Notify;

use crate::backend::{Binding, Reported};
use crate::config::{CentroidSource, Problem, Remote, Repository};
use crate::ir::{Centroid, Protocol, Query};
use crate::router::{Directory, Target};
use crate::wire::whois::cip::{Changes, parse_time};

const MOST_FILE_BYTES: u64 = 256 << 20;
const WITHDRAWN: i64 = i64::MIN;

pub(crate) struct Known {
    pub centroid: Centroid,
    /// When it was last sure to be true, in milliseconds since 1970.
    as_of: AtomicI64,
}

#[derive(Default)]
pub(crate) struct Slot {
    pub(super) known: ArcSwapOption<Known>,
    /// As the upstream reported it, plus one. Zero if it is not polled.
    pub(super) hops: AtomicU8,
    pub(super) handle: ArcSwapOption<String>,
    /// Tells the poller that the data has changed.
    pub(super) stale: Notify,
    /// Counts those tellings, so that a poll that crossed one is not believed.
    pub(super) changes: AtomicI64,
}

impl Known {
    pub(super) fn as_of(&self) -> i64 {
        self.as_of.load(Ordering::Relaxed)
    }
}

impl Slot {
    /// For data that cannot change behind it.
    pub(crate) fn of(centroid: Option<Centroid>) -> Self {
        let slot = Self::default();
        centroid.into_iter().for_each(|centroid| slot.set(centroid, i64::MAX));
        slot
    }

    pub(crate) fn load(path: &Path, binding: &Binding, remote: &Remote) -> Result<Self, Problem> {
        let unusable = |why: String| {
            Problem::new(path, None, format!("cannot use the centroid: {why}"))
                .hint("make one with: nomengate centroid")
        };
        if std::fs::metadata(path).is_ok_and(|own| own.len() > MOST_FILE_BYTES) {
            return Err(unusable("it is larger than 256 MiB".to_owned()));
        }
        let reports =
            Changes::parse_all(&std::fs::read(path).map_err(|error| unusable(error.to_string()))?)
                .map_err(unusable)?;
        let mut reported = Reported::default();
        reports
            .iter()
            .try_for_each(|report| reported.apply(report, remote.template(&binding.relation), true))
            .map_err(unusable)?;
        let time = reports
            .last()
            .and_then(|last| parse_time(last.headers.get("End-time")?))
            .ok_or_else(|| unusable("it has no valid End-time".to_owned()))?;
        let slot = Self::default();
        slot.set(reported.centroid(binding, remote), time.min(Timestamp::now()).as_millisecond());
        Ok(slot)
    }

    /// The same words are only dated anew, so that the index can stay.
    pub(super) fn set(&self, centroid: Centroid, as_of: i64) {
        match self.known.load().as_ref().filter(|own| own.centroid == centroid) {
            Some(same) => same.as_of.store(as_of, Ordering::Relaxed),
            None => {
                self.withdraw();
                self.known.store(Some(Arc::new(Known { centroid, as_of: as_of.into() })));
            }
        }
    }

    pub(super) fn withdraw(&self) {
        self.known.load().iter().for_each(|known| known.as_of.store(WITHDRAWN, Ordering::Relaxed));
    }
}

impl Target {
    pub(crate) fn is_polled(&self) -> bool {
        matches!(self.settings.centroid.source, CentroidSource::Poll { .. })
    }

    pub(crate) fn polled_handle(&self) -> Option<Arc<String>> {
        self.slot.handle.load_full()
    }

    pub(super) fn trusts(&self, known: &Known, now: i64) -> bool {
        i128::from(now.saturating_sub(known.as_of()))
            < self.settings.centroid.max_age.as_millis().cast_signed()
            && self
                .cluster
                .as_ref()
                .is_none_or(|cluster| cluster.epoch.written_at() < known.as_of())
    }

    /// Its centroid, if that can be relied on now.
    pub(super) fn known(&self) -> Option<Arc<Known>> {
        self.slot
            .known
            .load_full()
            .filter(|known| self.trusts(known, Timestamp::now().as_millisecond()))
    }

    pub(crate) fn has_centroid(&self) -> bool {
        self.known().is_some()
    }

    /// Such a server has the last word for clients of its own protocol, and may match more than its words.
    pub(super) fn judges_for_itself(&self, query: &Query) -> bool {
        let Repository::Remote(remote) = &self.settings.repository else { return false };
        matches!(remote.protocol, Protocol::Snqp | Protocol::Cnrp)
            && query.dialect == Some(remote.protocol)
    }
}

impl Directory {
    /// Stops relying on the centroid of a polled server, and polls it. False if there is no such server.
    pub(crate) fn note_data_changed(&self, from: IpAddr, port: Option<u16>, handle: &str) -> bool {
        let is_sender = |target: &&Arc<Target>| {
            let is_named =
                target.polled_handle().is_some_and(|own| own.eq_ignore_ascii_case(handle));
            let mut places = target.cluster.iter().flat_map(|cluster| cluster.places());
            places.any(|(socket, _)| {
                (socket.ip() == from || from.is_loopback())
                    && (is_named || Some(socket.port()) == port)
            })
        };
        let senders =
            self.targets.iter().filter(|own| own.is_polled()).filter(is_sender).inspect(|target| {
                target.slot.changes.fetch_add(1, Ordering::SeqCst);
                target.slot.withdraw();
                target.slot.stale.notify_one();
            });
        senders.count() > 0
    }
}
