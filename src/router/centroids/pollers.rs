//! Tracks the servers that poll this gateway.
//!
//! One background task watches the upstreams' centroids. When they change, it rebuilds the index
//! and sends DATA-CHANGED to each poller whose copy is out of date. Pollers that were sent equal
//! centroids share one copy.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::Duration;

use futures_util::future::join_all;
use jiff::Timestamp;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::Notify;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep, timeout};

use super::export::{ExportKey, ExportedCentroid};
use super::{ExportSpec, Index};
use crate::router::{BoundUpstream, Router};
use crate::sync::lock;
use crate::wire::whois::cip::{Headers, format_time};

const MAX_POLLERS: usize = 1024;
/// A poller is forgotten after this long without a poll. One that polls weekly is kept.
const MAX_POLLER_IDLE: Duration = Duration::from_secs(8 * 24 * 60 * 60);
/// How often the centroids are checked anyway, since one can expire with no event to say so.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// Lets a burst of polls end before the index is rebuilt.
const DEBOUNCE: Duration = Duration::from_millis(20);
const NOTIFY_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_NOTIFY_ATTEMPTS: u8 = 5;

/// A server that has polled this gateway for a centroid.
#[derive(Clone)]
pub(crate) struct Poller {
    /// The headers of its POLL, without the password.
    pub request: Headers,
    pub spec: ExportSpec,
    /// The port that it polled.
    pub local_port: u16,
    /// The centroid that it was last sent.
    pub sent: Arc<ExportedCentroid>,
    /// The hash of `sent`. Comparing it first keeps the list from being locked for long.
    pub revision: String,
    /// How many more times it may be sent DATA-CHANGED. This is zero once it has acknowledged one.
    attempts_left: u8,
    /// The number of its last poll, which no other poll has.
    poll_id: u64,
    polled_at: Instant,
}

/// The servers that poll this gateway, the most recent first.
#[derive(Default)]
pub(crate) struct Pollers {
    all: Mutex<Vec<Poller>>,
    poll_count: AtomicU64,
    wakeup: Notify,
}

impl Poller {
    pub(crate) fn new(
        mut request: Headers,
        spec: ExportSpec,
        local_port: u16,
        sent: Arc<ExportedCentroid>,
    ) -> Self {
        request.0.retain(|(name, _)| !name.eq_ignore_ascii_case("Authentication-data"));
        Self {
            request,
            spec,
            local_port,
            revision: sent.revision(),
            sent,
            attempts_left: MAX_NOTIFY_ATTEMPTS,
            poll_id: 0,
            polled_at: Instant::now(),
        }
    }

    /// Returns whether both polls came from the same server and asked for the same centroid.
    fn is_same(&self, other: &Self) -> bool {
        self.spec == other.spec
            && ["Server-handle", "Host-Port"]
                .iter()
                .all(|name| self.request.get(name) == other.request.get(name))
    }

    /// Sends DATA-CHANGED, and returns whether the poller acknowledged it in time.
    async fn notify(&self, handle: &str) -> bool {
        match timeout(NOTIFY_TIMEOUT, self.send_data_changed(handle)).await {
            Ok(Some(reply)) => memchr::memmem::find(&reply, b"% 227").is_some(),
            Ok(None) | Err(_) => false,
        }
    }

    /// Returns the poller's reply, or `None` if it cannot be reached. The message only ever goes
    /// to the address that the poll came from, whatever its Host-Name says.
    async fn send_data_changed(&self, handle: &str) -> Option<Vec<u8>> {
        let port = self.request.get("Host-Port")?.parse().ok()?;
        if port == 0 {
            return None;
        }
        let now = format_time(Timestamp::now());
        let headers = Headers::from_pairs([
            ("Version-number", "2.0"),
            ("Time-of-latest-centroid-change", &now),
            ("Time-of-message-generation", &now),
            ("Server-handle", handle),
            ("Host-Name", &handle.to_lowercase()),
            ("Host-Port", &self.local_port.to_string()),
            ("Protocol", "WHOIS++"),
        ]);
        let mut stream = TcpStream::connect(SocketAddr::new(self.spec.address, port)).await.ok()?;
        crate::net::set_tcp_options((&stream).into()).ok()?;
        stream.write_all(headers.to_message("DATA-CHANGED").as_bytes()).await.ok()?;
        let mut reply = Vec::new();
        stream.take(4096).read_to_end(&mut reply).await.ok()?;
        Some(reply)
    }
}

