//! Steady load that fails the test at the first answer that is not complete and right.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use super::{Protocol, Wire, client, wait_until};

const LONGEST: Duration = Duration::from_secs(90);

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

/// `keeping` has an entry for each client of a listener: whether it keeps its connection.
pub(crate) fn load(
    listeners: &[(Protocol, SocketAddr)],
    keeping: &[bool],
    expected: &str,
    event: impl FnOnce(),
) -> usize {
    let (stop, done, end) =
        (&AtomicBool::new(false), &AtomicUsize::new(0), Instant::now() + LONGEST);
    std::thread::scope(|scope| {
        let clients =
            listeners.iter().flat_map(|listener| keeping.iter().map(|keeps| (*listener, *keeps)));
        for ((protocol, address), keeps_connection) in clients {
            scope.spawn(move || {
                let mut kept = None;
                while !stop.load(Ordering::Relaxed) && Instant::now() < end {
                    let mut wire = kept.take().unwrap_or_else(|| Wire::connect(address));
                    let answer =
                        wire.send(client::name_request(protocol, "thorne")).answer(protocol);
                    assert_eq!(answer.complete(), expected);
                    kept = (keeps_connection && !answer.raw.contains("Connection: close"))
                        .then_some(wire);
                    done.fetch_add(1, Ordering::Relaxed);
                    // Paced, so that the other tests get their share of the processor.
                    std::thread::sleep(Duration::from_millis(1));
                }
            });
        }
        let _stop = StopOnDrop(stop);
        let some_more = || {
            let goal = done.load(Ordering::Relaxed) + 300;
            wait_until("more queries are answered", || done.load(Ordering::Relaxed) > goal);
        };
        some_more();
        event();
        some_more();
    });
    done.load(Ordering::Relaxed)
}
