//! A cache of complete replies, which all listeners share and which is bounded in bytes.
//!
//! Replies are kept as the server sent them, keyed by the request. Clients of different protocols
//! share an entry whenever their queries lead to the same request, and a new mapping applies at
//! once.

use std::collections::HashMap;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, WeakShared};
use jiff::Timestamp;
use quick_cache::{Equivalent, OptionsBuilder, Weighter};
use tokio::time::Instant;

use super::{Request, UpstreamError};
use crate::sync::lock;

/// The bytes that an entry is charged in addition to its request and its reply.
const ENTRY_OVERHEAD: usize = 256;
/// An entry must fit in one shard. The crate's default number depends on the number of cores.
const SHARDS: usize = 16;
/// No entry may be larger than the cache's size divided by this, which leaves a shard some room.
const MAX_ENTRY_DIVISOR: usize = 20;

/// The version of an upstream's data. It is part of every cache key, so advancing it invalidates
/// all of that upstream's replies.
pub(crate) struct Generation {
    /// No two generations in the process have the same number, so it identifies the upstream too.
    number: AtomicU64,
    /// The time of the last write, in milliseconds since 1970.
    written_at: AtomicI64,
}

impl Generation {
    pub(crate) fn new() -> Self {
        Self { number: Self::next_number().into(), written_at: 0.into() }
    }

    fn next_number() -> u64 {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        NEXT.fetch_add(1, Ordering::Relaxed)
    }

    /// Records a write to the upstream, which invalidates its cached replies.
    pub(crate) fn advance(&self) {
        self.number.store(Self::next_number(), Ordering::SeqCst);
        self.written_at.store(Timestamp::now().as_millisecond(), Ordering::SeqCst);
    }

    /// Returns the time of the last write in milliseconds since 1970, or 0 if there has been none.
    pub(crate) fn written_at(&self) -> i64 {
        self.written_at.load(Ordering::Relaxed)
    }

    /// Returns the key for a request that is about to be sent. The reply to a request that began
    /// before a write is thus stored under the old generation, where no lookup finds it.
    pub(crate) fn key(&self, request: &Request) -> Key {
        Key { generation: self.number.load(Ordering::SeqCst), request: request.bytes.clone() }
    }
}

/// Identifies a request to one generation of one upstream.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Key {
    generation: u64,
    request: Bytes,
}

/// A borrowed [`Key`], which saves a lookup from cloning the request. It must hash like a `Key`.
#[derive(Hash)]
struct KeyRef<'a> {
    generation: u64,
    request: &'a Bytes,
}

impl Equivalent<Key> for KeyRef<'_> {
    fn equivalent(&self, key: &Key) -> bool {
        self.generation == key.generation && *self.request == key.request
    }
}

/// A complete reply, with the time at which it was requested.
#[derive(Clone)]
pub(crate) struct CacheEntry {
    pub reply: Bytes,
    /// When the request was sent, by the monotonic clock.
    pub sent_at: Instant,
    /// When the request was sent, by the wall clock.
    pub sent_timestamp: Timestamp,
}

/// A request to an upstream, whose result several callers may be waiting for.
type Fetch = BoxFuture<'static, Result<CacheEntry, UpstreamError>>;

/// The cached replies of all upstreams, and the requests for them that are in flight.
pub(crate) struct Cache {
    entries: quick_cache::sync::Cache<Key, CacheEntry, ByteWeighter>,
    /// These references are weak, so that a fetch is cancelled when its last caller gives up.
    in_flight: Mutex<HashMap<Key, WeakShared<Fetch>>>,
    /// The capacity in bytes.
    pub size: usize,
}

/// Weighs an entry by the memory that it takes.
#[derive(Clone)]
struct ByteWeighter;

impl Weighter<Key, CacheEntry> for ByteWeighter {
    fn weight(&self, key: &Key, entry: &CacheEntry) -> u64 {
        (key.request.len() + entry.reply.len() + ENTRY_OVERHEAD) as u64
    }
}

/// Removes a fetch from `in_flight` when it finishes, or when its last caller gives up.
struct InFlightGuard {
    cache: Arc<Cache>,
    key: Key,
}

impl Drop for InFlightGuard {
    fn drop(&mut self) {
        // The binding makes the removed value outlive the lock.
        let _removed = lock(&self.cache.in_flight).remove(&self.key);
    }
}

impl Cache {
    pub(crate) fn new(size: usize) -> Self {
        let options = OptionsBuilder::new()
            .shards(SHARDS)
            .estimated_items_capacity((size / 1024).clamp(64, 65_536))
            .weight_capacity(size as u64)
            .build()
            .expect("the capacity is set");
        let entries = quick_cache::sync::Cache::with_options(
            options,
            ByteWeighter,
            Default::default(),
            Default::default(),
        );
        Self { entries, in_flight: Mutex::default(), size }
    }

    /// Returns the cached reply to a request, however old it is.
    pub(crate) fn get(&self, generation: &Generation, request: &Request) -> Option<CacheEntry> {
        let generation = generation.number.load(Ordering::SeqCst);
        self.entries.get(&KeyRef { generation, request: &request.bytes })
    }

    /// Returns the number of bytes in use.
    pub(crate) fn bytes(&self) -> u64 {
        self.entries.weight()
    }

    /// Drops an upstream's replies, and those of its requests that are in flight.
    pub(crate) fn purge(&self, generation: &Generation) {
        let purged = generation.number.swap(Generation::next_number(), Ordering::SeqCst);
        self.entries.retain(|key, _| key.generation != purged);
    }

    /// Stores an entry, unless the cache has a newer one under the same key. Returns false if the
    /// entry is too large.
    pub(crate) fn store(&self, key: Key, entry: &CacheEntry) -> bool {
        if ByteWeighter.weight(&key, entry) > (self.size / MAX_ENTRY_DIVISOR) as u64 {
            // An older reply must not be served as stale when a newer one has been seen.
            self.entries.remove(&key);
            return false;
        }
        if self.entries.peek(&key).is_none_or(|cached| cached.sent_at <= entry.sent_at) {
            // The reply is copied, since it shares a buffer that may be much larger.
            self.entries
                .insert(key, CacheEntry { reply: Bytes::copy_from_slice(&entry.reply), ..*entry });
        }
        true
    }

    /// Runs `fetch`, or waits for the same request if that is in flight already. The flag is true
    /// in the second case.
    pub(crate) async fn coalesce(
        self: &Arc<Self>,
        key: Key,
        fetch: impl Future<Output = Result<CacheEntry, UpstreamError>> + Send + 'static,
    ) -> (Result<CacheEntry, UpstreamError>, bool) {
        let (shared_fetch, joined) = {
            let mut in_flight = lock(&self.in_flight);
            match in_flight.get(&key).and_then(WeakShared::upgrade) {
                Some(shared_fetch) => (shared_fetch, true),
                None => {
                    let guard = InFlightGuard { cache: Arc::clone(self), key: key.clone() };
                    let guarded_fetch = fetch.map(move |result| {
                        drop(guard);
                        result
                    });
                    let shared_fetch = guarded_fetch.boxed().shared();
                    if let Some(weak) = shared_fetch.downgrade() {
                        in_flight.insert(key, weak);
                    }
                    (shared_fetch, false)
                }
            }
        };
        (shared_fetch.await, joined)
    }
}
