//! A store on NATS JetStream.
//!
//! Every gateway on it reads the same stream in the same order, so all have the same mirror. A
//! gateway applies even the changes that it made itself only when it reads them back.

mod backup;
mod copy;
mod reader;
mod stream;

use std::collections::VecDeque;
use std::convert::Infallible;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use bytes::Bytes;
use futures_util::future::{BoxFuture, join_all};
use futures_util::{FutureExt, StreamExt};
use jiff::Timestamp;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

pub(crate) use self::copy::copy_to_jetstream;
use self::stream::{REQUEST_TIMEOUT, Stream};
use super::error::{JetStreamError, StoreError};
use super::interface::{EventSink, Store, StoreEvent};
use super::record::{Change, Id};
use crate::config;
use crate::sync::lock;

/// A heartbeat that is written and read back shows that there is a quorum, and that the mirror has
/// all that was written before it.
const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(500);
/// A tombstone, the empty message that deletes a key, stays in the stream for this long.
const TOMBSTONE_TTL_SECS: i64 = 600;
/// A gateway that has been behind for longer may miss a tombstone, so it reads everything again.
const MAX_LAG_SECS: i64 = TOMBSTONE_TTL_SECS / 2;
const MAX_CONCURRENT_ERASES: usize = 256;
/// A gateway that is further behind than a heartbeat and its timeout refuses commands, and a write
/// that takes longer than another timeout is not acknowledged. This is twice their sum.
const MAX_WRITE_LAG: Duration = Duration::from_secs(10);
/// The wait between heartbeats while the mirror is incomplete.
const QUICK_HEARTBEAT_INTERVAL: Duration = Duration::from_millis(5);

/// The broker's handle on the background task that follows the stream.
pub(super) struct JetStreamStore {
    shared: Arc<Shared>,
    closed: CancellationToken,
}

/// The state that the handle and the background task share.
struct Shared {
    /// The latest connection, once there has been one.
    stream: ArcSwapOption<Stream>,
    sink: EventSink,
    /// The sequence number up to which the sink has had the stream's changes.
    applied_seq: watch::Sender<u64>,
    /// This is added to each of the stream's sequence numbers for the sink.
    offset: AtomicU64,
    /// This counts the times that the reader has skipped something, and `skipped` announces each.
    skips: AtomicU64,
    skipped: Notify,
    /// The time and the sequence number of each tombstone that is still in the stream.
    tombstones: Mutex<VecDeque<(i64, u64)>>,
}

/// What the background task keeps across connections, to tell whether it can resume reading.
struct SyncState {
    /// The description of the stream that the mirror was read from, which holds the stream's id.
    description: Option<String>,
    /// The mirror has been complete at some moment since it was last reset.
    has_been_complete: bool,
    /// When the mirror was last reset or known to be up to date, in seconds since 1970.
    synced_at: i64,
}

fn now_secs() -> i64 {
    Timestamp::now().as_second()
}

impl JetStreamStore {
    /// Spawns the background task, which connects to NATS.
    pub(super) fn open(config: config::JetStream, sink: EventSink) -> Self {
        let shared = Arc::new(Shared {
            stream: ArcSwapOption::empty(),
            sink,
            applied_seq: watch::Sender::new(0),
            offset: AtomicU64::new(0),
            skips: AtomicU64::new(0),
            skipped: Notify::new(),
            tombstones: Mutex::default(),
        });
        let closed = CancellationToken::new();
        let task_shared = Arc::clone(&shared);
        let task = async move { task_shared.run(&config).await };
        tokio::spawn(closed.clone().run_until_cancelled_owned(task));
        Self { shared, closed }
    }

    fn stream(&self) -> Result<Arc<Stream>, StoreError> {
        self.shared
            .stream
            .load_full()
            .filter(|_| !self.closed.is_cancelled())
            .ok_or(StoreError::Closed)
    }
}

impl Drop for JetStreamStore {
    fn drop(&mut self) {
        self.close();
    }
}

