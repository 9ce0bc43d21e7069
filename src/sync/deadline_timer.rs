//! One timer for a series of deadlines, nearly all of which are never reached.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_util::FutureExt;
use tokio::task::unconstrained;
use tokio::time::{Instant, Sleep, sleep_until};

/// A timer that is not reset for each new deadline. It stays set for the earliest deadline that it
/// has been given, and is moved to the current one only when that time passes.
#[derive(Default)]
pub(crate) struct DeadlineTimer(Option<Pin<Box<Sleep>>>);

impl DeadlineTimer {
    /// Polls for `deadline` to pass. The deadline may differ from one call to the next.
    pub(crate) fn poll(&mut self, cx: &mut Context<'_>, deadline: Instant) -> Poll<()> {
        let sleep = self.0.get_or_insert_with(|| Box::pin(sleep_until(deadline)));
        if sleep.deadline() > deadline {
            sleep.as_mut().reset(deadline);
        }
        loop {
            // Steady input uses up the task's budget, which must not keep the timer from firing.
            ready!(unconstrained(sleep.as_mut()).poll_unpin(cx));
            if sleep.deadline() == deadline {
                return Poll::Ready(());
            }
            sleep.as_mut().reset(deadline);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;
    use std::time::Duration;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn it_fires_for_a_task_that_has_used_up_its_budget() {
        let mut timer = DeadlineTimer::default();
        let deadline = Instant::now() + Duration::from_secs(1);
        _ = poll_fn(|cx| timer.poll(cx, deadline)).now_or_never();
        tokio::time::sleep(Duration::from_secs(2)).await;
        while tokio::task::consume_budget().now_or_never().is_some() {}
        assert_eq!(poll_fn(|cx| timer.poll(cx, deadline)).now_or_never(), Some(()));
    }

    #[tokio::test(start_paused = true)]
    async fn each_deadline_holds_whether_it_is_later_or_earlier_than_the_last() {
        let mut timer = DeadlineTimer::default();
        let start = Instant::now();
        let at = |seconds| start + Duration::from_secs(seconds);
        for (abandoned, awaited) in [(1, 5), (60, 7), (7, 7)] {
            _ = poll_fn(|cx| timer.poll(cx, at(abandoned))).now_or_never();
            poll_fn(|cx| timer.poll(cx, at(awaited))).await;
            assert_eq!(start.elapsed().as_secs(), awaited);
        }
    }
}
