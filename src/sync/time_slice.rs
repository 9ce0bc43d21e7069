//! Lets a long loop share its worker with other tasks.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, oneshot};

/// Loops may run for this long in all before one of them yields.
const SLICE: Duration = Duration::from_micros(250);
/// The clock is read once in this many steps, so a short loop never reads it.
const STEPS_PER_CLOCK_READ: u32 = 16;

thread_local! {
    /// The time that loops on this thread have taken since one last yielded. It is shared, so that
    /// many loops in a row yield as one long loop would.
    static USED: Cell<Duration> = const { Cell::new(Duration::ZERO) };
    /// The loops that wait for their next slice. Each is in it at most once.
    static WAITING: RefCell<Option<mpsc::UnboundedSender<oneshot::Sender<()>>>> = const { RefCell::new(None) };
}

/// Pauses long work. Only one paused loop resumes in each turn of the event loop, so a short request
/// waits for one slice, however many long ones are running.
pub(crate) async fn yield_slice() {
    let (resume, resumed) = oneshot::channel();
    WAITING.with_borrow_mut(|waiting| {
        if waiting.as_ref().is_none_or(mpsc::UnboundedSender::is_closed) {
            let (sender, receiver) = mpsc::unbounded_channel();
            *waiting = Some(sender);
            tokio::spawn(resume_in_turn(receiver));
        }
        if let Some(sender) = waiting {
            _ = sender.send(resume);
        }
        // The task may have ended on another thread during the send. Dropping the channel resumes the loop.
        waiting.take_if(|sender| sender.is_closed());
    });
    // If the task has ended meanwhile, the loop simply goes on.
    _ = resumed.await;
}

/// This is a task of its own, so that no loop depends on another one being polled.
async fn resume_in_turn(mut waiting: mpsc::UnboundedReceiver<oneshot::Sender<()>>) {
    while let Ok(resume) = waiting.try_recv() {
        tokio::task::yield_now().await;
        _ = resume.send(());
    }
}

/// Measures the time that one loop takes. Each step of the loop should take microseconds.
#[derive(Default)]
pub(crate) struct TimeSlice {
    steps: u32,
    last_clock_read: Option<Instant>,
}

impl TimeSlice {
    /// Counts a step. If this returns true, the caller must yield.
    pub(crate) fn is_used_up(&mut self) -> bool {
        self.steps += 1;
        if self.steps < STEPS_PER_CLOCK_READ {
            return false;
        }
        self.steps = 0;
        let now = Instant::now();
        let used = USED.get() + (now - self.last_clock_read.replace(now).unwrap_or(now));
        if used < SLICE {
            USED.set(used);
            return false;
        }
        USED.set(Duration::ZERO);
        self.last_clock_read = None;
        true
    }

    /// Counts a step, and yields if the slice is used up.
    pub(crate) async fn step(&mut self) {
        if self.is_used_up() {
            Box::pin(yield_slice()).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn one_long_loop_runs_in_each_turn_of_the_event_loop() {
        let slices = Cell::new(0);
        let long_loop = async || {
            loop {
                yield_slice().await;
                slices.set(slices.get() + 1);
            }
        };
        let turns = tokio::spawn(async {
            for _ in 0..100 {
                tokio::task::yield_now().await;
            }
        });
        tokio::select! {
            _ = futures_util::future::join_all([(); 10].map(|()| long_loop())) => {}
            _ = turns => {}
        }
        assert!((10..=110).contains(&slices.get()), "{}", slices.get());
    }
}
