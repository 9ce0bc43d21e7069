//! Caches rendered responses by the bytes of their requests, so that a repeat costs one lookup.
//!
//! A response is stored only if it was made wholly from the upstream cache, and is served only
//! while that cache would give the same again. A reload starts with an empty response cache.

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use smallvec::SmallVec;
use tokio::time::Instant;

use super::ListenerSnapshot;
use super::query_log::LogFields;
use crate::router::Validators;

/// The limit on a request and its response together. A longer response costs more to send than to
/// render, so caching it gains little.
const MAX_ENTRY_BYTES: usize = 16 << 10;
/// What each allocation of an entry is assumed to cost besides its bytes.
const OVERHEAD_BYTES: usize = 256;
/// Each listener may use the upstream cache's size divided by this, on top of that cache.
const SIZE_DIVISOR: usize = 8;

/// The response cache of one listener snapshot. It is allocated by the first insert.
#[derive(Default)]
pub(crate) struct ResponseCache(OnceLock<Cache<Box<[u8]>, Arc<Entry>, ByteWeighter>>);

/// A cached response, with what is needed to validate it and to log a hit.
struct Entry {
    response: Bytes,
    validators: Validators,
    log_fields: LogFields,
}

/// Weighs an entry by an estimate of its size in memory.
#[derive(Clone)]
struct ByteWeighter;

impl Weighter<Box<[u8]>, Arc<Entry>> for ByteWeighter {
    fn weight(&self, key: &Box<[u8]>, entry: &Arc<Entry>) -> u64 {
        // The log's description and each upstream's request are about as long as the key.
        let key_sized_parts = 2 + entry.validators.len();
        (entry.response.len() + key_sized_parts * (key.len() + OVERHEAD_BYTES)) as u64
    }
}

/// Identifies a response in a snapshot's cache: the request, and all else that affects its
/// response.
pub(super) struct CacheKey<'a> {
    pub snapshot: &'a ListenerSnapshot,
    /// The client's IP address is part of the key only if some route depends on the client's
    /// address.
    pub client: SocketAddr,
    /// The protocol's state that affects the response, like the headers named in HTTP's `Vary`.
    pub vary: &'a [u8],
    pub request: &'a [u8],
}

/// A cached response that is still valid. It is not counted or logged until it is served.
pub(super) struct CacheHit<'a> {
    key: &'a CacheKey<'a>,
    entry: Arc<Entry>,
    found_at: Instant,
}

impl CacheKey<'_> {
    fn to_bytes(&self) -> SmallVec<[u8; 192]> {
        let mut bytes = SmallVec::new();
        if self.snapshot.router.routes_by_address {
            let address = match self.client.ip() {
                IpAddr::V4(address) => address.to_ipv6_mapped(),
                IpAddr::V6(address) => address,
            };
            bytes.extend_from_slice(&address.octets());
        }
        bytes.extend_from_slice(&self.vary.len().to_le_bytes());
        bytes.extend_from_slice(self.vary);
        bytes.extend_from_slice(self.request);
        bytes
    }

    /// Returns the response stored under this key, if there is one and it is still valid.
    pub(super) fn lookup(&self) -> Option<CacheHit<'_>> {
        let cache = self.snapshot.response_cache.0.get()?;
        let entry = cache.get(&self.to_bytes()[..])?;
        let now = Instant::now();
        if !entry.validators.still_valid(now) {
            return None;
        }
        Some(CacheHit { key: self, entry, found_at: now })
    }

    /// Stores a response under this key, unless it is too long.
    pub(super) fn insert(&self, response: &[u8], validators: Validators, log_fields: LogFields) {
        if response.len() + self.request.len() > MAX_ENTRY_BYTES {
            return;
        }
        let cache = self.snapshot.response_cache.0.get_or_init(|| {
            let capacity = self.snapshot.router.shared.cache.size / SIZE_DIVISOR;
            let estimated_entries = (capacity / 1024).clamp(64, 8192);
            Cache::with_weighter(estimated_entries, capacity as u64, ByteWeighter)
        });
        let entry = Entry { response: Bytes::copy_from_slice(response), validators, log_fields };
        cache.insert(self.to_bytes()[..].into(), Arc::new(entry));
    }
}

impl CacheHit<'_> {
    /// Returns the response, and counts and logs the query as if it had been executed.
    pub(super) fn serve(&self) -> &Bytes {
        let elapsed = self.found_at.elapsed();
        self.entry.validators.record_hit(elapsed);
        self.entry.log_fields.write(self.key.snapshot, self.key.client, elapsed);
        &self.entry.response
    }
}
