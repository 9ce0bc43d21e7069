//! The backend of any remote upstream. It keeps the upstream's schema current and runs plans.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use futures_util::future::BoxFuture;
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout_at};

use super::context::FetchCtx;
use super::dialect::Dialect;
use super::plan::RemotePlan;
use crate::backend::cache::{ReplyValidator, UpstreamCache};
use crate::backend::interface::{AuthSession, Backend};
use crate::backend::mapping::{RecordSender, SchemaReport, UpstreamMapping};
use crate::config::Remote;
use crate::ir::{Answer, Fault, FaultKind, Predicate, Query};
use crate::upstream::{Cluster, PinnedConnection, UpstreamError, UpstreamErrorKind};

/// An upstream that keeps rejecting requests is asked for its schema no more often than this.
const REDISCOVERY_BACKOFF: Duration = Duration::from_secs(1);

/// This function makes a client's session from a dedicated connection.
pub(crate) type OpenSession<D> =
    fn(Arc<RemoteBackend<D>>, PinnedConnection) -> Box<dyn AuthSession>;

/// This backend answers queries from an upstream whose protocol is the dialect `D`.
pub(crate) struct RemoteBackend<D> {
    pub config: Remote,
    pub cluster: Arc<Cluster>,
    pub mapping: Arc<UpstreamMapping>,
    cache: Option<Arc<UpstreamCache>>,
    /// This is set for a protocol that has logins.
    open_session: Option<OpenSession<D>>,
    schema: ArcSwapOption<CachedSchema<D>>,
    /// This lock is held during discovery, so that one query asks for all. It keeps the last
    /// failure and its time, which the queries that waited then share.
    discovery: Mutex<Option<(Instant, Fault)>>,
}

/// This is the result of one schema discovery.
pub(crate) struct CachedSchema<D> {
    pub dialect: D,
    discovered_at: Instant,
    /// A reply suggests that the schema has changed, or a newer one has replaced it.
    is_stale: Arc<AtomicBool>,
}

impl<D: Dialect> RemoteBackend<D> {
    pub(crate) fn new(
        config: &Remote,
        cluster: Arc<Cluster>,
        mapping: Arc<UpstreamMapping>,
        cache: Option<Arc<UpstreamCache>>,
        open_session: Option<OpenSession<D>>,
    ) -> Arc<Self> {
        Arc::new(Self {
            config: config.clone(),
            cluster,
            mapping,
            cache,
            open_session,
            schema: ArcSwapOption::empty(),
            discovery: Mutex::new(None),
        })
    }

