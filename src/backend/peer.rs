//! An upstream for the length of one query: its cache, and behind that its servers.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};

use bytes::Bytes;
use jiff::Timestamp;
use tokio::time::{Instant, timeout_at};

use super::{Binding, Outlet};
use crate::config::Caching;
use crate::ir::{Fault, FaultKind, Query};
use crate::telemetry::{CacheMetrics, CacheResult};
use crate::upstream::{Cache, Cause, Cluster, Entry, Failure, Pinned, Received, Request};

/// One upstream's use of the cache.
pub(crate) struct Shelf {
    pub cache: Arc<Cache>,
    pub rules: Caching,
    pub metrics: CacheMetrics,
    /// Some request with a wildcard has been stored, so looking for a prefix may pay.
    pub has_wildcards: AtomicBool,
}

#[derive(Clone, Copy)]
pub(crate) struct Peer<'a> {
    pub cluster: &'a Arc<Cluster>,
    pub binding: &'a Binding,
    pub deadline: Instant,
    pub shelf: Option<&'a Arc<Shelf>>,
    /// A client's own connection. Nothing read from it is cached.
    pub pinned: Option<&'a Pinned>,
    /// A request, and the reply to use instead of sending it.
    pub held: Option<(&'a Request, &'a Entry)>,
    /// For a client that takes a long answer in parts.
    pub outlet: Option<&'a Outlet>,
}

/// Where the data of one answer has come from.
pub(crate) struct Provenance {
    /// The time of the oldest, in seconds.
    oldest: AtomicI64,
    /// Some reply was not the one that was held.
    has_asked: AtomicBool,
}

impl Provenance {
    pub(crate) fn new() -> Self {
        Self { oldest: i64::MAX.into(), has_asked: false.into() }
    }

    pub(crate) fn note(&self, time: Timestamp) {
        self.oldest.fetch_min(time.as_second(), Ordering::Relaxed);
    }

    pub(crate) fn oldest(&self) -> Option<Timestamp> {
        let second = Some(self.oldest.load(Ordering::Relaxed)).filter(|own| *own != i64::MAX)?;
        Timestamp::from_second(second).ok()
    }

    pub(crate) fn has_asked(&self) -> bool {
        self.has_asked.load(Ordering::Relaxed)
    }
}

/// A request for records.
pub(crate) struct Search<'a> {
    pub query: &'a Query,
    /// What the reply is cached under.
    pub plain: &'a Request,
    /// What is sent: the same, with the query's t-bound and path where the server takes them.
    pub dressed: &'a Request,
    pub is_complete: fn(&[u8]) -> bool,
    pub provenance: &'a Provenance,
}

impl Peer<'_> {
    pub(crate) fn fault(&self, kind: FaultKind, error: &str) -> Fault {
        Fault::new(kind, error, &self.binding.origin)
    }

    /// The whole reply, past the cache.
    pub(crate) async fn call(&self, request: &Request) -> Result<Bytes, Fault> {
        Box::pin(self.cluster.read(request, self.deadline))
            .await
            .map_err(|failure| failure.to_fault(&self.binding.origin))
    }

    /// A cached reply that is fresh enough for the query.
    pub(crate) fn cached(&self, request: &Request, query: &Query) -> Option<Entry> {
        let shelf = self.shelf?;
        let entry = shelf.cache.get(&self.cluster.epoch, request)?;
        let recent = query.fresher_than.is_none_or(|bound| entry.asked_at > bound);
        (recent && entry.asked.elapsed() < shelf.rules.ttl).then_some(entry)
    }

    /// As much of the reply as there is, and why it may not be all there should be.
    pub(crate) async fn receive(&self, search: Search<'_>) -> (Received, Option<Fault>) {
        if let Some((_, entry)) = self.held.filter(|(own, _)| *own == search.plain) {
            search.provenance.note(entry.asked_at);
            return (entry.reply.clone().into(), None);
        }
        search.provenance.has_asked.store(true, Ordering::Relaxed);
        let (outcome, stale) = match (self.pinned, self.shelf) {
            (Some(pinned), _) => (Box::pin(pinned.call(search.dressed, self.deadline)).await, None),
            (_, None) => (self.cluster.receive(search.dressed, self.deadline).await, None),
            (_, Some(shelf)) => {
                let (outcome, stale) = Box::pin(self.refresh(shelf, &search)).await;
                outcome.iter().for_each(|entry| search.provenance.note(entry.asked_at));
                (outcome.map(|entry| entry.reply.into()), stale)
            }
        };
        match outcome {
            Ok(reply) => (reply, stale),
            Err(failure) => {
                let fault = failure.to_fault(&self.binding.origin);
                (failure.received, Some(fault))
            }
        }
    }

    /// Asks the upstream. If it is down, a stale reply may stand in, with a fault that says so.
    async fn refresh(
        &self,
        shelf: &Arc<Shelf>,
        search: &Search<'_>,
    ) -> (Result<Entry, Failure>, Option<Fault>) {
        if let Some(entry) = self.cached(search.plain, search.query) {
            shelf.metrics.count(CacheResult::Hit);
            return (Ok(entry), None);
        }
        let key = self.cluster.epoch.key(search.plain);
        let fetch = {
            let (cluster, shelf, key) = (Arc::clone(self.cluster), Arc::clone(shelf), key.clone());
            let (request, deadline, is_complete) = (
                Request { may_spool: false, ..search.dressed.clone() },
                self.deadline,
                search.is_complete,
            );
            async move {
                let (asked, asked_at) = (Instant::now(), Timestamp::now());
                let entry =
                    Entry { reply: cluster.read(&request, deadline).await?, asked, asked_at };
                if is_complete(&entry.reply) {
                    shelf.has_wildcards.fetch_or(request.bytes.contains(&b'*'), Ordering::Relaxed);
                    shelf.cache.store(key, &entry);
                }
                Ok(entry)
            }
        };
        // A request in flight is older than any t-bound of now. And two gateways that route to each
        // other must not each wait for the other's.
        let (outcome, joined) =
            if search.query.fresher_than.is_some() || search.query.path.len() > 1 {
                (fetch.await, false)
            } else {
                let shared =
                    timeout_at(self.deadline + super::SLACK, shelf.cache.share(key, fetch)).await;
                shared.unwrap_or((Err(Cause::TimedOut.into()), true))
            };
        let is_down = |failure: &&Failure| !matches!(failure.cause, Cause::TooLarge(_));
        let usable = |entry: &Entry| {
            entry.asked.elapsed() < shelf.rules.ttl + shelf.rules.stale
                && !shelf.rules.stale.is_zero()
                && search.query.fresher_than.is_none_or(|bound| entry.asked_at > bound)
        };
        let stale = outcome.as_ref().err().filter(is_down).and_then(|f| {
            Some((f, shelf.cache.get(&self.cluster.epoch, search.plain).filter(usable)?))
        });
        if let Some((failure, entry)) = stale {
            shelf.metrics.count(CacheResult::Stale);
            let error = format!(
                "Stale answer, {} s old: {}",
                entry.asked.elapsed().as_secs(),
                failure.cause
            );
            return (Ok(entry), Some(self.fault(FaultKind::Unavailable, &error)));
        }
        shelf.metrics.count(if joined { CacheResult::Joined } else { CacheResult::Miss });
        (outcome, None)
    }
}
