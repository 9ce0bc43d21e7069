//! Executes a plan: asks every upstream concurrently, each under its own deadline.
//!
//! Dropping the future or the stream cancels the work at every upstream.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::{FutureExt, TryFutureExt, join_all};
use futures_util::stream::{self, BoxStream, FuturesUnordered, Stream, StreamExt};
use jiff::Timestamp;
use smallvec::SmallVec;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::paging::Answers;
use super::plan::{Plan, SubQuery};
use super::referrals::ReferralChaser;
use super::{BoundUpstream, Login};
use crate::backend::RecordSender;
use crate::config::{ReferralMode, UpstreamKind};
use crate::ir::{Answer, Fault, FaultKind, Paging, Query, Record, Referral, UpstreamId, Validator};

/// The merged answers of a query's upstreams, in the order of the route.
#[derive(Default)]
pub(crate) struct QueryResult {
    pub records: Vec<Record>,
    pub faults: Vec<Fault>,
    /// The referrals for the client to follow. It is empty unless the client accepts referrals.
    pub referrals: Vec<Referral>,
    /// The CNRP upstreams that ignored one of the client's properties.
    pub ignored_hints: Vec<Arc<UpstreamId>>,
    /// The date of the oldest data used, if any of it is older than the query.
    pub as_of: Option<Timestamp>,
    /// The upstreams that had matches.
    pub sources: SmallVec<[Arc<BoundUpstream>; 2]>,
    /// How many upstreams answered with no fault.
    pub upstreams_ok: usize,
    /// Some upstream is known to have no match, and was not asked.
    pub has_skipped_upstream: bool,
    /// Present if the same query is sure to get the same result for as long as these stay valid.
    pub validators: Option<Validators>,
}

/// One validator for each upstream that was asked, covering the cached data behind its answer.
#[derive(Default)]
pub(crate) struct Validators(Vec<(Arc<BoundUpstream>, Box<dyn Validator>)>);

impl Validators {
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    /// Returns whether every upstream would still give the same answer.
    pub(crate) fn still_valid(&self, now: Instant) -> bool {
        self.0.iter().all(|(_, validator)| validator.is_valid(now.into_std()))
    }

    /// Counts a reuse of the result as a query at each upstream.
    pub(crate) fn record_hit(&self, elapsed: Duration) {
        for (upstream, validator) in &self.0 {
            validator.record_hit();
            upstream.metrics.record_query(&[], elapsed);
        }
    }
}

impl QueryResult {
    /// Returns whether there are faults, and nothing is known of any upstream's records.
    pub(crate) fn has_only_faults(&self) -> bool {
        !self.faults.is_empty()
            && self.upstreams_ok == 0
            && self.sources.is_empty()
            && !self.has_skipped_upstream
    }

    /// Adds one upstream's answer, except for its records, which it returns. An answer with no
    /// validator makes the result uncacheable.
    fn add(&mut self, upstream: &Arc<BoundUpstream>, mut answer: Answer) -> Vec<Record> {
        match (&mut self.validators, answer.validator) {
            (Some(validators), Some(validator)) => {
                validators.0.push((Arc::clone(upstream), validator));
            }
            _ => self.validators = None,
        }
        if answer.has_ignored_hint {
            self.ignored_hints.push(Arc::clone(&upstream.mapping.upstream_id));
        }
        if !answer.records.is_empty() {
            self.sources.push(Arc::clone(upstream));
        }
        self.referrals.append(&mut answer.referrals);
        self.as_of = oldest(self.as_of, answer.as_of);
        if answer.faults.is_empty() {
            self.upstreams_ok += 1;
        }
        self.faults.append(&mut answer.faults);
        answer.records
    }
}

/// Returns the older of two data dates, where `None` means that the data is current.
pub(super) fn oldest(a: Option<Timestamp>, b: Option<Timestamp>) -> Option<Timestamp> {
    match (a, b) {
        (Some(a), Some(b)) => Some(a.min(b)),
        _ => a.or(b),
    }
}

/// A query matched more records than the limit, which this holds.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("More than {0} records match")]
pub(crate) struct TooManyRecordsError(pub usize);

