//! The part of a backend that is the same for every remote protocol: learn the schema, plan the
//! requests, map the rows and filter the records.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use futures_util::future::{BoxFuture, join_all};
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout_at};

use super::dialect::{Ask, Dialect, Fetched, Peer};
use super::pushdown::{Planner, Prepared};
use super::schema::{Rule, Schema, broken_mapping};
use super::{Backend, Binding, Survey};
use crate::config::Remote;
use crate::ir::{Answer, Attribute, Fault, FaultKind, Predicate, Query, Record, RecordBuilder};
use crate::upstream::{Cause, Cluster, Failure};

/// An upstream that keeps rejecting requests is asked for its schema no more often than this.
const RELEARN_PAUSE: Duration = Duration::from_secs(1);

pub(crate) struct RemoteBackend<D> {
    settings: Remote,
    cluster: Arc<Cluster>,
    binding: Arc<Binding>,
    learnt: ArcSwapOption<Learnt<D>>,
    /// Held while learning, so that one query asks for all. Keeps the last failure and its time.
    learning: Mutex<Option<(Instant, Fault)>>,
}

struct Learnt<D> {
    dialect: D,
    at: Instant,
    /// A reply has cast doubt on it.
    doubted: AtomicBool,
}

impl<D: Dialect> RemoteBackend<D> {
    pub(crate) fn new(settings: &Remote, cluster: Arc<Cluster>, binding: Arc<Binding>) -> Self {
        let (learnt, learning) = Default::default();
        Self { settings: settings.clone(), cluster, binding, learnt, learning }
    }

    fn peer(&self, deadline: Instant) -> Peer<'_> {
        Peer { cluster: &self.cluster, binding: &self.binding, deadline }
    }

    fn current(&self) -> Option<Arc<Learnt<D>>> {
        self.learnt.load_full().filter(|learnt| {
            let doubted = learnt.doubted.load(Ordering::Relaxed);
            learnt.at.elapsed() < if doubted { RELEARN_PAUSE } else { self.settings.schema_ttl }
        })
    }

    async fn learn(&self, peer: Peer<'_>) -> Result<Arc<Learnt<D>>, Fault> {
        let began = Instant::now();
        let Ok(mut failed) = timeout_at(peer.deadline, self.learning.lock()).await else {
            return Err(Failure::from(Cause::TimedOut).to_fault(&self.binding.origin));
        };
        if let Some(learnt) = self.current() {
            return Ok(learnt);
        }
        if let Some((_, fault)) = failed.as_ref().filter(|(at, _)| *at > began) {
            return Err(fault.clone());
        }
        let dialect = D::learn(&self.settings, peer).await;
        let dialect =
            dialect.inspect_err(|fault| *failed = Some((Instant::now(), fault.clone())))?;
        let learnt =
            Arc::new(Learnt { dialect, at: Instant::now(), doubted: AtomicBool::new(false) });
        self.learnt.store(Some(Arc::clone(&learnt)));
        Ok(learnt)
    }

    async fn answer(&self, query: &Query, predicate: &Predicate, deadline: Instant) -> Answer {
        let peer = self.peer(deadline);
        let mut may_repeat = true;
        loop {
            let learnt = match self.current() {
                Some(learnt) => learnt,
                None => match Box::pin(self.learn(peer)).await {
                    Ok(learnt) => learnt,
                    Err(fault) => return fault.into(),
                },
            };
            let (answer, outdated) = search(&learnt.dialect, peer, query, predicate).await;
            if outdated {
                learnt.doubted.store(true, Ordering::Relaxed);
            }
            if !outdated || !std::mem::take(&mut may_repeat) || learnt.at.elapsed() < RELEARN_PAUSE
            {
                return answer;
            }
        }
    }
}

impl<D: Dialect> Backend for RemoteBackend<D> {
    fn search<'a>(
        &'a self,
        query: &'a Query,
        predicate: &'a Predicate,
        deadline: Instant,
    ) -> BoxFuture<'a, Answer> {
        Box::pin(self.answer(query, predicate, deadline))
    }

    fn survey(&self, deadline: Instant) -> BoxFuture<'_, Result<Survey, Fault>> {
        Box::pin(async move {
            Ok(self.learn(self.peer(deadline)).await?.dialect.schema().survey(&self.binding))
        })
    }
}

