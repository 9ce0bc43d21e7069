//! The `query` command: reads a block of SQL, runs several of its queries at once, and streams their
//! results in order.
//!
//! While a query runs, the connection is watched for `next` and `stop`, which cancel it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{FutureExt, StreamExt};
use jiff::Timestamp;
use tokio::time::{Instant, timeout};

use super::{SnqpSession, current_through};
use crate::frontend::conn::RateLimitedError;
use crate::frontend::query_log::QueryLog;
use crate::frontend::window_size::WindowSize;
use crate::frontend::{CloseReason, ListenerSnapshot};
use crate::ir::{Attribute, Query, Relation};
use crate::router::{QueryResult, ResultStream, TooManyRecordsError};
use crate::wire::snqp::sql::{SqlError, SqlErrorKind, bind, parse_block};

/// How long a query may hold back buffered output, so that a quick result goes out in one write
/// with the lines before it. A query waits like this only once.
const COALESCE_DELAY: Duration = Duration::from_millis(5);
const MAX_BLOCK_BYTES: usize = 64 << 10;

/// A statement whose turn to be answered has not come yet.
enum Statement<'a> {
    RateLimited(RateLimitedError),
    Invalid(Vec<SqlError>),
    Advice(Query),
    Running(RunningQuery<'a>),
}

struct RunningQuery<'a> {
    results: ResultStream,
    query_log: QueryLog<'a>,
    started_at: Timestamp,
    relation: Arc<Relation>,
    projection: Vec<Attribute>,
    upstream_count: usize,
    is_for_gateway: bool,
}

/// A command that cancels the running query.
#[derive(Clone, Copy)]
enum Cancel {
    /// The block goes on with its next query.
    Next,
    /// The rest of the block is discarded too.
    Stop,
}

/// How one query of a block ended.
enum QueryEnd {
    /// The query was answered, with data that is current through this time.
    Answered(Timestamp),
    /// The query was invalid or over the rate limit, and did not run.
    Rejected,
    Cancelled(Cancel),
}

fn parse_cancel(line: &[u8]) -> Option<Cancel> {
    let command = line.trim_ascii();
    if command.eq_ignore_ascii_case(b"next") {
        Some(Cancel::Next)
    } else if command.eq_ignore_ascii_case(b"stop") {
        Some(Cancel::Stop)
    } else {
        None
    }
}

