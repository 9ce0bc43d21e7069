//! Tells a listener whether a response that it rendered from a cached reply is still right.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::time::Instant;

use super::policy::UpstreamCache;
use crate::ir::Validator;
use crate::telemetry::CacheResult;
use crate::upstream::Request;

/// An answer stays valid while its cached reply and the schema that it was read with both do.
pub(crate) struct ReplyValidator {
    pub cache: Arc<UpstreamCache>,
    pub key: Request,
    /// The time at which the request was sent distinguishes its reply from a later one.
    pub sent_at: Instant,
    pub is_schema_replaced: Arc<AtomicBool>,
}

impl Validator for ReplyValidator {
    fn is_valid(&self, now: std::time::Instant) -> bool {
        now < (self.sent_at + self.cache.config.ttl).into_std()
            && !self.is_schema_replaced.load(Ordering::Relaxed)
            && self.cache.get(&self.key).is_some_and(|entry| entry.sent_at == self.sent_at)
    }

    fn record_hit(&self) {
        self.cache.metrics.record(CacheResult::Hit);
    }
}
