//! Runs a plan: every upstream at once, each under its own deadline.
//!
//! Dropping a search cancels the work at every upstream.

use std::sync::Arc;

use futures_util::future::join_all;
use futures_util::stream::{self, BoxStream, FuturesUnordered, StreamExt};
use jiff::Timestamp;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::arrange::{arrange, arrange_one};
use super::plan::{Leg, Plan};
use super::referrals::Chase;
use super::{Login, Target};
use crate::config::Repository;
use crate::ir::{Answer, Arrangement, Fault, FaultKind, Query, Record, Referral};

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
    pub sources: Vec<Arc<Target>>,
    /// How many upstreams answered with no fault.
    pub heard: usize,
}

impl Merged {
    fn add(&mut self, target: &Arc<Target>, mut answer: Answer) {
        self.sources.extend((!answer.records.is_empty()).then(|| Arc::clone(target)));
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
    pub(super) async fn run(&self, query: &Query, login: Option<&Login>) -> Answer {
        let Self { target, predicate, route } = self;
        let began = Instant::now();
        let deadline = began + target.settings.timeout;
        let mut answer =
            match login.filter(|login| Arc::ptr_eq(&login.target.backend, &target.backend)) {
                Some(login) => login.account.search(query, predicate, deadline).await,
                None => target.backend.search(query, predicate, deadline).await,
            };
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
        let mut add = |leg: &Leg, mut answer: Answer| {
            arrange_one(&mut answer, query);
            merged.add(&leg.target, answer);
        };
        match self.legs.as_slice() {
            [only] => add(only, only.run(query, login).await),
            legs => {
                let answers = join_all(legs.iter().map(|leg| leg.run(query, login))).await;
                legs.iter().zip(answers).for_each(|(leg, answer)| add(leg, answer));
            }
        }
        arrange(&mut merged.records, query);
        if merged.records.len() > most_records { Err(TooMany(most_records)) } else { Ok(merged) }
    }

    /// Yields each upstream's answer as it arrives, or one for all if the query arranges them.
    pub(crate) fn stream(self, most_records: usize) -> BoxStream<'static, Result<Merged, TooMany>> {
        let arranged = self.query.arrangement != Arrangement::default();
        if arranged || self.legs.len() < 2 {
            let most = if arranged { most_records } else { usize::MAX };
            return stream::once(async move { self.merge(most, None).await }).boxed();
        }
        let (query, current_through) = (Arc::new(self.query), self.pruned_as_of);
        // Each leg is a task, so that none waits on a client that is slow to read another's records.
        let running = self.legs.into_iter().map(|leg| {
            let (query, target) = (Arc::clone(&query), Arc::clone(&leg.target));
            let task =
                AbortOnDropHandle::new(tokio::spawn(async move { leg.run(&query, None).await }));
            async move {
                let lost = |_| {
                    Fault::new(FaultKind::Error, "Internal error", &target.binding.origin).into()
                };
                let mut part = Merged { current_through, ..Merged::default() };
                part.add(&target, task.await.unwrap_or_else(lost));
                Ok(part)
            }
        });
        running.collect::<FuturesUnordered<_>>().boxed()
    }
}
