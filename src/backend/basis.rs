//! What an answer from the cache was made of.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use super::peer::Shelf;
use crate::ir::Basis;
use crate::telemetry::CacheResult;
use crate::upstream::{Epoch, Request};

/// One cached reply, read with one schema.
pub(super) struct CachedReply {
    pub shelf: Arc<Shelf>,
    pub epoch: Arc<Epoch>,
    pub request: Request,
    /// Tells the reply from a later one to the same request.
    pub asked: tokio::time::Instant,
    pub schema_expiry: tokio::time::Instant,
    pub is_schema_doubted: Arc<AtomicBool>,
}

impl Basis for CachedReply {
    fn holds(&self, now: Instant) -> bool {
        now < self.schema_expiry.min(self.asked + self.shelf.rules.ttl).into_std()
            && !self.is_schema_doubted.load(Ordering::Relaxed)
            && self
                .shelf
                .cache
                .get(&self.epoch, &self.request)
                .is_some_and(|own| own.asked == self.asked)
    }

    fn count_use(&self) {
        self.shelf.metrics.count(CacheResult::Hit);
    }
}
