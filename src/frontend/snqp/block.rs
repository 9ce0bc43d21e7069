//! The `query` command: reads a block, runs its queries, and streams their answers.

use std::time::Duration;

use futures_util::{FutureExt, StreamExt};
use jiff::Timestamp;
use tokio::time::{Instant, timeout};

use super::{Conversation, current_through};
use crate::frontend::{Ended, Service};
use crate::ir::{Attribute, Query, Relation};
use crate::router::{Merged, TooMany};
use crate::wire::snqp::sql::{SqlError, SqlErrorKind, bind, parse_block};

const QUICK: Duration = Duration::from_millis(5);
const MOST_BLOCK_BYTES: usize = 64 << 10;

/// What a client can say while a query runs.
#[derive(Clone, Copy)]
enum Interruption {
    Next,
    Stop,
}

enum Ending {
    /// With its t-bound.
    Answered(Timestamp),
    Refused,
    Interrupted(Interruption),
}

fn interruption(line: &[u8]) -> Option<Interruption> {
    let known = [(b"next", Interruption::Next), (b"stop", Interruption::Stop)];
    known
        .into_iter()
        .find(|(word, _)| line.trim_ascii().eq_ignore_ascii_case(*word))
        .map(|(_, i)| i)
}

impl Conversation<'_> {
    pub(super) async fn serve_block(
        &mut self,
        fresher_than: Option<Timestamp>,
    ) -> Result<(), Ended> {
        self.reply().status(350, "Send the query text, end with .");
        let path = std::mem::take(&mut self.path);
        let mut statements = parse_block(&self.read_block().await?).into_iter().peekable();
        if statements.peek().is_none() {
            self.reply().status(700, "The block holds no query");
        }
        let mut bound = String::new();
        while let Some(statement) = statements.next() {
            let service = self.session.current();
            let query = statement
                .map_err(|error| vec![error])
                .and_then(|select| bind(select, &service.directory.relations, self.comparison));
            let query = query.map(|query| Query { fresher_than, path: path.clone(), ..query });
            bound.clear();
            match self.serve_query(&service, query).await? {
                Ending::Interrupted(Interruption::Stop) => {
                    self.reply().status(251, "All pending queries and responses discarded");
                    return Ok(());
                }
                Ending::Interrupted(Interruption::Next) => {
                    self.reply()
                        .status(353, "Starting next query.  Any pending responses discarded.");
                    continue;
                }
                Ending::Answered(time) => bound = current_through(time, &service),
                Ending::Refused => {}
            }
            if statements.peek().is_some() {
                self.reply().status(
                    352,
                    &format!(
                        "Beginning next query.  {}",
                        bound.replace("Current", "Previous query current")
                    ),
                );
            }
            self.lines.flush_if_large(self.session).await?;
        }
        self.reply().status(250, &["All queries processed.  ", &bound].concat());
        Ok(())
    }

    async fn serve_query(
        &mut self,
        service: &Service,
        query: Result<Query, Vec<SqlError>>,
    ) -> Result<Ending, Ended> {
        match (self.session.charge(service), query) {
            (Err(over_rate), _) => self.reply().status(651, &over_rate.to_string()),
            (_, Err(errors)) => {
                self.session.note_invalid();
                errors.iter().for_each(|error| self.report(error));
            }
            (_, Ok(query)) if self.advice.is_on() => {
                let relation = query.relation.clone();
                self.advise(
                    &service.directory.advisor(query, self.session.client(service)),
                    &relation,
                )
                .await;
                return Ok(Ending::Answered(Timestamp::now()));
            }
            (_, Ok(query)) => return self.run(service, query).await,
        }
        Ok(Ending::Refused)
    }

    async fn read_block(&mut self) -> Result<String, Ended> {
        // People type blocks by hand, so a block gets as long as an idle connection does.
        let deadline = Instant::now() + self.session.idle_timeout();
        let mut block = String::with_capacity(128);
        loop {
            let line = self.lines.continuation(self.session, deadline).await?;
            if line.trim_ascii() == b"." {
                return Ok(block);
            }
            // As in SMTP, a leading period is sent doubled.
            let line = if line.starts_with(b"..") { &line[1..] } else { &line[..] };
            block.extend([&self.charset.decode(line), "\n"]);
            if block.len() > MOST_BLOCK_BYTES {
                return Err(Ended::TooLong(MOST_BLOCK_BYTES));
            }
        }
    }

    fn end_block(&mut self) {
        self.reply().end_block();
        self.in_block = false;
    }

    fn report(&mut self, error: &SqlError) {
        let is_syntax = error.kind == SqlErrorKind::Syntax;
        if self.gui {
            let text = format!("{:07}a{:06} e {}", error.at.line, error.at.column, error.message);
            self.reply().status(if is_syntax { 730 } else { 735 }, &text);
        } else {
            self.reply().status(if is_syntax { 700 } else { 750 }, &error.to_string());
        }
    }

    async fn run(&mut self, service: &Service, query: Query) -> Result<Ending, Ended> {
        let mut oldest = Timestamp::now();
        let (relation, projection) = (query.relation.clone(), query.projection.clone());
        let (plan, mut report) = self.session.plan(service, query, false);
        if self.gui {
            self.reply().status(340, &format!("Searching {} data repositories", plan.legs.len()));
        }
        let (mut answers, mut has_waited) = (plan.stream(service.settings.max_records), false);
        loop {
            if let Some(interrupted) = self.lines.interruption(interruption).now_or_never() {
                return interrupted.map(Ending::Interrupted);
            }
            let answer = match answers.next().now_or_never() {
                Some(answer) => answer,
                // A quick answer goes out in one write with the lines before it.
                None if !std::mem::replace(&mut has_waited, true)
                    && let Ok(answer) = timeout(QUICK, answers.next()).await =>
                {
                    answer
                }
                None => {
                    // The search goes on while the client is slow to read, so that it holds up no upstream.
                    let listening = async {
                        self.lines.flush(self.session).await?;
                        self.lines.interruption(interruption).await
                    };
                    tokio::select! {
                        interrupted = listening => return interrupted.map(Ending::Interrupted),
                        answer = answers.next() => answer,
                    }
                }
            };
            answer.iter().for_each(|part| report.add(part));
            match answer {
                None => {
                    report.finish();
                    return Ok(Ending::Answered(oldest));
                }
                Some(Err(TooMany(most))) => {
                    self.reply().status(557, &format!("Will not list more than {most} responses"))
                }
                Some(Ok(answer)) => {
                    oldest = oldest.min(answer.current_through.unwrap_or(oldest));
                    if let Some(interrupted) = self.send(&answer, &relation, &projection).await? {
                        return Ok(Ending::Interrupted(interrupted));
                    }
                }
            }
        }
    }

    async fn send(
        &mut self,
        answer: &Merged,
        relation: &Relation,
        projection: &[Attribute],
    ) -> Result<Option<Interruption>, Ended> {
        if !answer.records.is_empty() {
            self.reply().status(351, "Partial response follows, ended with .");
            self.in_block = true;
            for (number, record) in answer.records.iter().enumerate() {
                self.reply().tuple(record, relation, projection, number == 0);
                if self.lines.has_much_output() {
                    self.lines.flush(self.session).await?;
                    if let Some(interrupted) = self.lines.interruption(interruption).now_or_never()
                    {
                        self.end_block();
                        return interrupted.map(Some);
                    }
                }
            }
            self.end_block();
        }
        answer.faults.iter().for_each(|fault| self.reply().fault(fault));
        Ok(None)
    }
}
