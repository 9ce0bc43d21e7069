//! The state that all routes of one router share.
//!
//! Each route holds a reference to it, so a query in flight can still use it after a reload has
//! replaced the router.

use std::net::SocketAddr;
use std::sync::Arc;

use crate::backend::Backend;
use crate::config::Address;
use crate::upstream::{Cache, Cluster, Resolver};

const MAX_REFERRAL_BACKENDS: usize = 64;

/// The DNS resolver, the reply cache and the upstream connections of one router.
pub(crate) struct Shared {
    pub resolver: Arc<Resolver>,
    pub cache: Arc<Cache>,
    /// One cluster for each remote upstream and for each link of a broker.
    pub clusters: Vec<Arc<Cluster>>,
    /// The services that referrals have led to, kept for their connections and schemas.
    pub(super) referral_backends: quick_cache::sync::Cache<ReferralKey, Arc<dyn Backend>>,
}

/// Identifies a service that a referral led to, as read with one upstream's mapping.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct ReferralKey {
    /// The name of the upstream that made the referral.
    pub upstream: String,
    pub relation: String,
    pub destination: ResolvedReferral,
}

/// Where a referral points, after DNS resolution.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct ResolvedReferral {
    pub address: Address,
    /// Those of the resolved addresses that the referral is allowed to lead to.
    pub sockets: Vec<SocketAddr>,
}

impl Shared {
    /// Drops the backends for an upstream's referrals, and so the use of their cached replies.
    pub(crate) fn forget_referrals(&self, upstream: &str) {
        self.referral_backends.retain(|key, _| key.upstream != upstream);
    }

    pub(super) fn new(
        resolver: Arc<Resolver>,
        cache: Arc<Cache>,
        clusters: Vec<Arc<Cluster>>,
    ) -> Self {
        let referral_backends = quick_cache::sync::Cache::new(MAX_REFERRAL_BACKENDS);
        Self { resolver, cache, clusters, referral_backends }
    }
}