impl Store for JetStreamStore {
    fn commit(&self, changes: Vec<Change>) -> BoxFuture<'_, Result<(), StoreError>> {
        Box::pin(async move {
            let stream = self.stream()?;
            let write_error = |error| StoreError::JetStreamWrite(Arc::new(error));
            let offset = self.shared.offset.load(Ordering::Relaxed);
            let applied_before = *self.shared.applied_seq.borrow();
            let mut sequence = 0;
            for run in changes.chunk_by(|a, b| a.based_on.is_none() && b.based_on.is_none()) {
                sequence = match run[0].based_on {
                    None => stream.write(run).await.map_err(write_error)?,
                    Some(based_on) => {
                        let written =
                            stream.write_if_unchanged(&run[0], based_on.saturating_sub(offset));
                        written.await.map_err(write_error)?.ok_or(StoreError::Conflict)?
                    }
                };
            }
            if sequence <= applied_before {
                return Err(write_error(JetStreamError::WentBackwards));
            }
            Ok(self.shared.wait_until_applied(sequence).await?)
        })
    }

    fn catch_up(&self) -> BoxFuture<'_, Result<(), StoreError>> {
        Box::pin(async move {
            let sequence = self.stream()?.write_heartbeat().await?;
            Ok(self.shared.wait_until_applied(sequence).await?)
        })
    }

    fn read(&self, key: Id) -> BoxFuture<'_, Result<Option<Bytes>, StoreError>> {
        Box::pin(async move {
            let found = self.stream()?.get(key).await?;
            Ok(found.map(|(_, value)| value).filter(|value| !value.is_empty()))
        })
    }

    fn backup<'a>(&'a self, path: &'a Path) -> BoxFuture<'a, Result<usize, StoreError>> {
        Box::pin(async move {
            let stream = self.stream()?;
            backup::write(&stream, self.shared.offset.load(Ordering::Relaxed), path).await
        })
    }

    fn max_lag(&self) -> Duration {
        MAX_WRITE_LAG
    }

    /// Drops the record if the connection is behind, which a message without a guarantee allows.
    fn broadcast(&self, record: Bytes) {
        if let Some(stream) = self.shared.stream.load_full() {
            _ = stream.client.publish(stream.broadcast_subject(), record).now_or_never();
        }
    }

    fn max_record_size(&self) -> usize {
        match self.shared.stream.load_full() {
            Some(stream) => stream.client.server_info().max_payload,
            None => usize::MAX,
        }
    }

    fn close(&self) {
        self.closed.cancel();
    }
}

