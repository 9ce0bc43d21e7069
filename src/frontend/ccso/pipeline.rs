//! Runs the queries that a client has sent ahead at the same time, and writes their replies in order.
//!
//! Each query gets a session of its own, with a copy of the client's options. Any other command waits
//! until all earlier queries are answered, and later ones wait for it.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::pin;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::CcsoSession;
use super::account::AuthState;
use super::client::Client;
use super::drop_in::ServerOptions;
use super::options::Options;
use crate::frontend::lines::{FLUSH_THRESHOLD_BYTES, LineConn};
use crate::frontend::window_size::WindowSize;
use crate::frontend::{CloseReason, ConnInfo};
use crate::ir::Via;
use crate::wire::Charset;
use crate::wire::ccso::{QiCommand, is_query};

/// Returns whether a line is a whole query. qi lets a quote or a backslash continue one on the next line.
pub(super) fn can_run_ahead(line: &[u8]) -> bool {
    is_query(line)
        && (memchr::memchr2(b'"', b'\\', line).is_none() || QiCommand::parse(line).is_ok())
}

/// The end of a query's reply, or the reason why the connection must close in its place.
type Outcome = Result<Vec<u8>, CloseReason>;

/// A query whose reply has not all been written.
struct PendingReply {
    started_at: Instant,
    parts: mpsc::Receiver<Vec<u8>>,
    outcome: Option<Outcome>,
}

/// The queries that are under way.
struct Window<F> {
    running: FuturesUnordered<F>,
    pending: VecDeque<PendingReply>,
    /// The number of the first pending query.
    first_number: usize,
}

enum Output {
    Part(Vec<u8>),
    /// This also has the time at which the query started.
    End(Outcome, Instant),
}

impl<F: Future<Output = (usize, Outcome)>> Window<F> {
    /// Lets all queries make progress, and keeps the outcomes of those that end.
    fn poll_queries(&mut self, cx: &mut Context<'_>) {
        while let Poll::Ready(Some((number, outcome))) = self.running.poll_next_unpin(cx) {
            self.pending[number - self.first_number].outcome = Some(outcome);
        }
    }

    /// Takes what the first query has ready, without polling any.
    fn take_output(&mut self) -> Option<Output> {
        let first = self.pending.front_mut()?;
        if let Ok(part) = first.parts.try_recv() {
            return Some(Output::Part(part));
        }
        let output = Output::End(first.outcome.take()?, first.started_at);
        self.pending.pop_front();
        self.first_number += 1;
        Some(output)
    }

    /// The queries are polled by this task, so a part is only ever sent within [`Self::poll_queries`].
    fn poll_output(&mut self, cx: &mut Context<'_>) -> Poll<Output> {
        self.poll_queries(cx);
        self.take_output().map_or(Poll::Pending, Poll::Ready)
    }

    /// Waits for a flush. The queries go on meanwhile, so that a slow client holds no upstream connection.
    async fn poll_queries_during<T>(&mut self, flush: impl Future<Output = T>) -> T {
        let mut flush = pin!(flush);
        poll_fn(|cx| {
            let result = flush.as_mut().poll(cx);
            if result.is_pending() {
                self.poll_queries(cx);
            }
            result
        })
        .await
    }
}

/// What the queries share with the client's session.
pub(super) struct Pipeline<'a> {
    pub lines: &'a mut LineConn,
    pub conn: &'a ConnInfo,
    pub options: &'a mut Options,
    pub server_options: &'a ServerOptions,
    pub window_size: &'a mut WindowSize,
}

impl<'a> Pipeline<'a> {
    /// Answers this query, and all that directly follow it and have arrived.
    pub(super) async fn run(mut self, first_line: Bytes) -> Result<(), CloseReason> {
        let mut window =
            Window { running: FuturesUnordered::new(), pending: VecDeque::new(), first_number: 0 };
        let mut first_line = Some(first_line);
        let latency_threshold = WindowSize::latency_threshold(&self.conn.snapshot());
        loop {
            let mut output = window.take_output();
            if output.is_none() {
                while window.pending.len() < self.window_size.get()
                    && let Some(line) =
                        first_line.take().or_else(|| self.lines.take_line_if(can_run_ahead))
                {
                    let (sender, parts) = mpsc::channel(1);
                    let number = window.first_number + window.pending.len();
                    window.running.push(self.start_query(number, line, sender));
                    window.pending.push_back(PendingReply {
                        started_at: Instant::now(),
                        parts,
                        outcome: None,
                    });
                }
                if window.pending.is_empty() {
                    return Ok(());
                }
                window.poll_queries(&mut Context::from_waker(Waker::noop()));
                output = window.take_output();
            }
            let output = match output {
                Some(output) => output,
                None => {
                    window.poll_queries_during(self.lines.flush(self.conn)).await?;
                    poll_fn(|cx| window.poll_output(cx)).await
                }
            };
            let bytes = match output {
                Output::Part(part) => part,
                Output::End(outcome, started_at) => {
                    self.window_size.record(started_at.elapsed() < latency_threshold);
                    outcome?
                }
            };
            // Each answer that waits for its turn is held in memory.
            if bytes.len() >= FLUSH_THRESHOLD_BYTES {
                *self.window_size = WindowSize::ONE;
            }
            self.lines.output.extend_from_slice(&bytes);
            window.poll_queries_during(self.lines.flush_if_large(self.conn)).await?;
        }
    }

    fn start_query(
        &mut self,
        number: usize,
        line: Bytes,
        parts: mpsc::Sender<Vec<u8>>,
    ) -> impl Future<Output = (usize, Outcome)> + use<'a> {
        let mut session = CcsoSession {
            client: Client::Pipelined { output: Vec::with_capacity(512), parts },
            conn: self.conn,
            options: self.options.clone(),
            server_options: self.server_options.clone(),
            auth: AuthState::Anonymous,
            via: Via::new(),
            charset: Charset::Auto,
        };
        // A line that is not ASCII decides the character set of the replies after it.
        if !line.is_ascii() {
            self.options.decode(&line, self.conn.snapshot().config.charset);
        }
        async move {
            let result = session.serve_request(line).await;
            (number, result.map(|()| std::mem::take(session.client.output())))
        }
    }
}
