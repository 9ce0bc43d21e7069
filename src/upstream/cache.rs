//! Complete replies, kept for all listeners in a bounded number of bytes.
//!
//! Replies are kept as the server sent them, under the request that drew them. Clients of different
//! protocols share one whenever they lead to the same request, and a new mapping applies at once.

use std::collections::HashMap;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, WeakShared};
use jiff::Timestamp;
use quick_cache::{Equivalent, Weighter};
use tokio::time::Instant;

use super::{Failure, Request};
use crate::sync::lock;

/// What an entry costs besides its bytes.
const OVERHEAD: usize = 256;

/// Which of an upstream's replies are still good. Replaced to invalidate them all.
pub(crate) struct Epoch {
    number: AtomicU64,
    /// In milliseconds since 1970.
    written_at: AtomicI64,
}

impl Epoch {
    pub(crate) fn new() -> Self {
        Self { number: Self::next_number().into(), written_at: 0.into() }
    }

    fn next_number() -> u64 {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        NEXT.fetch_add(1, Ordering::Relaxed)
    }

    /// For a write.
    pub(crate) fn advance(&self) {
        self.number.store(Self::next_number(), Ordering::SeqCst);
        self.written_at.store(jiff::Timestamp::now().as_millisecond(), Ordering::SeqCst);
    }

    pub(crate) fn written_at(&self) -> i64 {
        self.written_at.load(Ordering::Relaxed)
    }

    /// A read that began before a write is filed under the old epoch, where nobody looks.
    pub(crate) fn key(&self, request: &Request) -> Key {
        Key(self.number.load(Ordering::SeqCst), request.bytes.clone())
    }
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Key(u64, Bytes);

/// A [`Key`] that is only borrowed.
#[derive(Hash)]
struct Sought<'a>(u64, &'a Bytes);

impl Equivalent<Key> for Sought<'_> {
    fn equivalent(&self, key: &Key) -> bool {
        self.0 == key.0 && *self.1 == key.1
    }
}

#[derive(Clone)]
pub(crate) struct Entry {
    pub reply: Bytes,
    /// When the request was sent, by both clocks.
    pub asked: Instant,
    pub asked_at: Timestamp,
}

type Flight = BoxFuture<'static, Result<Entry, Failure>>;

pub(crate) struct Cache {
    entries: quick_cache::sync::Cache<Key, Entry, ByBytes>,
    flights: Mutex<HashMap<Key, WeakShared<Flight>>>,
    pub size: usize,
}

#[derive(Clone)]
struct ByBytes;

impl Weighter<Key, Entry> for ByBytes {
    fn weight(&self, key: &Key, entry: &Entry) -> u64 {
        (key.1.len() + entry.reply.len() + OVERHEAD) as u64
    }
}

/// Takes a flight off the list when it lands, or when its last caller leaves.
struct Landing(Arc<Cache>, Key);

impl Drop for Landing {
    fn drop(&mut self) {
        let landed = lock(&self.0.flights).remove(&self.1);
        drop(landed);
    }
}

impl Cache {
    pub(crate) fn new(size: usize) -> Self {
        let entries = quick_cache::sync::Cache::with_weighter(
            (size / 1024).clamp(64, 65_536),
            size as u64,
            ByBytes,
        );
        Self { entries, flights: Mutex::default(), size }
    }

    pub(crate) fn get(&self, epoch: &Epoch, request: &Request) -> Option<Entry> {
        self.entries.get(&Sought(epoch.number.load(Ordering::SeqCst), &request.bytes))
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.entries.weight()
    }

    /// Keeps the newer of this entry and one that is there.
    pub(crate) fn store(&self, key: Key, entry: &Entry) {
        if self.entries.peek(&key).is_none_or(|known| known.asked <= entry.asked) {
            // Copied, since the reply shares a buffer that may be much larger.
            self.entries
                .insert(key, Entry { reply: Bytes::copy_from_slice(&entry.reply), ..*entry });
        }
    }

    /// Runs `fetch`, unless the same request is in flight already. Also says whether it was.
    pub(crate) async fn share(
        self: &Arc<Self>,
        key: Key,
        fetch: impl Future<Output = Result<Entry, Failure>> + Send + 'static,
    ) -> (Result<Entry, Failure>, bool) {
        let (flight, joined) = {
            let mut flights = lock(&self.flights);
            match flights.get(&key).and_then(WeakShared::upgrade) {
                Some(flight) => (flight, true),
                None => {
                    let landing = Landing(Arc::clone(self), key.clone());
                    let flight =
                        fetch.map(move |outcome| (drop(landing), outcome).1).boxed().shared();
                    flights.extend(flight.downgrade().map(|weak| (key, weak)));
                    (flight, false)
                }
            }
        };
        (flight.await, joined)
    }
}
