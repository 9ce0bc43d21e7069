//! One timer for a series of deadlines, nearly all of which are never reached.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_util::FutureExt;
use tokio::task::unconstrained;
use tokio::time::{Instant, Sleep, sleep_until};

/// The timer stays set for the earliest deadline, and is moved on only when that passes.
#[derive(Default)]
pub(crate) struct Alarm(Option<Pin<Box<Sleep>>>);

impl Alarm {
    pub(crate) fn poll(&mut self, cx: &mut Context<'_>, deadline: Instant) -> Poll<()> {
        let timer = self.0.get_or_insert_with(|| Box::pin(sleep_until(deadline)));
        if timer.deadline() > deadline {
            timer.as_mut().reset(deadline);
        }
        loop {
            // Steady input uses up the task's budget, which must not silence the alarm.
            ready!(unconstrained(timer.as_mut()).poll_unpin(cx));
            if timer.deadline() == deadline {
                return Poll::Ready(());
            }
            timer.as_mut().reset(deadline);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;
    use std::time::Duration;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn it_rings_for_a_task_that_has_used_up_its_budget() {
        let (mut alarm, deadline) = (Alarm::default(), Instant::now() + Duration::from_secs(1));
        _ = poll_fn(|cx| alarm.poll(cx, deadline)).now_or_never();
        tokio::time::sleep(Duration::from_secs(2)).await;
        while tokio::task::consume_budget().now_or_never().is_some() {}
        assert_eq!(poll_fn(|cx| alarm.poll(cx, deadline)).now_or_never(), Some(()));
    }

    #[tokio::test(start_paused = true)]
    async fn each_deadline_holds_whether_it_is_later_or_earlier_than_the_last() {
        let (mut alarm, start) = (Alarm::default(), Instant::now());
        let at = |seconds| start + Duration::from_secs(seconds);
        for (abandoned, awaited) in [(1, 5), (60, 7), (7, 7)] {
            _ = poll_fn(|cx| alarm.poll(cx, at(abandoned))).now_or_never();
            poll_fn(|cx| alarm.poll(cx, at(awaited))).await;
            assert_eq!(start.elapsed().as_secs(), awaited);
        }
    }
}
