//! Waits for a rare event, such as a shutdown, in a task that other work wakes all the time.
//!
//! `select!` polls every branch whenever its task wakes. The wrapper here reduces each needless
//! poll to the load of a flag.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker, ready};

use futures_util::future::BoxFuture;

/// Polls the inner future only after that future's own waker has fired. Once ready, it stays ready.
pub(crate) struct PollOnWake {
    /// This is `None` once the future has finished.
    future: Option<BoxFuture<'static, ()>>,
    waker: Option<Arc<FlagWaker>>,
}

/// The waker that the inner future is given. It sets a flag, and then wakes the task.
struct FlagWaker {
    woken: AtomicBool,
    task_waker: Waker,
}

impl Wake for FlagWaker {
    fn wake(self: Arc<Self>) {
        self.woken.store(true, Ordering::SeqCst);
        self.task_waker.wake_by_ref();
    }
}

impl PollOnWake {
    pub(crate) fn new(future: impl Future<Output = ()> + Send + 'static) -> Self {
        Self { future: Some(Box::pin(future)), waker: None }
    }
}

impl Future for PollOnWake {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let Self { future: Some(future), waker } = &mut *self else { return Poll::Ready(()) };
        let waker = match waker {
            Some(waker) if waker.task_waker.will_wake(cx.waker()) => waker,
            _ => waker
                .insert(Arc::new(FlagWaker { woken: true.into(), task_waker: cx.waker().clone() })),
        };
        if !waker.woken.load(Ordering::SeqCst) {
            return Poll::Pending;
        }
        waker.woken.store(false, Ordering::SeqCst);
        ready!(future.as_mut().poll(&mut Context::from_waker(&Arc::clone(waker).into())));
        self.future = None;
        Poll::Ready(())
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use futures_util::FutureExt;
    use tokio::time::{Instant, sleep};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn it_wakes_whoever_polled_it_last_through_several_waits() {
        let start = Instant::now();
        let mut future = PollOnWake::new(async {
            sleep(Duration::from_secs(1)).await;
            sleep(Duration::from_secs(2)).await;
        });
        assert_eq!((&mut future).now_or_never(), None);
        (&mut future).await;
        assert_eq!(start.elapsed().as_secs(), 3);
        assert_eq!(future.now_or_never(), Some(()));
    }
}