impl Shared {
    fn tombstones(&self) -> MutexGuard<'_, VecDeque<(i64, u64)>> {
        lock(&self.tombstones)
    }

    async fn wait_until_applied(&self, sequence: u64) -> Result<(), JetStreamError> {
        let mut applied_seq = self.applied_seq.subscribe();
        match timeout(REQUEST_TIMEOUT, applied_seq.wait_for(|applied| *applied >= sequence)).await {
            Ok(_) => Ok(()),
            Err(_) => Err(JetStreamError::CatchingUp),
        }
    }

    /// Connects to NATS, and connects again whenever the client gives up.
    async fn run(&self, config: &config::JetStream) {
        let mut sync =
            SyncState { description: None, has_been_complete: false, synced_at: now_secs() };
        loop {
            // The client is made anew each time, to pick up renewed credentials and certificates.
            let error = match Stream::connect(config).await.map(Arc::new) {
                Ok(stream) => {
                    self.stream.store(Some(Arc::clone(&stream)));
                    self.run_connection(&stream, &mut sync).await;
                    JetStreamError::ConnectionLost
                }
                Err(error) => error,
            };
            (self.sink)(StoreEvent::Unavailable(error.into()));
            sleep(HEARTBEAT_INTERVAL).await;
        }
    }

    /// Does the background work on one client. It returns when the client has given up
    /// reconnecting, which ends the subscription to broadcasts.
    async fn run_connection(&self, stream: &Stream, sync: &mut SyncState) {
        let following = async {
            loop {
                let Err(error) = self.follow(stream, sync).await;
                let is_storage_full = error.is_storage_full();
                (self.sink)(StoreEvent::Unavailable(error.into()));
                if is_storage_full {
                    _ = stream.purge_expired().await;
                }
                sleep(HEARTBEAT_INTERVAL / 5).await;
            }
        };
        tokio::select! {
            () = self.receive_broadcasts(stream) => {}
            () = following => {}
        }
    }

    async fn receive_broadcasts(&self, stream: &Stream) {
        let Ok(mut subscriber) = stream.client.subscribe(stream.broadcast_subject()).await else {
            return;
        };
        while let Some(message) = subscriber.next().await {
            (self.sink)(StoreEvent::Transient(message.payload));
        }
    }

    /// Sends the stream's changes to the sink and writes heartbeats, until the stream cannot be
    /// written or read. It resumes where the mirror is if it can, and otherwise resets the mirror.
    async fn follow(
        &self,
        stream: &Stream,
        sync: &mut SyncState,
    ) -> Result<Infallible, JetStreamError> {
        let (description, offset) = stream.open(sync.description.as_deref()).await?;
        let applied_seq = *self.applied_seq.borrow();
        // A stream that has gone backwards was restored from a backup.
        let was_restored = stream.write_heartbeat().await? <= applied_seq;
        if was_restored {
            tracing::warn!(stream = stream.name, "the stream has gone back to an earlier state");
        }
        if was_restored
            || sync.description.as_ref() != Some(&description)
            || now_secs() - sync.synced_at > MAX_LAG_SECS
        {
            self.applied_seq.send_replace(0);
            self.tombstones().clear();
            (self.sink)(StoreEvent::Reset);
            self.offset.store(offset, Ordering::Relaxed);
            sync.description = Some(description);
            sync.has_been_complete = false;
            sync.synced_at = now_secs();
        }
        let resume_after = *self.applied_seq.borrow();
        let mut reader = stream.read_after(resume_after).await?;
        let reading = async {
            loop {
                let (sequence, change) = reader.next().await?;
                if reader.has_just_skipped {
                    self.skips.fetch_add(1, Ordering::Relaxed);
                    self.skipped.notify_one();
                    (self.sink)(StoreEvent::Skipped);
                }
                if let Some(change) = change {
                    if change.value.is_none() {
                        self.tombstones().push_back((now_secs(), sequence));
                    }
                    (self.sink)(StoreEvent::Changes(vec![(sequence + offset, change)]));
                }
                self.applied_seq.send_replace(sequence);
            }
        };
        tokio::select! {
            result = reading => result,
            result = self.send_heartbeats(stream, sync) => result,
            // Tombstones are known by their numbers, which mean something else in another stream.
            never = self.erase_tombstones(stream) => match never {},
        }
    }

    /// Writes heartbeats, and reports the store as ready whenever one is read back in time.
    ///
    /// Whatever replaced a skipped message was written before any later heartbeat. So the mirror is
    /// complete when a heartbeat is read back with nothing skipped since it was sent. This runs in
    /// the reader's task, so nothing is read between that test and its event.
    async fn send_heartbeats(
        &self,
        stream: &Stream,
        sync: &mut SyncState,
    ) -> Result<Infallible, JetStreamError> {
        loop {
            let sent_at = now_secs();
            let skips_before = self.skips.load(Ordering::Relaxed);
            let sequence = stream.write_heartbeat().await?;
            let caught_up = self.wait_until_applied(sequence).await;
            if sent_at - sync.synced_at > MAX_LAG_SECS {
                return Err(JetStreamError::OutOfSync);
            }
            match caught_up {
                Ok(()) => {
                    sync.synced_at = sent_at;
                    if self.skips.load(Ordering::Relaxed) == skips_before {
                        sync.has_been_complete = true;
                        (self.sink)(StoreEvent::Complete);
                    }
                    if sync.has_been_complete {
                        (self.sink)(StoreEvent::Ready);
                    }
                }
                Err(error) => (self.sink)(StoreEvent::Unavailable(error.into())),
            }
            _ = timeout(HEARTBEAT_INTERVAL, self.skipped.notified()).await;
            // The jitter keeps gateways from replacing each other's heartbeats again and again.
            sleep(QUICK_HEARTBEAT_INTERVAL.mul_f64(2.0 * fastrand::f64())).await;
        }
    }

    /// Erases each tombstone from the stream once its time is up.
    async fn erase_tombstones(&self, stream: &Stream) -> Infallible {
        loop {
            let expired: Vec<u64> = std::iter::from_fn(|| self.pop_expired_tombstone())
                .take(MAX_CONCURRENT_ERASES)
                .collect();
            if expired.is_empty() {
                sleep(10 * HEARTBEAT_INTERVAL).await;
            } else {
                join_all(expired.into_iter().map(|sequence| stream.erase(sequence))).await;
            }
        }
    }

    /// Returns the sequence number of the oldest tombstone, if its time is up.
    fn pop_expired_tombstone(&self) -> Option<u64> {
        let (_, sequence) = self
            .tombstones()
            .pop_front_if(|(read_at, _)| now_secs() - *read_at > TOMBSTONE_TTL_SECS)?;
        Some(sequence)
    }
}