impl SubQuery {
    /// Asks the upstream, and follows its referrals if it is configured for that.
    ///
    /// If `login` is at this upstream, the query goes over the client's authenticated connection.
    /// Otherwise, with a `sender`, records may be sent there ahead of the returned answer.
    pub(super) async fn run(
        &self,
        query: &Query,
        login: Option<&Login>,
        sender: Option<&RecordSender>,
    ) -> Answer {
        let Self { upstream, predicate, route } = self;
        let started = Instant::now();
        let deadline = started + upstream.config.timeout;
        let login = login.filter(|login| Arc::ptr_eq(&login.upstream.backend, &upstream.backend));
        let search = match (login, sender) {
            (Some(login), _) => login.session.search(query, predicate, deadline),
            (_, Some(sender)) => {
                upstream.backend.search_streaming(query, predicate, deadline, sender)
            }
            _ => upstream.backend.search(query, predicate, deadline),
        };
        let mut answer = search.await;
        if !answer.referrals.is_empty()
            && let UpstreamKind::Remote(remote) = &upstream.config.kind
        {
            if remote.referrals.mode == ReferralMode::Ignore {
                answer.referrals.clear();
            } else if remote.referrals.mode == ReferralMode::Chase {
                let chaser = ReferralChaser { route, upstream, remote, query, predicate, deadline };
                answer = Box::pin(chaser.run(answer)).await;
            } else if !query.accepts_referrals {
                for referral in answer.referrals.drain(..) {
                    answer
                        .faults
                        .push(referral.not_followed_fault("", &upstream.mapping.upstream_id));
                }
            }
        }
        upstream.metrics.record_query(&answer.faults, started.elapsed());
        answer
    }

    /// Works like [`Self::run`], but cancels the search at the client's time limit. That limit is not
    /// made the deadline, because a client could then have a healthy server ejected.
    async fn run_in_time(&self, query: &Query, login: Option<&Login>) -> Answer {
        let search = self.run(query, login, None);
        let Some(time_limit) = query.time_limit else { return search.await };
        Box::pin(timeout(time_limit, search)).await.unwrap_or_else(|_| {
            let upstream_id = &self.upstream.mapping.upstream_id;
            Fault::new(FaultKind::Unavailable, "No answer within the time limit", upstream_id)
                .into()
        })
    }
}

impl Plan {
    /// Returns the result as it stands before any upstream has answered.
    fn empty_result(&self) -> QueryResult {
        QueryResult {
            faults: self.route_fault.iter().cloned().collect(),
            as_of: self.pruned_as_of,
            has_skipped_upstream: self.has_skipped_upstream,
            ..QueryResult::default()
        }
    }

    /// Returns a referral to each upstream instead of asking it.
    pub(crate) fn as_referrals(&self) -> QueryResult {
        let referral = |sub_query: &SubQuery| Referral {
            service: sub_query.upstream.mapping.upstream_id.location.clone(),
            ..Referral::default()
        };
        QueryResult {
            referrals: self.sub_queries.iter().map(referral).collect(),
            ..self.empty_result()
        }
    }

    /// Waits for every upstream, then sorts and pages the records as the query says.
    pub(crate) fn execute(
        &mut self,
        max_records: usize,
        login: Option<&Login>,
    ) -> impl Future<Output = Result<QueryResult, TooManyRecordsError>> {
        self.query.max_records = max_records;
        self.gather(login)
    }

    /// Works like [`Self::execute`], with the limit that the query already has.
    pub(super) async fn gather(
        &self,
        login: Option<&Login>,
    ) -> Result<QueryResult, TooManyRecordsError> {
        let query = &self.query;
        let mut result = self.empty_result();
        // A centroid may be replaced at any time, so a result that relied on one is not cacheable.
        if !self.sub_queries.is_empty() && self.pruned_as_of.is_none() {
            result.validators = Some(Validators::default());
        }
        let mut records = Answers::default();
        let mut add = |sub_query: &SubQuery, answer: Answer| {
            let order = answer.order;
            records.add(result.add(&sub_query.upstream, answer), order);
        };
        match self.sub_queries.as_slice() {
            [sub_query] if query.time_limit.is_none() => {
                add(sub_query, sub_query.run(query, login, None).await);
            }
            sub_queries => {
                let runs = sub_queries.iter().map(|sub_query| sub_query.run_in_time(query, login));
                let answers = Box::pin(join_all(runs)).await;
                for (sub_query, answer) in sub_queries.iter().zip(answers) {
                    add(sub_query, answer);
                }
            }
        }
        result.records = records.into_page(query).await;
        if result.records.len() > query.max_records {
            return Err(TooManyRecordsError(query.max_records));
        }
        Ok(result)
    }