impl SnqpSession<'_> {
    /// Reads the block that follows `query`, and answers each statement in it.
    pub(super) async fn serve_block(
        &mut self,
        fresher_than: Option<Timestamp>,
    ) -> Result<(), CloseReason> {
        self.reply().status(350, "Send the query text, end with .");
        let via = std::mem::take(&mut self.via);
        let mut statements = parse_block(&self.read_block().await?).into_iter().peekable();
        if statements.peek().is_none() {
            self.reply().status(700, "The block holds no query");
        }
        // This says how recent the latest query's answer is. It is empty if there was no answer.
        let mut freshness = String::new();
        let snapshot = self.conn.snapshot();
        let latency_threshold =
            (statements.len() > 1).then(|| WindowSize::latency_threshold(&snapshot));
        let mut window = VecDeque::new();
        loop {
            while window.len() < self.window_size.get()
                && let Some(statement) = statements.next()
            {
                let query = match statement {
                    Ok(select) => bind(select, &snapshot.router.relations, self.comparison),
                    Err(error) => Err(vec![error]),
                };
                let query = query.map(|query| Query { fresher_than, via: via.clone(), ..query });
                window
                    .push_back((Instant::now(), self.start(&snapshot, query, !window.is_empty())));
            }
            let Some((started_at, statement)) = window.pop_front() else { break };
            freshness.clear();
            let end = self.answer(&snapshot, statement).await?;
            if let Some(latency_threshold) = latency_threshold
                && matches!(end, QueryEnd::Answered(_))
            {
                self.window_size.record(started_at.elapsed() < latency_threshold);
            }
            match end {
                QueryEnd::Cancelled(Cancel::Stop) => {
                    self.reply().status(251, "All pending queries and responses discarded");
                    return Ok(());
                }
                QueryEnd::Cancelled(Cancel::Next) => {
                    self.reply()
                        .status(353, "Starting next query.  Any pending responses discarded.");
                    continue;
                }
                QueryEnd::Answered(time) => freshness = current_through(time, &snapshot),
                QueryEnd::Rejected => {}
            }
            if !window.is_empty() || statements.peek().is_some() {
                let previous = freshness.replace("Current", "Previous query current");
                self.reply().status(352, &format!("Beginning next query.  {previous}"));
            }
            self.lines.flush_if_large(self.conn).await?;
        }
        self.reply().status(250, &["All queries processed.  ", &freshness].concat());
        Ok(())
    }

    /// Starts a statement. Even an invalid one is charged to the rate limits.
    fn start<'s>(
        &self,
        snapshot: &'s ListenerSnapshot,
        query: Result<Query, Vec<SqlError>>,
        is_behind_others: bool,
    ) -> Statement<'s> {
        if let Err(error) = self.conn.check_rate(snapshot) {
            return Statement::RateLimited(error);
        }
        let query = match query {
            Ok(query) if self.advice.is_on() => return Statement::Advice(query),
            Ok(query) => query,
            Err(errors) => return Statement::Invalid(errors),
        };
        let started_at = Timestamp::now();
        let (relation, projection) = (Arc::clone(&query.relation), query.projection.to_vec());
        let is_for_gateway = !query.via.is_empty();
        let (plan, query_log) = self.conn.plan(snapshot, query, false);
        let upstream_count = plan.sub_queries.len();
        let mut results = plan.stream(snapshot.config.max_records);
        if is_behind_others {
            results = results.run_ahead();
        }
        Statement::Running(RunningQuery {
            results,
            query_log,
            started_at,
            relation,
            projection,
            upstream_count,
            is_for_gateway,
        })
    }

    /// Answers one statement with errors, advice or records.
    async fn answer(
        &mut self,
        snapshot: &ListenerSnapshot,
        statement: Statement<'_>,
    ) -> Result<QueryEnd, CloseReason> {
        match statement {
            Statement::RateLimited(error) => {
                self.reply().status(651, &error.to_string());
                Ok(QueryEnd::Rejected)
            }
            Statement::Invalid(errors) => {
                self.conn.record_invalid_request();
                for error in &errors {
                    self.write_sql_error(error);
                }
                Ok(QueryEnd::Rejected)
            }
            Statement::Advice(query) => {
                let relation = query.relation.clone();
                let advisor = snapshot.router.advisor(query, self.conn.client_info(snapshot));
                self.advise(&advisor, &relation).await;
                Ok(QueryEnd::Answered(Timestamp::now()))
            }
            Statement::Running(query) => self.stream_query(query).await,
        }
    }

    /// Reads SQL up to a line that holds only a period.
    async fn read_block(&mut self) -> Result<String, CloseReason> {
        // People type blocks by hand, so a block gets as long as an idle connection does.
        let deadline = Instant::now() + self.conn.idle_timeout();
        let mut block = String::with_capacity(128);
        loop {
            let line = self.lines.read_continuation_line(self.conn, deadline).await?;
            if line.trim_ascii() == b"." {
                return Ok(block);
            }
            // As in SMTP, a leading period is sent doubled.
            let line = if line.starts_with(b"..") { &line[1..] } else { &line[..] };
            block.push_str(&self.charset.decode(line));
            block.push('\n');
            if block.len() > MAX_BLOCK_BYTES {
                return Err(CloseReason::TooLong(MAX_BLOCK_BYTES));
            }
        }
    }

    fn end_record_block(&mut self) {
        self.reply().end_block();
        self.in_record_block = false;
    }

    fn write_sql_error(&mut self, error: &SqlError) {
        let is_syntax = error.kind == SqlErrorKind::Syntax;
        if self.gui {
            let text = format!(
                "{:07}a{:06} e {}",
                error.position.line, error.position.column, error.message
            );
            self.reply().status(if is_syntax { 730 } else { 735 }, &text);
        } else {
            self.reply().status(if is_syntax { 700 } else { 750 }, &error.to_string());
        }
    }

    /// Writes each part of a query's result as it arrives. Returning before the last part cancels the
    /// work at the upstreams, and logs the query as cancelled.
    async fn stream_query(&mut self, query: RunningQuery<'_>) -> Result<QueryEnd, CloseReason> {
        let RunningQuery {
            mut results, mut query_log, relation, projection, is_for_gateway, ..
        } = query;
        let mut oldest = query.started_at;
        if self.gui {
            self.reply()
                .status(340, &format!("Searching {} data repositories", query.upstream_count));
        }
        let mut has_coalesced = false;
        loop {
            if let Some(cancel) = self.lines.wait_for_cancel(parse_cancel).now_or_never() {
                return cancel.map(QueryEnd::Cancelled);
            }
            let mut ready = results.next().now_or_never();
            if ready.is_none() && !has_coalesced {
                has_coalesced = true;
                ready = timeout(COALESCE_DELAY, results.next()).await.ok();
            }
            let next = match ready {
                Some(next) => next,
                None => {
                    // The search is polled during the flush, so a slow client holds up no upstream.
                    let cancelled = async {
                        self.lines.flush(self.conn).await?;
                        self.lines.wait_for_cancel(parse_cancel).await
                    };
                    tokio::select! {
                        cancel = cancelled => return cancel.map(QueryEnd::Cancelled),
                        next = results.next() => next,
                    }
                }
            };
            let Some(result) = next else {
                query_log.finish();
                return Ok(QueryEnd::Answered(oldest));
            };
            query_log.record(&result);
            match result {
                Err(TooManyRecordsError(max)) => {
                    self.reply().status(557, &format!("Will not list more than {max} responses"))
                }
                Ok(result) => {
                    if let Some(time) = result.as_of {
                        oldest = oldest.min(time);
                    }
                    if let Some(cancel) =
                        self.write_result(result, &relation, &projection, is_for_gateway).await?
                    {
                        return Ok(QueryEnd::Cancelled(cancel));
                    }
                }
            }
        }
    }

    /// Writes the records and faults of one part of a result. If the client cancels the query
    /// meanwhile, it stops early and returns the command.
    async fn write_result(
        &mut self,
        result: QueryResult,
        relation: &Relation,
        projection: &[Attribute],
        is_for_gateway: bool,
    ) -> Result<Option<Cancel>, CloseReason> {
        if !result.records.is_empty() {
            self.reply().status(351, "Partial response follows, ended with .");
            self.in_record_block = true;
            for (index, record) in result.records.into_iter().enumerate() {
                self.reply().tuple(&record, relation, projection, index == 0, is_for_gateway);
                if self.lines.should_flush() {
                    self.lines.flush_if_large(self.conn).await?;
                    if let Some(cancel) = self.lines.wait_for_cancel(parse_cancel).now_or_never() {
                        self.end_record_block();
                        return cancel.map(Some);
                    }
                }
            }
            self.end_record_block();
        }
        for fault in &result.faults {
            self.reply().fault(fault);
        }
        Ok(None)
    }
}