/// Also returns whether the schema seems out of date.
async fn search<D: Dialect>(
    dialect: &D,
    peer: Peer<'_>,
    query: &Query,
    predicate: &Predicate,
) -> (Answer, bool) {
    let schema = dialect.schema();
    let predicate = predicate.assuming(&|term| schema.verdict(term));
    if predicate == Predicate::Always(false) {
        return (Answer::default(), false);
    }
    let requests = match plan(dialect, peer.binding, query, &predicate) {
        Ok(requests) => requests,
        Err(problem) => return (peer.fault(FaultKind::Requirement, &problem).into(), false),
    };
    let fetch = async |prepared: &Prepared<D::Request>| {
        let (mut records, mut builder) = (Vec::new(), RecordBuilder::default());
        let fetched = dialect
            .fetch(peer, prepared, &mut |row, settled| {
                let record =
                    schema.record(peer.binding, &mut builder, |f| row.get(&schema.fields[f].name));
                records.extend(predicate.holds(&record, settled).then_some(record));
            })
            .await;
        (records, fetched)
    };
    let (records, mut fetched) = match requests.as_slice() {
        [only] => fetch(only).await,
        several => unite(Box::pin(join_all(several.iter().map(&fetch))).await),
    };
    let is_broken = |own| match schema.rule(own) {
        Rule::Broken(field) => Some(broken_mapping(query.relation.name_of(own), field)),
        _ => None,
    };
    let broken = used_attributes(query).find_map(is_broken).filter(|_| !records.is_empty());
    fetched.faults.extend(broken.map(|problem| peer.fault(FaultKind::Requirement, &problem)));
    (Answer { records, faults: fetched.faults, ordered: fetched.ranked }, fetched.outdated)
}

fn plan<D: Dialect>(
    dialect: &D,
    binding: &Binding,
    query: &Query,
    predicate: &Predicate,
) -> Result<Vec<Prepared<D::Request>>, String> {
    let schema = dialect.schema();
    let plan_for = |fields| {
        let ask = Ask { client: query.dialect, fields };
        let prepare = |conditions: &[_]| dialect.prepare(&ask, conditions);
        Planner { binding, schema, prepare: &prepare }.plan(predicate, || dialect.everything())
    };
    let mut needed: Vec<Attribute> = used_attributes(query).collect();
    predicate.for_each_term(&mut |term| needed.push(term.attribute));
    match plan_for(readable_fields(schema, needed))? {
        // Overlapping answers are told apart by their values, so fetch all there are.
        several if several.len() > 1 => {
            plan_for(readable_fields(schema, query.relation.declared()))
        }
        one => Ok(one),
    }
}

/// The attributes whose values shape the answer, besides those that select its records.
fn used_attributes(query: &Query) -> impl Iterator<Item = Attribute> {
    let sorted_by = query.arrangement.order.iter().map(|key| key.attribute);
    query.projection.iter().copied().chain(query.relation.key).chain(sorted_by)
}

fn readable_fields(schema: &Schema, attributes: impl IntoIterator<Item = Attribute>) -> Vec<usize> {
    let fields = attributes.into_iter().flat_map(|attribute| schema.rule(attribute).fields());
    let mut fields: Vec<usize> = fields.copied().filter(|f| schema.fields[*f].readable).collect();
    fields.sort_unstable();
    fields.dedup();
    fields
}

/// Merges overlapping answers. Equal records count as often as in the answer with most of them.
fn unite(answers: Vec<(Vec<Record>, Fetched)>) -> (Vec<Record>, Fetched) {
    let (mut united, mut outcome) = (Vec::new(), Fetched::default());
    let mut kept: HashMap<Record, usize> = HashMap::new();
    for (records, fetched) in answers {
        let mut seen: HashMap<Record, usize> = HashMap::new();
        for record in records {
            let (count, most) =
                (seen.entry(record.clone()).or_default(), kept.entry(record.clone()).or_default());
            *count += 1;
            if count > most {
                *most = *count;
                united.push(record);
            }
        }
        outcome.outdated |= fetched.outdated;
        for fault in fetched.faults {
            if !outcome.faults.contains(&fault) {
                outcome.faults.push(fault);
            }
        }
    }
    (united, outcome)
}
