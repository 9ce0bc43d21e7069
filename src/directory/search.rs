//! Runs a plan: every upstream at once, each under its own deadline.
//!
//! Dropping a search cancels the work at every upstream.

use std::sync::Arc;

use futures_util::future::join_all;
use futures_util::stream::{self, BoxStream, FuturesUnordered, StreamExt};
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::arrange::{arrange, sort_by_content};
use super::plan::{Leg, Plan};
use crate::ir::{Answer, Arrangement, Fault, FaultKind, Origin, Query, Record};

/// All upstreams' answers, in the order of the route.
#[derive(Debug, Default)]
pub(crate) struct Merged {
    pub records: Vec<Record>,
    pub faults: Vec<Fault>,
    /// The upstreams that had matches.
    pub origins: Vec<Arc<Origin>>,
    /// How many upstreams answered with no fault.
    pub heard: usize,
}

impl Merged {
    fn add(&mut self, origin: &Arc<Origin>, mut answer: Answer) {
        self.origins.extend((!answer.records.is_empty()).then(|| Arc::clone(origin)));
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
    async fn run(&self, query: &Query) -> Answer {
        let Self { target, predicate } = self;
        let began = Instant::now();
        let answer = target.backend.search(query, predicate, began + target.settings.timeout).await;
        target.metrics.answered(&answer.faults, began.elapsed());
        answer
    }
}

impl Plan {
    /// Waits for every upstream, and arranges the records as the query says.
    pub(crate) async fn merge(&self, most_records: usize) -> Result<Merged, TooMany> {
        let query = &self.query;
        let mut merged =
            Merged { faults: self.refusal.iter().cloned().collect(), ..Merged::default() };
        let mut add = |leg: &Leg, mut answer: Answer| {
            if query.arrangement.repeatable && !answer.ordered {
                sort_by_content(&mut answer.records, &query.relation);
            }
            merged.add(&leg.target.binding.origin, answer);
        };
        match self.legs.as_slice() {
            [only] => add(only, only.run(query).await),
            legs => {
                let answers = join_all(legs.iter().map(|leg| leg.run(query))).await;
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
            return stream::once(async move { self.merge(most).await }).boxed();
        }
        let query = Arc::new(self.query);
        // Each leg is a task, so that none waits on a client that is slow to read another's records.
        let running = self.legs.into_iter().map(|leg| {
            let (query, origin) = (Arc::clone(&query), Arc::clone(&leg.target.binding.origin));
            let task = AbortOnDropHandle::new(tokio::spawn(async move { leg.run(&query).await }));
            async move {
                let lost = |_| Fault::new(FaultKind::Error, "Internal error", &origin).into();
                let mut part = Merged::default();
                part.add(&origin, task.await.unwrap_or_else(lost));
                Ok(part)
            }
        });
        running.collect::<FuturesUnordered<_>>().boxed()
    }
}
