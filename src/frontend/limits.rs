//! Counts a listener's connections and queries against its limits.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use tokio::time::Instant;

use crate::config::{Access, Rate};
use crate::sync::lock;

/// Past this, new addresses share one allowance until old ones are forgotten.
const MOST_TRACKED: usize = 65_536;
/// Past this, connections over a limit are closed without a word.
const MOST_BEING_REFUSED: usize = 256;

#[derive(Default)]
pub(crate) struct Limits {
    open: AtomicUsize,
    being_refused: AtomicUsize,
    open_by_address: Mutex<HashMap<IpAddr, usize>>,
    rates: Mutex<Rates>,
}

/// Each time is when a whole burst will be allowed again.
#[derive(Default)]
struct Rates {
    total: Option<Instant>,
    by_address: HashMap<IpAddr, Instant>,
    untracked: Option<Instant>,
    pruned: Option<Instant>,
}

/// A place in a count, given back when dropped.
pub(crate) struct Place<'a>(&'a AtomicUsize);

pub(crate) struct AddressPlace<'a>(Option<(&'a Limits, IpAddr)>);

fn take_place(count: &AtomicUsize, most: usize) -> Option<Place<'_>> {
    let place = (count.fetch_add(1, Ordering::Relaxed), Place(count));
    (place.0 < most).then_some(place.1)
}

/// One IPv6 client has a whole /64 to choose from.
fn client_of(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V4(_) => address,
        IpAddr::V6(own) => Ipv6Addr::from_bits(own.to_bits() >> 64 << 64).into(),
    }
}

/// The new time after one more query, if the rate allows one.
fn charge(full_at: Option<Instant>, rate: Rate, now: Instant) -> Option<Instant> {
    let full_at = full_at.map_or(now, |at| at.max(now)) + rate.interval;
    (full_at <= now + rate.interval * rate.burst).then_some(full_at)
}

impl Limits {
    pub(crate) fn open_connections(&self) -> usize {
        self.open.load(Ordering::Relaxed)
    }

    pub(crate) fn connect(&self, access: &Access) -> Option<Place<'_>> {
        take_place(&self.open, access.max_connections)
    }

    pub(crate) fn refuse(&self) -> Option<Place<'_>> {
        take_place(&self.being_refused, MOST_BEING_REFUSED)
    }

    pub(crate) fn connect_from(
        &self,
        address: IpAddr,
        access: &Access,
    ) -> Option<AddressPlace<'_>> {
        let Some(most) = access.max_connections_per_address else {
            return Some(AddressPlace(None));
        };
        let (client, mut counts) = (client_of(address), lock(&self.open_by_address));
        let count = counts.entry(client).or_default();
        (*count < most).then(|| *count += 1).map(|()| AddressPlace(Some((self, client))))
    }

    /// A query that is refused uses up neither allowance.
    pub(crate) fn allows_query(&self, address: IpAddr, access: &Access) -> bool {
        (access.rate.is_none() && access.rate_per_address.is_none())
            || lock(&self.rates).charge(client_of(address), access, Instant::now()).is_some()
    }
}

impl Rates {
    fn charge(&mut self, client: IpAddr, access: &Access, now: Instant) -> Option<()> {
        let total = access.rate.map_or(Some(now), |rate| charge(self.total, rate, now))?;
        if let Some(rate) = access.rate_per_address {
            if self.pruned.is_none_or(|at| now >= at + Duration::from_secs(1)) {
                self.by_address.retain(|_, full_at| *full_at > now);
                self.pruned = Some(now);
            }
            let known = self.by_address.get(&client).copied();
            if known.is_some() || self.by_address.len() < MOST_TRACKED {
                self.by_address.insert(client, charge(known, rate, now)?);
            } else {
                self.untracked = Some(charge(self.untracked, rate, now)?);
            }
        }
        self.total = Some(total);
        Some(())
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Drop for AddressPlace<'_> {
    fn drop(&mut self) {
        let Some((limits, client)) = self.0 else { return };
        let mut counts = lock(&limits.open_by_address);
        if let Some(count @ 2..) = counts.remove(&client) {
            counts.insert(client, count - 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_allows_its_burst_and_then_one_for_each_interval() {
        let (rate, start) = (Rate { interval: Duration::from_secs(10), burst: 2 }, Instant::now());
        let mut full_at = None;
        let allowed = [0, 0, 0, 9, 10, 11, 100, 100, 100].map(|second| {
            let charged = charge(full_at, rate, start + Duration::from_secs(second));
            full_at = charged.or(full_at);
            u8::from(charged.is_some())
        });
        assert_eq!(allowed, [1, 1, 0, 0, 1, 0, 1, 1, 0]);
    }
}
