//! Enforces a listener's connection limits and query rate limits.
//!
//! The counts outlive reloads, so each call is given the limits that are in force. Rates use the
//! generic cell rate algorithm (GCRA). Its only state is a theoretical arrival time (TAT), which is
//! when a whole burst will be allowed again.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use tokio::time::Instant;

use crate::config::{AccessConfig, Rate};
use crate::sync::lock;

/// Past this many addresses, new ones share one rate allowance until old ones are pruned.
const MAX_TRACKED_IPS: usize = 65_536;
/// How many rejected clients can be sent their error at once. Others are closed without a reply.
const MAX_REJECT_SLOTS: usize = 256;
const PRUNE_INTERVAL: Duration = Duration::from_secs(1);

/// The connection counts and rate limiter of one listener.
#[derive(Default)]
pub(crate) struct Limits {
    open: AtomicUsize,
    rejecting: AtomicUsize,
    open_per_ip: Mutex<HashMap<IpAddr, usize>>,
    rate_limiter: Mutex<RateLimiter>,
}

/// The TATs for the listener's total rate and for its rate per address.
#[derive(Default)]
struct RateLimiter {
    total: Option<Instant>,
    per_ip: HashMap<IpAddr, Instant>,
    /// The TAT shared by the addresses that do not fit in `per_ip`.
    untracked: Option<Instant>,
    pruned_at: Option<Instant>,
}

/// Counts as one open connection, or as one reject slot, until it is dropped.
pub(crate) struct ConnPermit<'a>(&'a AtomicUsize);

/// Counts as one connection from an address until it is dropped. It holds `None` if the listener
/// has no limit per address.
pub(crate) struct PerIpPermit<'a>(Option<(&'a Limits, IpAddr)>);

fn try_acquire(count: &AtomicUsize, max: usize) -> Option<ConnPermit<'_>> {
    let previous = count.fetch_add(1, Ordering::Relaxed);
    // The permit is made even when over the limit, because dropping it undoes the increment.
    let permit = ConnPermit(count);
    if previous < max { Some(permit) } else { None }
}

/// Returns the address that a client is counted under. For IPv6 that is its /64, since one client
/// can choose any address in it.
fn limit_key(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V4(_) => address,
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
    }
}

/// Returns the TAT after one more query, or `None` if the rate does not allow one.
fn next_tat(tat: Option<Instant>, rate: Rate, now: Instant) -> Option<Instant> {
    let next = tat.unwrap_or(now).max(now) + rate.interval;
    if next <= now + rate.interval * rate.burst { Some(next) } else { None }
}

impl Limits {
    pub(crate) fn open_connections(&self) -> usize {
        self.open.load(Ordering::Relaxed)
    }

    /// Counts a connection against `max_connections`. Returns `None` if the listener is full.
    pub(crate) fn acquire(&self, access: &AccessConfig) -> Option<ConnPermit<'_>> {
        try_acquire(&self.open, access.max_connections)
    }

    /// Counts a connection that is kept open only to be told why it is rejected.
    pub(crate) fn acquire_reject_slot(&self) -> Option<ConnPermit<'_>> {
        try_acquire(&self.rejecting, MAX_REJECT_SLOTS)
    }

    /// Counts a connection against `max_connections_per_address`. Returns `None` if that is reached.
    pub(crate) fn acquire_per_ip(
        &self,
        address: IpAddr,
        access: &AccessConfig,
    ) -> Option<PerIpPermit<'_>> {
        let Some(max) = access.max_connections_per_address else {
            return Some(PerIpPermit(None));
        };
        let key = limit_key(address);
        let mut counts = lock(&self.open_per_ip);
        let count = counts.entry(key).or_default();
        if *count >= max {
            return None;
        }
        *count += 1;
        Some(PerIpPermit(Some((self, key))))
    }

    /// Charges one query to both the total rate and the address's rate. Returns false, and charges
    /// neither, if one of them is used up.
    pub(crate) fn try_charge_query(&self, address: IpAddr, access: &AccessConfig) -> bool {
        if access.rate.is_none() && access.rate_per_address.is_none() {
            return true;
        }
        lock(&self.rate_limiter).try_charge(limit_key(address), access, Instant::now())
    }
}

impl RateLimiter {
    fn try_charge(&mut self, key: IpAddr, access: &AccessConfig, now: Instant) -> bool {
        let total = match access.rate {
            Some(rate) => next_tat(self.total, rate, now),
            None => Some(now),
        };
        if total.is_none() {
            return false;
        }
        if let Some(rate) = access.rate_per_address
            && !self.try_charge_ip(key, rate, now)
        {
            return false;
        }
        self.total = total;
        true
    }

    fn try_charge_ip(&mut self, key: IpAddr, rate: Rate, now: Instant) -> bool {
        if self.pruned_at.is_none_or(|pruned_at| now >= pruned_at + PRUNE_INTERVAL) {
            self.per_ip.retain(|_, tat| *tat > now);
            self.pruned_at = Some(now);
        }
        let tat = self.per_ip.get(&key).copied();
        if tat.is_some() || self.per_ip.len() < MAX_TRACKED_IPS {
            let Some(next) = next_tat(tat, rate, now) else { return false };
            self.per_ip.insert(key, next);
        } else {
            let Some(next) = next_tat(self.untracked, rate, now) else { return false };
            self.untracked = Some(next);
        }
        true
    }
}

impl Drop for ConnPermit<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Drop for PerIpPermit<'_> {
    fn drop(&mut self) {
        let Some((limits, key)) = self.0 else { return };
        let mut counts = lock(&limits.open_per_ip);
        if let Some(count) = counts.remove(&key)
            && count > 1
        {
            counts.insert(key, count - 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_allows_its_burst_and_then_one_for_each_interval() {
        let rate = Rate { interval: Duration::from_secs(10), burst: 2 };
        let start = Instant::now();
        let mut tat = None;
        let allowed = [0, 0, 0, 9, 10, 11, 100, 100, 100].map(|second| {
            let next = next_tat(tat, rate, start + Duration::from_secs(second));
            tat = next.or(tat);
            u8::from(next.is_some())
        });
        assert_eq!(allowed, [1, 1, 0, 0, 1, 0, 1, 1, 0]);
    }
}
