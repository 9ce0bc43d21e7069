//! A store on NATS JetStream. Every gateway on it reads the same stream, so all have the same mirror.

mod copy;
mod stream;

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use bytes::Bytes;
pub(crate) use copy::copy;
use futures_util::future::{BoxFuture, join_all};
use futures_util::{FutureExt, StreamExt};
use jiff::Timestamp;
use stream::{Outcome, PATIENCE, Stream};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::{Change, Fed, Feed, Store};
use crate::config;
use crate::sync::lock;

/// Each beat shows that there is a quorum, and that the mirror has all that was written before it.
const BEAT: Duration = Duration::from_millis(500);
/// A deletion stays in the stream for this long. A gateway that was away for half of it reads everything again.
const DELETION_SECONDS: i64 = 600;

pub(crate) struct JetStream {
    shared: Arc<Shared>,
    closed: CancellationToken,
}

struct Shared {
    stream: ArcSwapOption<Stream>,
    feed: Feed,
    /// The last sequence number that the broker has been fed.
    fed: watch::Sender<u64>,
    /// The time and the sequence number of each deletion that is still in the stream.
    deletions: Mutex<VecDeque<(i64, u64)>>,
}

fn now() -> i64 {
    Timestamp::now().as_second()
}

impl JetStream {
    pub(crate) fn open(settings: config::JetStream, feed: Feed) -> Self {
        let shared = Arc::new(Shared {
            stream: ArcSwapOption::empty(),
            feed,
            fed: watch::Sender::new(0),
            deletions: Mutex::default(),
        });
        let (closed, own) = (CancellationToken::new(), Arc::clone(&shared));
        tokio::spawn(
            closed.clone().run_until_cancelled_owned(async move { own.run(&settings).await }),
        );
        Self { shared, closed }
    }
}

impl Drop for JetStream {
    fn drop(&mut self) {
        self.close();
    }
}

impl Store for JetStream {
    fn commit(&self, changes: Vec<Change>) -> BoxFuture<'_, Outcome<()>> {
        Box::pin(async move {
            let stream = self
                .shared
                .stream
                .load_full()
                .filter(|_| !self.closed.is_cancelled())
                .ok_or("the store is closed")?;
            let written = stream
                .write(&changes)
                .await
                .map_err(|error| format!("{error}. The outcome is unknown"))?;
            self.shared.await_fed(written).await
        })
    }

    /// Dropped if the connection is behind, as such a message may be.
    fn flash(&self, entry: Bytes) {
        self.shared
            .stream
            .load_full()
            .and_then(|stream| stream.client.publish(stream.flash_subject(), entry).now_or_never());
    }

    fn largest_entry(&self) -> usize {
        self.shared
            .stream
            .load_full()
            .map_or(usize::MAX, |stream| stream.client.server_info().max_payload)
    }

    fn close(&self) {
        self.closed.cancel();
    }
}

impl Shared {
    fn deletions(&self) -> MutexGuard<'_, VecDeque<(i64, u64)>> {
        lock(&self.deletions)
    }

    async fn await_fed(&self, sequence: u64) -> Outcome<()> {
        let mut fed = self.fed.subscribe();
        timeout(PATIENCE, fed.wait_for(|fed| *fed >= sequence))
            .await
            .map(drop)
            .map_err(|_| "this gateway is still catching up with JetStream".to_owned())
    }

    async fn run(&self, settings: &config::JetStream) {
        let (mut known, mut in_step_at) = (String::new(), now());
        loop {
            // Made anew each time, so that renewed credentials and certificates are taken up.
            let error = match Stream::connect(settings).await.map(Arc::new) {
                Ok(stream) => {
                    self.stream.store(Some(Arc::clone(&stream)));
                    self.serve(&stream, &mut known, &mut in_step_at).await;
                    "the connection to NATS is lost".to_owned()
                }
                Err(error) => error,
            };
            (self.feed)(Fed::Outage(error));
            sleep(BEAT).await;
        }
    }

    /// Ends when the client has given up reconnecting, which ends its subscriptions.
    async fn serve(&self, stream: &Stream, known: &mut String, in_step_at: &mut i64) {
        let following = async {
            loop {
                let Err(error) = self.follow(stream, known, in_step_at).await;
                (self.feed)(Fed::Outage(error.clone()));
                _ = stream.make_room(&error).await;
                sleep(BEAT / 5).await;
            }
        };
        let flashes = async {
            let mut all = stream.client.subscribe(stream.flash_subject()).await.ok()?;
            while let Some(message) = all.next().await {
                (self.feed)(Fed::Flash(message.payload));
            }
            Some(())
        };
        tokio::select! {
            _ = flashes => {}
            () = following => {}
            () = self.erase_deletions(stream) => {}
        }
    }

    /// Ends when the stream cannot be written or read.
    async fn follow(
        &self,
        stream: &Stream,
        known: &mut String,
        in_step_at: &mut i64,
    ) -> Outcome<std::convert::Infallible> {
        let ((description, offset), fed) = (stream.open().await?, *self.fed.borrow());
        // A stream that has gone backwards was restored from a backup.
        if stream.write(&[]).await? <= fed
            || *known != description
            || now() - *in_step_at > DELETION_SECONDS / 2
        {
            self.fed.send_replace(0);
            self.deletions().clear();
            (self.feed)(Fed::Reset);
            (*known, *in_step_at) = (description, now());
        }
        let start = *self.fed.borrow();
        let mut reader = stream.read_after(start).await?;
        let reading = async {
            loop {
                let (sequence, change) = reader.next().await?;
                if let Some(change) = change {
                    self.deletions().extend(change.value.is_none().then(|| (now(), sequence)));
                    (self.feed)(Fed::Changes(vec![(sequence + offset, change)]));
                }
                self.fed.send_replace(sequence);
            }
        };
        let beating = async {
            loop {
                let (began, caught_up) = (now(), self.await_fed(stream.write(&[]).await?).await);
                if began - *in_step_at > DELETION_SECONDS / 2 {
                    return Err("this gateway has been out of step for too long".to_owned());
                }
                *in_step_at = if caught_up.is_ok() { began } else { *in_step_at };
                (self.feed)(caught_up.map_or_else(Fed::Outage, |()| Fed::Ready));
                sleep(BEAT).await;
            }
        };
        tokio::select! {
            failed = reading => failed,
            failed = beating => failed,
        }
    }

    async fn erase_deletions(&self, stream: &Stream) {
        loop {
            let old: Vec<(i64, u64)> = std::iter::from_fn(|| {
                self.deletions().pop_front_if(|(at, _)| now() - *at > DELETION_SECONDS)
            })
            .take(256)
            .collect();
            if join_all(old.into_iter().map(|(_, sequence)| stream.erase(sequence)))
                .await
                .is_empty()
            {
                sleep(10 * BEAT).await;
            }
        }
    }
}
