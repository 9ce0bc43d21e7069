//! The backend of any remote upstream: keeps its schema learnt, and runs searches against it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use futures_util::future::BoxFuture;
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout_at};

use super::basis::CachedReply;
use super::dialect::Dialect;
use super::peer::{Peer, Shelf};
use super::search::{Ending, Search};
use super::{Account, Backend, Binding, Outlet, Survey};
use crate::config::Remote;
use crate::ir::{Answer, Fault, FaultKind, Predicate, Query};
use crate::upstream::{Cause, Cluster, Failure, Pinned};

/// An upstream that keeps rejecting requests is asked for its schema no more often than this.
const RELEARN_PAUSE: Duration = Duration::from_secs(1);

pub(crate) type OpenAccount<D> = fn(Arc<RemoteBackend<D>>, Pinned) -> Box<dyn Account>;

pub(crate) struct RemoteBackend<D> {
    pub settings: Remote,
    cluster: Arc<Cluster>,
    binding: Arc<Binding>,
    shelf: Option<Arc<Shelf>>,
    open_account: Option<OpenAccount<D>>,
    learnt: ArcSwapOption<Learnt<D>>,
    /// Held while learning, so that one query asks for all. Keeps the last failure and its time.
    learning: Mutex<Option<(Instant, Fault)>>,
}

pub(crate) struct Learnt<D> {
    pub dialect: D,
    at: Instant,
    /// A reply has cast doubt on it, or it has been replaced.
    doubted: Arc<AtomicBool>,
}

impl<D: Dialect> RemoteBackend<D> {
    pub(crate) fn new(
        settings: &Remote,
        cluster: Arc<Cluster>,
        binding: Arc<Binding>,
        shelf: Option<Arc<Shelf>>,
        open_account: Option<OpenAccount<D>>,
    ) -> Arc<Self> {
        let (learnt, learning) = Default::default();
        Arc::new(Self {
            settings: settings.clone(),
            cluster,
            binding,
            shelf,
            open_account,
            learnt,
            learning,
        })
    }

    pub(crate) fn peer<'a>(&'a self, pinned: Option<&'a Pinned>, deadline: Instant) -> Peer<'a> {
        let shelf = self.shelf.as_ref().filter(|_| pinned.is_none());
        Peer {
            cluster: &self.cluster,
            binding: &self.binding,
            deadline,
            shelf,
            pinned,
            held: None,
            outlet: None,
        }
    }

    fn current(&self) -> Option<Arc<Learnt<D>>> {
        self.learnt.load_full().filter(|learnt| {
            let doubted = learnt.doubted.load(Ordering::Relaxed);
            Instant::now()
                < learnt.at + if doubted { RELEARN_PAUSE } else { self.settings.schema_ttl }
        })
    }

    /// An old schema is better than none: with it, the cache can answer for an upstream that is down.
    pub(crate) async fn learnt(&self, peer: Peer<'_>) -> Result<Arc<Learnt<D>>, Fault> {
        match self.current() {
            Some(learnt) => Ok(learnt),
            None => Box::pin(self.learn(peer))
                .await
                .or_else(|fault| self.learnt.load_full().ok_or(fault)),
        }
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
        let learnt = Arc::new(Learnt { dialect, at: Instant::now(), doubted: Arc::default() });
        if let Some(earlier) = self.learnt.swap(Some(Arc::clone(&learnt))) {
            earlier.doubted.store(true, Ordering::Relaxed);
        }
        Ok(learnt)
    }

    pub(crate) async fn answer(
        &self,
        peer: Peer<'_>,
        query: &Query,
        predicate: &Predicate,
    ) -> Answer {
        let mut may_repeat = true;
        loop {
            let learnt = match self.learnt(peer).await {
                Ok(learnt) => learnt,
                Err(fault) => return fault.into(),
            };
            let search = match Search::plan(&learnt.dialect, peer, query, predicate) {
                Ok(search) => search,
                Err(problem) => return peer.fault(FaultKind::Requirement, &problem).into(),
            };
            let mut answer = Answer::default();
            let Ending { is_outdated, has_passed_on, only_cached } = search.run(&mut answer).await;
            if let (Some(asked), Some(shelf), [only]) =
                (only_cached, peer.shelf, &search.requests[..])
            {
                answer.basis = Some(Box::new(CachedReply {
                    shelf: Arc::clone(shelf),
                    epoch: Arc::clone(&self.cluster.epoch),
                    request: only.request.as_ref().clone(),
                    asked,
                    schema_expiry: learnt.at + self.settings.schema_ttl,
                    is_schema_doubted: Arc::clone(&learnt.doubted),
                }));
            }
            if !is_outdated {
                return answer;
            }
            learnt.doubted.store(true, Ordering::Relaxed);
            if has_passed_on
                || !std::mem::take(&mut may_repeat)
                || learnt.at.elapsed() < RELEARN_PAUSE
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
        Box::pin(self.answer(self.peer(None, deadline), query, predicate))
    }

    fn search_in_parts<'a>(
        &'a self,
        query: &'a Query,
        predicate: &'a Predicate,
        deadline: Instant,
        outlet: &'a Outlet,
    ) -> BoxFuture<'a, Answer> {
        let peer = Peer { outlet: Some(outlet), ..self.peer(None, deadline) };
        Box::pin(self.answer(peer, query, predicate))
    }

    fn explain<'a>(
        &'a self,
        query: &'a Query,
        predicate: &'a Predicate,
        deadline: Instant,
    ) -> BoxFuture<'a, Result<Vec<String>, Fault>> {
        Box::pin(async move {
            let peer = self.peer(None, deadline);
            let learnt = self.learnt(peer).await?;
            let search = Search::plan(&learnt.dialect, peer, query, predicate);
            let search = search.map_err(|problem| peer.fault(FaultKind::Requirement, &problem))?;
            let text = |bytes| self.settings.charset.decode(bytes).into_owned();
            Ok(search.requests.iter().map(|own| text(&own.request.as_ref().bytes)).collect())
        })
    }

    fn survey(&self, deadline: Instant) -> BoxFuture<'_, Result<Survey, Fault>> {
        Box::pin(async move {
            Ok(self.learn(self.peer(None, deadline)).await?.dialect.schema().survey(&self.binding))
        })
    }

    fn has_accounts(&self) -> bool {
        self.open_account.is_some()
    }

    fn open_account(
        self: Arc<Self>,
        deadline: Instant,
    ) -> BoxFuture<'static, Option<Result<Box<dyn Account>, Fault>>> {
        Box::pin(async move {
            let open = self.open_account?;
            let pinned = self
                .cluster
                .pin(deadline)
                .await
                .map_err(|failure| failure.to_fault(&self.binding.origin));
            Some(pinned.map(|pinned| open(self, pinned)))
        })
    }
}
