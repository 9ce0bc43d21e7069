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
}

#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("More than {0} records match")]
pub(crate) struct TooMany(pub usize);

impl Leg {
    async fn run(&self, query: &Query) -> Answer {
        let deadline = Instant::now() + self.target.timeout;
        self.target.backend.search(query, &self.predicate, deadline).await
    }
}

impl Plan {
    /// Waits for every upstream, and arranges the records as the query says.
    pub(crate) async fn merge(&self, most_records: usize) -> Result<Merged, TooMany> {
        let query = &self.query;
        let mut merged =
            Merged { faults: self.unrouted.iter().cloned().collect(), ..Merged::default() };
        let mut add = |leg: &Leg, mut answer: Answer| {
            if query.arrangement.repeatable && !answer.ordered {
                sort_by_content(&mut answer.records, &query.relation);
            }
            let origin = &leg.target.binding.origin;
            merged.origins.extend((!answer.records.is_empty()).then(|| Arc::clone(origin)));
            merged.records.append(&mut answer.records);
            merged.faults.append(&mut answer.faults);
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
    pub(crate) fn stream(self, most_records: usize) -> BoxStream<'static, Result<Answer, TooMany>> {
        let arranged = self.query.arrangement != Arrangement::default();
        if arranged || self.legs.len() < 2 {
            let merging = async move {
                let merged = self.merge(if arranged { most_records } else { usize::MAX }).await?;
                Ok(Answer { records: merged.records, faults: merged.faults, ordered: arranged })
            };
            return stream::once(merging).boxed();
        }
        let query = Arc::new(self.query);
        // Each leg is a task, so that none waits on a client that is slow to read another's records.
        let running = self.legs.into_iter().map(|leg| {
            let (query, origin) = (Arc::clone(&query), Arc::clone(&leg.target.binding.origin));
            let task = AbortOnDropHandle::new(tokio::spawn(async move { leg.run(&query).await }));
            let lost = move |_| Fault::new(FaultKind::Error, "Internal error", &origin).into();
            async move { Ok(task.await.unwrap_or_else(lost)) }
        });
        running.collect::<FuturesUnordered<_>>().boxed()
    }
}
