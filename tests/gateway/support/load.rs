//! Steady load that fails the test at the first answer that is not complete and right.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use super::{Protocol, RawClient, client, wait_until};

/// The clients stop after this long even if the test has not told them to.
const MAX_DURATION: Duration = Duration::from_secs(90);

/// Sets a stop flag when dropped, so that scoped threads end even if the test panics.
pub(crate) struct StopOnDrop<'a>(pub &'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// Searches for Thorne on each listener, over one kept connection and over fresh ones, from before
/// `event` until after it. Returns the number of queries.
pub(crate) fn under_load(
    listeners: &[(Protocol, SocketAddr)],
    expected: &str,
    event: impl FnOnce(),
) -> usize {
    load(listeners, &[true, false], expected, event)
}

/// Like [`under_load`], with one client on each listener for each element of `keep_alive`. The
/// element says whether that client reuses its connection.
pub(crate) fn load(
    listeners: &[(Protocol, SocketAddr)],
    keep_alive: &[bool],
    expected: &str,
    event: impl FnOnce(),
) -> usize {
    let stop = &AtomicBool::new(false);
    let answered = &AtomicUsize::new(0);
    let deadline = Instant::now() + MAX_DURATION;
    std::thread::scope(|scope| {
        let clients = listeners.iter().flat_map(|listener| {
            keep_alive.iter().map(|keeps_connection| (*listener, *keeps_connection))
        });
        for ((protocol, address), keeps_connection) in clients {
            scope.spawn(move || {
                let mut kept = None;
                while !stop.load(Ordering::Relaxed) && Instant::now() < deadline {
                    let mut conn = kept.take().unwrap_or_else(|| RawClient::connect(address));
                    let answer =
                        conn.send(client::name_request(protocol, "thorne")).answer(protocol);
                    assert_eq!(answer.complete(), expected);
                    if keeps_connection && !answer.raw.contains("Connection: close") {
                        kept = Some(conn);
                    } else {
                        drop(conn);
                    }
                    answered.fetch_add(1, Ordering::Relaxed);
                    // The sleep leaves the other tests their share of the processor.
                    std::thread::sleep(Duration::from_millis(1));
                }
            });
        }
        let _stop = StopOnDrop(stop);
        let wait_for_more_queries = || {
            let goal = answered.load(Ordering::Relaxed) + 300;
            wait_until("more queries are answered", || answered.load(Ordering::Relaxed) > goal);
        };
        wait_for_more_queries();
        event();
        wait_for_more_queries();
    });
    answered.load(Ordering::Relaxed)
}