impl Pollers {
    /// Locks the list of pollers.
    pub(crate) fn all(&self) -> MutexGuard<'_, Vec<Poller>> {
        lock(&self.all)
    }

    /// Makes the background task check the index and the pollers without waiting for its interval.
    pub(super) fn wake(&self) {
        self.wakeup.notify_one();
    }

    /// Records a poll, and returns what the same poller was sent before. If the list is full, the
    /// poller that has gone longest without polling is forgotten.
    pub(crate) fn record(&self, mut poller: Poller) -> Option<Arc<ExportedCentroid>> {
        poller.poll_id = self.poll_count.fetch_add(1, Ordering::Relaxed);
        let mut pollers = self.all();
        if let Some(known) = pollers.iter().find(|known| known.revision == poller.revision)
            && known.sent == poller.sent
        {
            poller.sent = Arc::clone(&known.sent);
        }
        let mut previous = None;
        if let Some(index) = pollers.iter().position(|known| known.is_same(&poller)) {
            previous = Some(pollers.remove(index).sent);
        }
        pollers.truncate(MAX_POLLERS - 1);
        pollers.insert(0, poller);
        self.wake();
        previous
    }

    /// Forgets the pollers that have not polled for a long time. Returns those of them that still
    /// expect to be told of a change.
    fn expire(&self, now: Instant) -> Vec<Poller> {
        let is_idle = |poller: &mut Poller| now.duration_since(poller.polled_at) >= MAX_POLLER_IDLE;
        self.all().extract_if(.., is_idle).filter(|poller| poller.attempts_left > 0).collect()
    }

    /// Notifies the outdated pollers concurrently, and returns whether all of them acknowledged.
    async fn notify_all(&self, outdated: &[Poller], handle: &str) -> bool {
        let acks = join_all(outdated.iter().map(|poller| poller.notify(handle))).await;
        for poller in self.all().iter_mut() {
            // One that has polled again in the meantime keeps its attempts.
            let Some(index) =
                outdated.iter().position(|notified| notified.poll_id == poller.poll_id)
            else {
                continue;
            };
            poller.attempts_left =
                if acks[index] { 0 } else { poller.attempts_left.saturating_sub(1) };
        }
        !acks.contains(&false)
    }
}

/// Returns everything that an export depends on, in a form that is cheap to compare: for each
/// upstream, the address in memory of its fresh centroid, and its hop count.
fn fingerprint(router: &Router) -> Vec<(Option<usize>, u8)> {
    let of_upstream = |upstream: &Arc<BoundUpstream>| {
        let address = upstream.fresh_centroid().map(|centroid| Arc::as_ptr(&centroid).addr());
        (address, upstream.centroid_cell.hops.load(Ordering::Relaxed))
    };
    router.upstreams.iter().map(of_upstream).collect()
}

/// Rebuilds the index if a centroid has changed, and returns those of `pollers` whose copy is out
/// of date. It builds each distinct export once, and it blocks.
fn refresh(router: &Router, pollers: Vec<Poller>) -> Vec<Poller> {
    if !router.centroids.index.load().is_current(&router.upstreams) {
        router.centroids.index.store(Arc::new(Index::new(&router.upstreams)));
    }
    let mut groups: HashMap<ExportKey, Vec<Poller>> = HashMap::new();
    for poller in pollers {
        groups.entry(poller.spec.key(router)).or_default().push(poller);
    }
    let mut outdated = Vec::new();
    for group in groups.into_values() {
        let (current, _) = group[0].spec.build(router);
        let mut is_current = HashMap::new();
        for poller in group {
            let copy = Arc::as_ptr(&poller.sent);
            if !*is_current.entry(copy).or_insert_with(|| *poller.sent == current) {
                outdated.push(poller);
            }
        }
    }
    outdated
}

