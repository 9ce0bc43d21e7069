//! An upstream for the length of one query: its cache, and behind that its servers.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};

use bytes::Bytes;
use jiff::Timestamp;
use tokio::time::{Instant, timeout_at};

use super::Binding;
use crate::config::Caching;
use crate::ir::{Fault, FaultKind, Query};
use crate::telemetry::{CacheMetrics, CacheResult};
use crate::upstream::{Cache, Cause, Cluster, Entry, Failure, Pinned, Request};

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
}

/// The time of the oldest data used in an answer, in seconds.
pub(crate) struct Oldest(AtomicI64);

impl Oldest {
    pub(crate) fn new() -> Self {
        Self(AtomicI64::new(i64::MAX))
    }

    pub(crate) fn note(&self, time: Timestamp) {
        self.0.fetch_min(time.as_second(), Ordering::Relaxed);
    }

    pub(crate) fn get(&self) -> Option<Timestamp> {
        Timestamp::from_second(self.0.load(Ordering::Relaxed)).ok()
    }
}

/// A request for records.
pub(crate) struct Search<'a> {
    pub query: &'a Query,
    /// What the reply is cached under.
    pub plain: &'a Request,
    /// What is sent: the same, with the query's t-bound and path where the server takes them.
    pub dressed: Request,
    pub is_complete: fn(&[u8]) -> bool,
    pub oldest: &'a Oldest,
}

impl Peer<'_> {
    pub(crate) fn fault(&self, kind: FaultKind, error: &str) -> Fault {
        Fault::new(kind, error, &self.binding.origin)
    }

    /// The whole reply, past the cache.
    pub(crate) async fn call(&self, request: &Request) -> Result<Bytes, Fault> {
        self.cluster
            .read(request, self.deadline)
            .await
            .map_err(|failure| failure.to_fault(&self.binding.origin))
    }

    /// A cached reply that is fresh enough for the query.
    pub(crate) fn cached(&self, request: &Request, query: &Query) -> Option<Entry> {
        let shelf = self.shelf?;
        let entry = shelf.cache.get(&self.cluster.epoch.key(request))?;
        let recent = query.fresher_than.is_none_or(|bound| entry.asked_at > bound);
        (recent && entry.asked.elapsed() < shelf.rules.ttl).then_some(entry)
    }

    /// As much of the reply as there is, and why it may not be all there should be.
    pub(crate) async fn receive(&self, search: Search<'_>) -> (Bytes, Option<Fault>) {
        let (outcome, fault) =
            match (self.held.filter(|(own, _)| *own == search.plain), self.pinned, self.shelf) {
                (Some((_, entry)), ..) => (Ok(entry.clone()), None),
                (_, Some(pinned), _) => {
                    return self.unpack(pinned.call(&search.dressed, self.deadline).await);
                }
                (.., None) => {
                    return self.unpack(self.cluster.read(&search.dressed, self.deadline).await);
                }
                (.., Some(shelf)) => Box::pin(self.refresh(shelf, &search)).await,
            };
        outcome.iter().for_each(|entry| search.oldest.note(entry.asked_at));
        let (reply, cut_short) = self.unpack(outcome.map(|entry| entry.reply));
        (reply, cut_short.or(fault))
    }

    fn unpack(&self, outcome: Result<Bytes, Failure>) -> (Bytes, Option<Fault>) {
        let partial = |failure: Failure| {
            (failure.received.clone(), Some(failure.to_fault(&self.binding.origin)))
        };
        outcome.map_or_else(partial, |reply| (reply, None))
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
            let (request, deadline, is_complete) =
                (search.dressed.clone(), self.deadline, search.is_complete);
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
                    timeout_at(self.deadline + super::SLACK, shelf.cache.share(key.clone(), fetch))
                        .await;
                shared.unwrap_or((Err(Cause::TimedOut.into()), true))
            };
        let is_down = |failure: &&Failure| !matches!(failure.cause, Cause::TooLarge(_));
        let usable = |entry: &Entry| {
            entry.asked.elapsed() < shelf.rules.ttl + shelf.rules.stale
                && !shelf.rules.stale.is_zero()
                && search.query.fresher_than.is_none_or(|bound| entry.asked_at > bound)
        };
        let stale = outcome
            .as_ref()
            .err()
            .filter(is_down)
            .and_then(|f| Some((f, shelf.cache.get(&key).filter(usable)?)));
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
