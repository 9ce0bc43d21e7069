//! Automatic pipelining: the reads of one turn of the event loop go to the server in one write.
//!
//! A batch takes an idle connection for itself. Its replies are handed out only if all
//! of them arrive quickly, so a server that drops or refuses a pipelined request cannot give a caller
//! another's reply. Otherwise the connection is closed, and each caller sends its request alone.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::Poll;
use std::thread::{self, ThreadId};

use slab::Slab;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::batch_policy::{BATCH_TIMEOUT, BatchOutcome, timed};
use super::checkout::retryable_error;
use super::{CountGuard, Pool};
use crate::sync::lock;
use crate::upstream::{Body, Request};

/// The batches that have not been sent yet.
pub(super) type OpenBatches = Slab<Batch>;

/// Requests, each with the sender that its caller waits on.
pub(super) struct Batch {
    /// Only requests of this thread join, so that no reply has to wake another core.
    thread: ThreadId,
    requests: Vec<Request>,
    reply_senders: Vec<oneshot::Sender<Body>>,
}

thread_local!(static THIS_THREAD: ThreadId = thread::current().id());

/// Lets the tasks that are ready run first. Unlike `yield_now`, it does not wait for new events.
async fn end_of_turn() {
    let mut has_yielded = false;
    poll_fn(|cx| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

impl Pool {
    /// Returns the reply to a read, or `None` if the caller has to send the request alone.
    pub(crate) async fn call_in_batch(self: &Arc<Self>, request: &Request) -> Option<Body> {
        let reply = self.join_batch(request, self.batch_policy.max_size()?);
        let _guard = CountGuard::new(&self.in_flight);
        let reply = reply.await.ok()?;
        if self.dialer.connector.may_be_outdated(request, &reply.tail) { None } else { Some(reply) }
    }

    fn join_batch(self: &Arc<Self>, request: &Request, max_size: usize) -> oneshot::Receiver<Body> {
        let thread = THIS_THREAD.with(|id| *id);
        let (sender, receiver) = oneshot::channel();
        let mut batches = lock(&self.open_batches);
        let has_room = |batch: &Batch| batch.thread == thread && batch.requests.len() < max_size;
        if let Some((_, batch)) = batches.iter_mut().find(|(_, batch)| has_room(batch)) {
            batch.requests.push(request.clone());
            batch.reply_senders.push(sender);
            return receiver;
        }
        let key = batches.insert(Batch {
            thread,
            requests: vec![request.clone()],
            reply_senders: vec![sender],
        });
        drop(batches);
        // A task of its own sends the batch, so that no caller depends on another being polled.
        tokio::spawn(Arc::clone(self).send_batch(key));
        receiver
    }

    /// Any return before the replies are handed out tells the callers to send their requests alone.
    async fn send_batch(self: Arc<Self>, key: usize) {
        end_of_turn().await;
        let Batch { requests, reply_senders, .. } = lock(&self.open_batches).remove(key);
        if requests.len() == 1 {
            return;
        }
        let Some(mut checkout) = self.try_acquire_idle() else { return };
        let deadline = Instant::now() + BATCH_TIMEOUT;
        let connection = match checkout.check_connection() {
            Some(connection) => connection,
            None => match Box::pin(checkout.connect(deadline)).await {
                Ok((connection, _)) => connection,
                Err(_) => return self.batch_policy.record_batch(BatchOutcome::Failed),
            },
        };
        let (replies, is_quick) = timed(connection.inner.call_all(&requests, deadline)).await;
        // An error may be the server's way to refuse pipelining, and may have come out of turn.
        let is_error = |(request, reply): (&Request, &Body)| {
            retryable_error(&self, reply).is_some()
                || self.dialer.connector.is_syntax_error(&reply.tail)
                || (reply.spool.is_none()
                    && self.dialer.connector.is_error_reply(request, &reply.tail))
        };
        let Some(replies) = replies.filter(|replies| !requests.iter().zip(replies).any(is_error))
        else {
            self.retire(checkout.slot_index, &connection);
            return self.batch_policy.record_batch(BatchOutcome::Failed);
        };
        connection.has_answered.store(true, Ordering::Relaxed);
        let outcome =
            if is_quick { BatchOutcome::Quick(requests.len()) } else { BatchOutcome::Late };
        self.batch_policy.record_batch(outcome);
        for (sender, reply) in reply_senders.into_iter().zip(replies) {
            _ = sender.send(reply);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use futures_util::future::{BoxFuture, join_all};
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpListener;

    use super::*;
    use crate::config::{Address, Cluster, PoolConfig};
    use crate::net::Stream;
    use crate::upstream::dialer::Dialer;
    use crate::upstream::{
        Connection, Connector, LineConnection, UpstreamError, UpstreamErrorKind,
    };
    use crate::wire::{Frame, Framer};

    /// A protocol in which each reply is one line.
    struct Echo;

    impl Framer for Echo {
        fn frame(&mut self, _: &[u8]) -> Frame {
            Frame::End
        }
    }

    impl Connector for Echo {
        fn name(&self) -> &str {
            "echo"
        }

        fn open<'a>(
            &'a self,
            stream: Stream,
            _: &'a Address,
            config: &'a PoolConfig,
            _: Instant,
        ) -> BoxFuture<'a, Result<Arc<dyn Connection>, UpstreamError>> {
            Box::pin(async { Ok(Arc::new(LineConnection::new(stream, Self, config)) as _) })
        }

        fn retryable_error(&self, reply: &[u8]) -> Option<String> {
            (reply == b"busy\n").then(String::new)
        }

        fn probe(&self) -> Request {
            Request::new("\n")
        }

        fn check_probe(&self, _: &[u8]) -> Result<(), UpstreamErrorKind> {
            Ok(())
        }
    }

    /// Makes a pool for a server that echoes a lone request, and answers `a`, `b` and `c` together like this.
    async fn pool(batch_reply: &'static str) -> Arc<Pool> {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let socket = listener.local_addr().unwrap();
        tokio::spawn(async move {
            while let Ok((mut stream, _)) = listener.accept().await {
                tokio::spawn(async move {
                    let mut input = [0; 64];
                    while let Ok(length @ 1..) = stream.read(&mut input).await {
                        let reply =
                            if length > 2 { batch_reply.as_bytes() } else { &input[..length] };
                        _ = stream.write_all(reply).await;
                    }
                });
            }
        });
        let pool_config = PoolConfig { may_batch: true, ..Cluster::new(Vec::new()).pool };
        let dialer = Dialer {
            connector: Box::new(Echo),
            tls: None,
            pool_config,
            source_addresses: Vec::new(),
        };
        let address = Address { host: String::new(), port: 0, path: String::new(), tls: false };
        Arc::new(Pool::new(&Arc::new(dialer), address, socket))
    }

    /// Opens a connection, turns batching on, and returns what each of three callers gets.
    async fn try_batch(pool: &Arc<Pool>) -> Vec<Option<String>> {
        let deadline = Instant::now() + Duration::from_secs(20);
        let alone = pool.try_acquire().unwrap().call(&Request::new("x\n"), deadline).await;
        assert_eq!(alone.unwrap().tail, "x\n");
        while pool.batch_policy.max_size().is_none() {
            pool.batch_policy.record_quick();
        }
        pool.batch_policy.record_batch(BatchOutcome::Quick(2));
        let requests = ["a\n", "b\n", "c\n"].map(Request::new);
        let replies = join_all(requests.iter().map(|request| pool.call_in_batch(request))).await;
        let text = |reply: Body| String::from_utf8_lossy(reply.tail.trim_ascii()).into_owned();
        replies.into_iter().map(|reply| reply.map(text)).collect()
    }

    #[tokio::test]
    async fn each_caller_gets_its_own_reply() {
        let pool = pool("a\nb\nc\n").await;
        // On a busy machine, a batch may be given up.
        for _ in 0..100 {
            let replies = try_batch(&pool).await;
            if replies != [None, None, None] {
                assert_eq!(replies, ["a", "b", "c"].map(|text| Some(text.to_owned())));
                return assert_eq!((pool.active(), pool.connections()), (0, 1));
            }
        }
        panic!("no batch was answered");
    }

    #[tokio::test]
    async fn nobody_gets_a_reply_from_a_server_that_stalls_drops_adds_or_refuses() {
        for batch_reply in ["", "a\n", "a\nc\n", "a\nb\nb\nc\n", "busy\na\nc\n"] {
            let pool = pool(batch_reply).await;
            assert_eq!(try_batch(&pool).await, [None, None, None], "{batch_reply:?}");
            assert_eq!((pool.batch_policy.max_size(), pool.connections()), (None, 0));
            // The next caller does not get what is left of the batch.
            try_batch(&pool).await;
        }
    }
}