    /// Yields each upstream's answer as it arrives, a long one in several parts. If the query
    /// sorts or pages the records, the whole result is one part.
    pub(crate) fn stream(mut self, max_records: usize) -> ResultStream {
        if self.query.paging != Paging::default() || self.sub_queries.is_empty() {
            let all = stream::once(async move { self.execute(max_records, None).await });
            return ResultStream { batches: None, answers: all.boxed(), pending_answer: None };
        }
        // One waiting batch is enough to keep the client busy, and it bounds the memory.
        let (sender, receiver) = mpsc::channel(1);
        let query = Arc::new(self.query);
        let run = |sub_query: SubQuery| {
            let sender = sender.clone();
            let query = Arc::clone(&query);
            let mut part = QueryResult { as_of: self.pruned_as_of, ..QueryResult::default() };
            async move {
                let answer = sub_query.run(&query, None, Some(&sender)).await;
                part.records = part.add(&sub_query.upstream, answer);
                Ok(part)
            }
        };
        // Each sub-query is a task, so that none waits on a client that is slow to read the records
        // of another.
        let spawn = |sub_query: SubQuery| {
            let upstream_id = Arc::clone(&sub_query.upstream.mapping.upstream_id);
            AbortOnDropHandle::new(tokio::spawn(run(sub_query))).unwrap_or_else(move |_| {
                let fault = Fault::new(FaultKind::Error, "Internal error", &upstream_id);
                Ok(QueryResult { faults: vec![fault], ..QueryResult::default() })
            })
        };
        let answers = match self.sub_queries.into_inner() {
            Ok([sub_query]) => stream::once(run(sub_query)).boxed(),
            Err(sub_queries) => {
                sub_queries.into_iter().map(spawn).collect::<FuturesUnordered<_>>().boxed()
            }
        };
        ResultStream { batches: Some(receiver), answers, pending_answer: None }
    }
}

/// The parts of a query's result, in the order in which they arrive.
pub(crate) struct ResultStream {
    /// Carries the records that an upstream delivers before its answer is complete.
    batches: Option<mpsc::Receiver<Vec<Record>>>,
    /// Yields the last part of each upstream's answer, which has its faults.
    answers: BoxStream<'static, Result<QueryResult, TooManyRecordsError>>,
    /// Holds a last part while the batch that was sent before it goes to the client.
    pending_answer: Option<Result<QueryResult, TooManyRecordsError>>,
}

impl ResultStream {
    /// Lets a task of its own run the query until two parts wait to be read. Dropping the stream ends it.
    pub(crate) fn run_ahead(mut self) -> Self {
        let (sender, mut receiver) = mpsc::channel(1);
        let task = AbortOnDropHandle::new(tokio::spawn(async move {
            while let Some(part) = self.next().await {
                _ = sender.send(part).await;
            }
        }));
        // A task that has failed must not look like the end of the answer.
        let failure = task.into_stream().filter_map(async |outcome| {
            let fault = Fault::new(FaultKind::Error, "Internal error", &Arc::default());
            outcome.err().map(|_| Ok(QueryResult { faults: vec![fault], ..QueryResult::default() }))
        });
        let answers = stream::poll_fn(move |cx| receiver.poll_recv(cx)).chain(failure).boxed();
        Self { batches: None, answers, pending_answer: None }
    }
}

impl Stream for ResultStream {
    type Item = Result<QueryResult, TooManyRecordsError>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let this = self.get_mut();
        if let Some(answer) = this.pending_answer.take() {
            return Poll::Ready(Some(answer));
        }
        let polled = this.answers.poll_next_unpin(cx);
        let Some(batches) = &mut this.batches else { return polled };
        let records = match polled {
            // The channel holds one batch, so at most one of this upstream's is still in it.
            Poll::Ready(Some(answer)) => match batches.try_recv() {
                Ok(records) => {
                    this.pending_answer = Some(answer);
                    records
                }
                Err(_) => return Poll::Ready(Some(answer)),
            },
            Poll::Ready(None) => return Poll::Ready(None),
            Poll::Pending => match batches.poll_recv(cx) {
                Poll::Ready(Some(records)) => records,
                // The senders can close before the last answers are ready.
                Poll::Ready(None) | Poll::Pending => return Poll::Pending,
            },
        };
        Poll::Ready(Some(Ok(QueryResult { records, ..QueryResult::default() })))
    }
}
