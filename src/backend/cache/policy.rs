//! One upstream's use of the shared cache: freshness, coalescing of misses, and stale answers.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::{Instant, timeout_at};

use crate::config::CacheConfig;
use crate::ir::Query;
use crate::telemetry::{CacheMetrics, CacheResult};
use crate::upstream::{
    Cache, CacheEntry, Cluster, Read, Request, UpstreamError, UpstreamErrorKind,
};

/// A wait for a shared request lasts this much past the deadline, so that the request can report
/// its timeout with the bytes that it has received.
const DEADLINE_GRACE: Duration = Duration::from_millis(50);

/// This is one upstream's cache configuration, with its handle on the shared store.
pub(crate) struct UpstreamCache {
    store: Arc<Cache>,
    cluster: Arc<Cluster>,
    pub config: CacheConfig,
    pub metrics: CacheMetrics,
    has_wildcards: AtomicBool,
}

/// A cache request is a request for records, with its key and the test for storing its reply.
pub(crate) struct CacheRequest<'a> {
    pub query: &'a Query,
    /// The reply is stored under this request, which is the same for every client.
    pub key: &'a Request,
    /// This is sent on a miss. It also has the query's t-bound and Via chain.
    pub wire_request: &'a Request,
    /// This reports whether a reply is free of faults, and so may be stored.
    pub is_complete: fn(&[u8]) -> bool,
    pub deadline: Instant,
}

/// A cache response is a reply that was found in the cache or was fetched after a miss.
pub(crate) struct CacheResponse {
    pub entry: CacheEntry,
    /// The entry is past its TTL, and stands in for an upstream that failed in this way.
    pub stale_because: Option<UpstreamErrorKind>,
}

fn meets_t_bound(entry: &CacheEntry, query: &Query) -> bool {
    query.fresher_than.is_none_or(|bound| entry.sent_timestamp > bound)
}

impl UpstreamCache {
    pub(crate) fn new(store: &Arc<Cache>, config: CacheConfig, cluster: &Arc<Cluster>) -> Self {
        Self {
            store: Arc::clone(store),
            cluster: Arc::clone(cluster),
            config,
            metrics: CacheMetrics::new(&cluster.name),
            has_wildcards: AtomicBool::new(false),
        }
    }

    /// Reports whether a request with a wildcard was ever stored. If none was, looking up prefix
    /// searches would only waste time.
    pub(crate) fn has_wildcards(&self) -> bool {
        self.has_wildcards.load(Ordering::Relaxed)
    }

    /// Returns the stored reply, however old it is.
    pub(super) fn get(&self, key: &Request) -> Option<CacheEntry> {
        self.store.get(&self.cluster.generation, key)
    }

    /// Returns the stored reply if it is fresh enough for the query.
    pub(crate) fn get_fresh(&self, key: &Request, query: &Query) -> Option<CacheEntry> {
        self.get(key).filter(|entry| {
            meets_t_bound(entry, query) && entry.sent_at.elapsed() < self.config.ttl
        })
    }

    fn get_stale(&self, key: &Request, query: &Query) -> Option<CacheEntry> {
        if self.config.stale.is_zero() {
            return None;
        }
        let max_age = self.config.ttl + self.config.stale;
        self.get(key)
            .filter(|entry| meets_t_bound(entry, query) && entry.sent_at.elapsed() < max_age)
    }

    /// Returns a fresh reply, which it fetches on a miss. If the fetch fails, it returns a stale
    /// reply where the configuration allows one.
    pub(crate) async fn get_or_fetch(
        self: &Arc<Self>,
        request: &CacheRequest<'_>,
    ) -> Result<CacheResponse, UpstreamError> {
        if let Some(entry) = self.get_fresh(request.key, request.query) {
            self.metrics.record(CacheResult::Hit);
            return Ok(CacheResponse { entry, stale_because: None });
        }
        let (result, joined) = self.fetch(request).await;
        if let Err(error) = &result
            && !error.kind.is_over_size_limit()
            && let Some(entry) = self.get_stale(request.key, request.query)
        {
            self.metrics.record(CacheResult::Stale);
            return Ok(CacheResponse { entry, stale_because: Some(error.kind.clone()) });
        }
        self.metrics.record(if joined { CacheResult::Joined } else { CacheResult::Miss });
        Ok(CacheResponse { entry: result?, stale_because: None })
    }

    /// Asks the upstream and stores a complete reply. The flag says that the same request was
    /// already in flight, and that this call waited for it.
    async fn fetch(
        self: &Arc<Self>,
        request: &CacheRequest<'_>,
    ) -> (Result<CacheEntry, UpstreamError>, bool) {
        let key = self.cluster.generation.key(request.key);
        let fetch = {
            let cache = Arc::clone(self);
            let key = key.clone();
            let wire_request = Request { may_spool: false, ..request.wire_request.clone() };
            let deadline = request.deadline;
            let is_complete = request.is_complete;
            let server_times = request.query.server_times.clone();
            async move {
                let sent_at = Instant::now();
                let sent_timestamp = Timestamp::now();
                let server_times = server_times.as_ref();
                let read = Read { request: &wire_request, deadline, server_times };
                let reply = cache.cluster.read(read).await?.tail;
                let entry = CacheEntry { reply, sent_at, sent_timestamp };
                if is_complete(&entry.reply) {
                    if wire_request.bytes.contains(&b'*') {
                        cache.has_wildcards.store(true, Ordering::Relaxed);
                    }
                    if !cache.store.store(key, &entry) {
                        cache.metrics.oversized.increment(1);
                    }
                }
                Ok(entry)
            }
        };
        // These two kinds of query do not join a request in flight. It may have been sent before
        // the t-bound, and two gateways that route to each other would each wait for the other.
        if request.query.fresher_than.is_some() || request.query.via.len() > 1 {
            return (fetch.await, false);
        }
        match timeout_at(request.deadline + DEADLINE_GRACE, self.store.coalesce(key, fetch)).await {
            Ok(outcome) => outcome,
            Err(_) => (Err(UpstreamErrorKind::TimedOut.into()), true),
        }
    }
}
