//! Runs a plan: every upstream at once, each under its own deadline.
//!
//! Dropping a search cancels the work at every upstream.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::{TryFutureExt, join_all};
use futures_util::stream::{self, BoxStream, FuturesUnordered, Stream, StreamExt};
use jiff::Timestamp;
use smallvec::SmallVec;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::arrange::{arrange, arrange_one};
use super::plan::{Leg, Plan};
use super::referrals::Chase;
use super::{Login, Target};
use crate::backend::Outlet;
use crate::config::Repository;
use crate::ir::{Answer, Arrangement, Basis, Fault, FaultKind, Query, Record, Referral};

/// All upstreams' answers, in the order of the route.
#[derive(Default)]
pub(crate) struct Merged {
    pub records: Vec<Record>,
    pub faults: Vec<Fault>,
    /// Only for a client that takes them.
    pub referrals: Vec<Referral>,
    /// Set when some data is older than the query.
    pub current_through: Option<Timestamp>,
    /// The upstreams that had matches.
    pub sources: SmallVec<[Arc<Target>; 2]>,
    /// How many upstreams answered with no fault.
    pub heard: usize,
    /// Set when the same query is sure to get the same answer for a while.
    pub grounds: Option<Grounds>,
}

/// For each upstream that was asked, the cached data that its answer was made from.
#[derive(Default)]
pub(crate) struct Grounds(Vec<(Arc<Target>, Box<dyn Basis>)>);

impl Grounds {
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn hold(&self, now: Instant) -> bool {
        self.0.iter().all(|(_, basis)| basis.holds(now.into_std()))
    }

    /// Counts a repeat of the answer as a query at each upstream.
    pub(crate) fn count_use(&self, took: Duration) {
        for (target, basis) in &self.0 {
            basis.count_use();
            target.metrics.answered(&[], took);
        }
    }
}

impl Merged {
    fn add(&mut self, target: &Arc<Target>, mut answer: Answer) {
        match (&mut self.grounds, answer.basis) {
            (Some(grounds), Some(basis)) => grounds.0.push((Arc::clone(target), basis)),
            _ => self.grounds = None,
        }
        if !answer.records.is_empty() {
            self.sources.push(Arc::clone(target));
        }
        self.referrals.append(&mut answer.referrals);
        self.current_through = self.current_through.into_iter().chain(answer.current_through).min();
        self.heard += usize::from(answer.faults.is_empty());
        self.faults.append(&mut answer.faults);
        if self.records.is_empty() {
            self.records = answer.records;
        } else {
            self.records.append(&mut answer.records);
        }
    }
}

#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("More than {0} records match")]
pub(crate) struct TooMany(pub usize);

impl Leg {
    pub(super) async fn run(
        &self,
        query: &Query,
        login: Option<&Login>,
        outlet: Option<&Outlet>,
    ) -> Answer {
        let Self { target, predicate, route } = self;
        let began = Instant::now();
        let deadline = began + target.settings.timeout;
        let login = login.filter(|login| Arc::ptr_eq(&login.target.backend, &target.backend));
        let search = match (login, outlet) {
            (Some(login), _) => login.account.search(query, predicate, deadline),
            (_, Some(outlet)) => target.backend.search_in_parts(query, predicate, deadline, outlet),
            _ => target.backend.search(query, predicate, deadline),
        };
        let mut answer = search.await;
        if let (Repository::Remote(remote), [_, ..]) =
            (&target.settings.repository, &answer.referrals[..])
        {
            if remote.referrals.chase {
                answer = Box::pin(
                    Chase { route, target, remote, query, predicate, deadline }.run(answer),
                )
                .await;
            } else if !query.takes_referrals {
                answer.faults.extend(
                    answer
                        .referrals
                        .drain(..)
                        .map(|own| own.not_followed("", &target.binding.origin)),
                );
            }
        }
        target.metrics.answered(&answer.faults, began.elapsed());
        answer
    }
}

impl Plan {
    fn empty(&self) -> Merged {
        Merged {
            faults: self.refusal.iter().cloned().collect(),
            current_through: self.pruned_as_of,
            ..Merged::default()
        }
    }

    /// Names the upstreams instead of asking them.
    pub(crate) fn as_referrals(&self) -> Merged {
        let referral = |leg: &Leg| Referral {
            service: leg.target.binding.origin.location.clone(),
            ..Referral::default()
        };
        Merged { referrals: self.legs.iter().map(referral).collect(), ..self.empty() }
    }

    /// Waits for every upstream, and arranges the records as the query says.
    pub(crate) async fn merge(
        &self,
        most_records: usize,
        login: Option<&Login>,
    ) -> Result<Merged, TooMany> {
        let query = &self.query;
        let mut merged = self.empty();
        // A centroid may be replaced at any time.
        let is_steady = !self.legs.is_empty() && self.pruned_as_of.is_none();
        merged.grounds = is_steady.then(Grounds::default);
        let mut add = |leg: &Leg, mut answer: Answer| {
            arrange_one(&mut answer, query);
            merged.add(&leg.target, answer);
        };
        match self.legs.as_slice() {
            [only] => add(only, only.run(query, login, None).await),
            legs => {
                let answers =
                    Box::pin(join_all(legs.iter().map(|leg| leg.run(query, login, None)))).await;
                legs.iter().zip(answers).for_each(|(leg, answer)| add(leg, answer));
            }
        }
        arrange(&mut merged.records, query);
        if merged.records.len() > most_records { Err(TooMany(most_records)) } else { Ok(merged) }
    }

    /// Yields each upstream's answer as it arrives, a long one in several parts. If the query
    /// arranges the records, there is one part for all.
    pub(crate) fn stream(self, most_records: usize) -> Parts {
        if self.query.arrangement != Arrangement::default() || self.legs.is_empty() {
            let all = stream::once(async move { self.merge(most_records, None).await });
            return Parts { outlet: None, answers: all.boxed() };
        }
        let (outlet, query) = (Arc::new(Outlet::default()), Arc::new(self.query));
        let run = |leg: Leg| {
            let (outlet, query) = (Arc::clone(&outlet), Arc::clone(&query));
            let mut part = Merged { current_through: self.pruned_as_of, ..Merged::default() };
            async move {
                part.add(&leg.target, leg.run(&query, None, Some(&outlet)).await);
                Ok(part)
            }
        };
        // Each leg is a task, so that none waits on a client that is slow to read another's records.
        let spawn = |leg: Leg| {
            let origin = Arc::clone(&leg.target.binding.origin);
            AbortOnDropHandle::new(tokio::spawn(run(leg))).unwrap_or_else(move |_| {
                let lost = Fault::new(FaultKind::Error, "Internal error", &origin);
                Ok(Merged { faults: vec![lost], ..Merged::default() })
            })
        };
        let answers = match self.legs.into_inner() {
            Ok([only]) => stream::once(run(only)).boxed(),
            Err(legs) => legs.into_iter().map(spawn).collect::<FuturesUnordered<_>>().boxed(),
        };
        Parts { outlet: Some(outlet), answers }
    }
}

pub(crate) struct Parts {
    outlet: Option<Arc<Outlet>>,
    answers: BoxStream<'static, Result<Merged, TooMany>>,
}

impl Stream for Parts {
    type Item = Result<Merged, TooMany>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        match (self.answers.poll_next_unpin(cx), &self.outlet) {
            (Poll::Pending, Some(outlet)) => outlet
                .poll_take(cx)
                .map(|records| Some(Ok(Merged { records, ..Merged::default() }))),
            (poll, _) => poll,
        }
    }
}