    /// Makes the context of one query. A query on a dedicated connection bypasses the cache.
    pub(crate) fn ctx<'a>(
        &'a self,
        pinned: Option<&'a PinnedConnection>,
        deadline: Instant,
    ) -> FetchCtx<'a> {
        let cache = if pinned.is_none() { self.cache.as_ref() } else { None };
        FetchCtx {
            cluster: &self.cluster,
            mapping: &self.mapping,
            deadline,
            cache,
            pinned,
            sender: None,
        }
    }

    fn fresh_schema(&self) -> Option<Arc<CachedSchema<D>>> {
        self.schema.load_full().filter(|schema| {
            let is_stale = schema.is_stale.load(Ordering::Relaxed);
            let ttl = if is_stale { REDISCOVERY_BACKOFF } else { self.config.schema_ttl };
            Instant::now() < schema.discovered_at + ttl
        })
    }

    /// Returns the schema, and discovers it first if it has expired. If that fails, the old schema
    /// is used, because with it the cache can still answer for an upstream that is down.
    pub(crate) async fn schema(&self, ctx: &FetchCtx<'_>) -> Result<Arc<CachedSchema<D>>, Fault> {
        if let Some(schema) = self.fresh_schema() {
            return Ok(schema);
        }
        match Box::pin(self.discover_schema(ctx, false)).await {
            Ok(schema) => Ok(schema),
            Err(fault) => self.schema.load_full().ok_or(fault),
        }
    }

    /// Asks for the schema. Unless `is_forced`, one that is fresh by the time of asking will do.
    async fn discover_schema(
        &self,
        ctx: &FetchCtx<'_>,
        is_forced: bool,
    ) -> Result<Arc<CachedSchema<D>>, Fault> {
        let started_at = Instant::now();
        let Ok(mut last_failure) = timeout_at(ctx.deadline, self.discovery.lock()).await else {
            return Err(UpstreamError::from(UpstreamErrorKind::TimedOut)
                .to_fault(&self.mapping.upstream_id));
        };
        if !is_forced && let Some(schema) = self.fresh_schema() {
            return Ok(schema);
        }
        if let Some((failed_at, fault)) = &*last_failure
            && *failed_at > started_at
        {
            return Err(fault.clone());
        }
        let dialect = match D::discover_schema(&self.config, ctx).await {
            Ok(dialect) => dialect,
            Err(fault) => {
                *last_failure = Some((Instant::now(), fault.clone()));
                return Err(fault);
            }
        };
        let schema =
            CachedSchema { dialect, discovered_at: Instant::now(), is_stale: Arc::default() };
        let schema = Arc::new(schema);
        if let Some(previous) = self.schema.swap(Some(Arc::clone(&schema))) {
            previous.is_stale.store(true, Ordering::Relaxed);
        }
        Ok(schema)
    }

    /// Plans and runs a query. If the reply suggests that the schema has changed, it does so once
    /// more with a new schema.
    pub(crate) async fn execute(
        &self,
        ctx: FetchCtx<'_>,
        query: &Query,
        predicate: &Predicate,
    ) -> Answer {
        let mut is_retry = false;
        loop {
            let schema = match self.schema(&ctx).await {
                Ok(schema) => schema,
                Err(fault) => return fault.into(),
            };
            let plan = match RemotePlan::new(&schema.dialect, ctx, query, predicate) {
                Ok(plan) => plan,
                Err(error) => return ctx.fault(FaultKind::Unsupported, &error.to_string()).into(),
            };
            let mut answer = Answer::default();
            let status = plan.run(&mut answer).await;
            if let Some(sent_at) = status.cached_at
                && let Some(cache) = ctx.cache
                && let [only] = plan.requests.as_slice()
            {
                answer.validator = Some(Box::new(ReplyValidator {
                    cache: Arc::clone(cache),
                    key: only.request.as_ref().clone(),
                    sent_at,
                    schema_expires_at: schema.discovered_at + self.config.schema_ttl,
                    is_schema_stale: Arc::clone(&schema.is_stale),
                }));
            }
            if !status.is_schema_stale {
                return answer;
            }
            schema.is_stale.store(true, Ordering::Relaxed);
            let is_recent = schema.discovered_at.elapsed() < REDISCOVERY_BACKOFF;
            if status.has_flushed || is_retry || is_recent {
                return answer;
            }
            is_retry = true;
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
        Box::pin(self.execute(self.ctx(None, deadline), query, predicate))
    }

    fn search_streaming<'a>(
        &'a self,
        query: &'a Query,
        predicate: &'a Predicate,
        deadline: Instant,
        sender: &'a RecordSender,
    ) -> BoxFuture<'a, Answer> {
        let ctx = FetchCtx { sender: Some(sender), ..self.ctx(None, deadline) };
        Box::pin(self.execute(ctx, query, predicate))
    }

    fn explain<'a>(
        &'a self,
        query: &'a Query,
        predicate: &'a Predicate,
        deadline: Instant,
    ) -> BoxFuture<'a, Result<Vec<String>, Fault>> {
        Box::pin(async move {
            let ctx = self.ctx(None, deadline);
            let schema = self.schema(&ctx).await?;
            let plan = RemotePlan::new(&schema.dialect, ctx, query, predicate)
                .map_err(|error| ctx.fault(FaultKind::Unsupported, &error.to_string()))?;
            let mut texts = Vec::new();
            for prepared in &plan.requests {
                // The lines of one request may be in different character sets.
                let lines = prepared.request.as_ref().bytes.split_inclusive(|byte| *byte == b'\n');
                texts.push(lines.map(|line| self.config.charset.decode(line)).collect());
            }
            Ok(texts)
        })
    }

    fn probe(&self, deadline: Instant) -> BoxFuture<'_, Result<SchemaReport, Fault>> {
        Box::pin(async move {
            let schema = self.discover_schema(&self.ctx(None, deadline), false).await?;
            Ok(schema.dialect.schema().report(&self.mapping))
        })
    }

    fn refresh_schema(&self, deadline: Instant) -> BoxFuture<'_, ()> {
        Box::pin(async move {
            if self.schema.load().is_some() {
                _ = self.discover_schema(&self.ctx(None, deadline), true).await;
            }
        })
    }

    fn has_accounts(&self) -> bool {
        self.open_session.is_some()
    }

    fn open_session(
        self: Arc<Self>,
        deadline: Instant,
    ) -> BoxFuture<'static, Option<Result<Box<dyn AuthSession>, Fault>>> {
        Box::pin(async move {
            let open_session = self.open_session?;
            match self.cluster.pin(deadline).await {
                Ok(pinned) => Some(Ok(open_session(self, pinned))),
                Err(error) => Some(Err(error.to_fault(&self.mapping.upstream_id))),
            }
        })
    }
}
