//! Finished replies, by the bytes of their requests, so that a repeated question costs one lookup.
//!
//! A reply is kept only if it was made wholly from the cache, and is used only while the cache
//! would make the same again. A reload starts afresh.

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use smallvec::SmallVec;
use tokio::time::Instant;

use super::Service;
use super::report::Summary;
use crate::router::Grounds;

/// A longer reply costs more to send than to make.
const MOST_REPLY_BYTES: usize = 16 << 10;
/// What each piece of an entry costs besides its bytes.
const OVERHEAD: usize = 256;
/// Each listener may use this fraction of the cache's size on top of it.
const SHARE: usize = 8;

#[derive(Default)]
pub(crate) struct Replays(OnceLock<Cache<Box<[u8]>, Arc<Replay>, ByBytes>>);

struct Replay {
    reply: Bytes,
    grounds: Grounds,
    summary: Summary,
}

#[derive(Clone)]
struct ByBytes;

impl Weighter<Box<[u8]>, Arc<Replay>> for ByBytes {
    fn weight(&self, key: &Box<[u8]>, replay: &Arc<Replay>) -> u64 {
        // The log's description and each upstream's request are about as long as the key.
        (replay.reply.len() + (2 + replay.grounds.len()) * (key.len() + OVERHEAD)) as u64
    }
}

/// A request, with everything else about the client that shapes its reply.
pub(super) struct Question<'a> {
    pub service: &'a Service,
    pub client: SocketAddr,
    pub setting: &'a [u8],
    pub request: &'a [u8],
}

/// A reply that may be sent again.
pub(super) struct Repeat<'a>(&'a Question<'a>, Arc<Replay>, Instant);

impl Question<'_> {
    fn key(&self) -> SmallVec<[u8; 192]> {
        let mut key = SmallVec::new();
        if self.service.directory.routes_by_address {
            key.extend_from_slice(&match self.client.ip() {
                IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
                IpAddr::V6(address) => address.octets(),
            });
        }
        key.extend_from_slice(&self.setting.len().to_le_bytes());
        key.extend_from_slice(self.setting);
        key.extend_from_slice(self.request);
        key
    }

    pub(super) fn repeat(&self) -> Option<Repeat<'_>> {
        let replay = self.service.replays.0.get()?.get(&self.key()[..])?;
        let now = Instant::now();
        replay.grounds.hold(now).then_some(Repeat(self, replay, now))
    }

    pub(super) fn keep(&self, reply: &[u8], grounds: Grounds, summary: Summary) {
        if reply.len() + self.request.len() <= MOST_REPLY_BYTES {
            let size = self.service.directory.surroundings.cache.size / SHARE;
            let new = || Cache::with_weighter((size / 1024).clamp(64, 8192), size as u64, ByBytes);
            let replay = Replay { reply: Bytes::copy_from_slice(reply), grounds, summary };
            self.service.replays.0.get_or_init(new).insert(self.key()[..].into(), replay.into());
        }
    }
}

impl Repeat<'_> {
    /// Counts and logs the query, as if it had been run.
    pub(super) fn take(&self) -> &Bytes {
        let Self(question, replay, began) = self;
        let took = began.elapsed();
        replay.grounds.count_use(took);
        replay.summary.write(question.service, question.client, took);
        &replay.reply
    }
}
