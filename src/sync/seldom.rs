//! A wait for something rare, such as a shutdown, beside work that wakes the task all the time.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker, ready};

use futures_util::future::BoxFuture;

/// Polls its future only when that very future has been woken. Once ready, it stays ready.
pub(crate) struct Seldom {
    future: Option<BoxFuture<'static, ()>>,
    bell: Option<Arc<Bell>>,
}

struct Bell {
    has_rung: AtomicBool,
    task: Waker,
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.has_rung.store(true, Ordering::SeqCst);
        self.task.wake_by_ref();
    }
}

impl Seldom {
    pub(crate) fn new(future: impl Future<Output = ()> + Send + 'static) -> Self {
        Self { future: Some(Box::pin(future)), bell: None }
    }
}

impl Future for Seldom {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let Self { future: Some(future), bell } = &mut *self else { return Poll::Ready(()) };
        let bell = match bell {
            Some(bell) if bell.task.will_wake(cx.waker()) => bell,
            _ => bell.insert(Arc::new(Bell { has_rung: true.into(), task: cx.waker().clone() })),
        };
        if !bell.has_rung.load(Ordering::SeqCst) {
            return Poll::Pending;
        }
        bell.has_rung.store(false, Ordering::SeqCst);
        ready!(future.as_mut().poll(&mut Context::from_waker(&Arc::clone(bell).into())));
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
        let mut seldom = Seldom::new(async {
            sleep(Duration::from_secs(1)).await;
            sleep(Duration::from_secs(2)).await;
        });
        assert_eq!((&mut seldom).now_or_never(), None);
        (&mut seldom).await;
        assert_eq!(start.elapsed().as_secs(), 3);
        assert_eq!(seldom.now_or_never(), Some(()));
    }
}