/// Keeps the index and the pollers up to date, until the router is dropped.
pub(crate) async fn run(weak_router: Weak<Router>) {
    let Some(pollers) = weak_router.upgrade().map(|router| Arc::clone(&router.centroids.pollers))
    else {
        return;
    };
    let mut last_fingerprint = Vec::new();
    let mut must_check = true;
    while let Some(router) = weak_router.upgrade() {
        // A forgotten poller would miss later changes, so it is told to poll again.
        let expired = pollers.expire(Instant::now());
        pollers.notify_all(&expired, &router.server_handle()).await;
        let current_fingerprint = fingerprint(&router);
        if must_check || current_fingerprint != last_fingerprint {
            let notifiable: Vec<Poller> =
                pollers.all().iter().filter(|poller| poller.attempts_left > 0).cloned().collect();
            let task_router = Arc::clone(&router);
            let Ok(outdated) = spawn_blocking(move || refresh(&task_router, notifiable)).await
            else {
                return;
            };
            must_check = !pollers.notify_all(&outdated, &router.server_handle()).await;
            last_fingerprint = current_fingerprint;
        }
        drop(router);
        if timeout(CHECK_INTERVAL, pollers.wakeup.notified()).await.is_ok() {
            must_check = true;
        }
        sleep(DEBOUNCE).await;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;
    use std::net::Ipv4Addr;

    use super::*;
    use crate::router::Tagging;

    /// Makes a poller that cannot be notified, with a centroid that differs only by `hops`.
    fn poller(handle: &str, hops: u8) -> Poller {
        let spec = ExportSpec {
            listener: "whois".to_owned(),
            address: Ipv4Addr::LOCALHOST.into(),
            wanted: Vec::new(),
            tagging: Tagging::default(),
        };
        let request = Headers::from_pairs([("Server-handle", handle), ("Host-Port", "0")]);
        Poller::new(request, spec, 63, Arc::new(ExportedCentroid { templates: Vec::new(), hops }))
    }

    fn handles(pollers: &[Poller]) -> Vec<&str> {
        pollers.iter().filter_map(|poller| poller.request.get("Server-handle")).collect()
    }

    #[test]
    fn equal_centroids_are_shared() {
        let pollers = Pollers::default();
        for number in 0..20 {
            pollers.record(poller(&format!("P{number}"), number % 2));
        }
        let all = pollers.all();
        let copies: HashSet<_> = all.iter().map(|poller| Arc::as_ptr(&poller.sent)).collect();
        assert_eq!((all.len(), copies.len()), (20, 2));
        assert_eq!([all[0].sent.hops, all[1].sent.hops], [1, 0]);
    }

    #[tokio::test]
    async fn a_poller_that_polls_again_during_a_notification_keeps_its_attempts() {
        let pollers = Pollers::default();
        pollers.record(poller("IDLE", 0));
        pollers.record(poller("BUSY", 0));
        let outdated = pollers.all().clone();
        pollers.record(poller("BUSY", 0));
        assert!(!pollers.notify_all(&outdated, "GATEWAY").await);
        let all = pollers.all();
        assert_eq!(handles(&all), ["BUSY", "IDLE"]);
        let attempts = [all[0].attempts_left, all[1].attempts_left];
        assert_eq!(attempts, [MAX_NOTIFY_ATTEMPTS, MAX_NOTIFY_ATTEMPTS - 1]);
    }

    #[test]
    fn a_poller_expires_eight_days_after_its_last_poll() {
        let start = Instant::now();
        let day = |number: u64| start + Duration::from_secs(number * 24 * 60 * 60);
        let pollers = Pollers::default();
        for (handle, number) in [("GONE", 0), ("WEEKLY", 0), ("WEEKLY", 7)] {
            pollers.record(Poller { polled_at: day(number), ..poller(handle, 0) });
        }
        pollers.record(Poller { polled_at: day(0), attempts_left: 0, ..poller("NOTIFIED", 0) });
        assert!(pollers.expire(day(7)).is_empty());
        assert_eq!(pollers.all().len(), 3);
        assert_eq!(handles(&pollers.expire(day(8))), ["GONE"]);
        assert_eq!(handles(&pollers.all()), ["WEEKLY"]);
    }
}
