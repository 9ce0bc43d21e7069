//! The backend of any remote upstream. It plans each query with the upstream's schema, and runs it.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::time::Instant;

use super::context::FetchCtx;
use super::dialect::Dialect;
use super::plan::RemotePlan;
use super::schema::SchemaCell;
use crate::backend::cache::{ReplyValidator, UpstreamCache};
use crate::backend::interface::{AuthSession, Backend};
use crate::backend::mapping::{RecordSender, SchemaReport, UpstreamMapping};
use crate::config::Remote;
use crate::ir::{Answer, Fault, FaultKind, Predicate, Query};
use crate::upstream::{CheckTarget, Cluster, PinnedConnection};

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
    pub(super) schema: SchemaCell<D>,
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
            schema: SchemaCell::default(),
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
            check_target: None,
            discovery: None,
        }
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
                    is_schema_replaced: Arc::clone(&schema.is_replaced),
                }));
            }
            if !status.is_schema_stale {
                return answer;
            }
            let is_recent =
                !schema.is_replayed && schema.discovered_at.elapsed() < REDISCOVERY_BACKOFF;
            if is_retry || is_recent {
                return answer;
            }
            let rediscovery = Box::pin(self.replace_schema(&ctx, Some(schema.discovered_at))).await;
            if status.has_flushed || rediscovery.is_err() {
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
            let ctx = self.ctx(None, deadline);
            let schema = self.replace_schema(&ctx, None).await?;
            schema.dialect.probe(&ctx).await?;
            Ok(schema.dialect.schema().report(&self.mapping))
        })
    }

    fn refresh_schema(&self, deadline: Instant) -> BoxFuture<'_, ()> {
        Box::pin(async move { _ = self.refresh(deadline).await })
    }

    fn start(self: Arc<Self>, timeout: Duration) {
        self.start_refreshing(timeout);
    }

    fn search_at<'a>(
        &'a self,
        target: &'a CheckTarget,
        query: &'a Query,
        predicate: &'a Predicate,
        deadline: Instant,
    ) -> BoxFuture<'a, Answer> {
        let ctx = FetchCtx { check_target: Some(target), cache: None, ..self.ctx(None, deadline) };
        let search = async move |dialect: &D| {
            let mut answer = Answer::default();
            match RemotePlan::new(dialect, ctx, query, predicate) {
                Ok(plan) => _ = plan.run(&mut answer).await,
                Err(error) => answer = ctx.fault(FaultKind::Unsupported, &error.to_string()).into(),
            }
            answer
        };
        Box::pin(async move {
            if let Some(schema) = self.schema.current() {
                let answer = search(&schema.dialect).await;
                if !answer.records.is_empty() {
                    return answer;
                }
            }
            // The server is judged by its own schema, which is shared only if it passes.
            let (schema, transcript) = match self.discover(&ctx, None).await {
                Ok(discovered) => discovered,
                Err(fault) => return fault.into(),
            };
            let answer = search(&schema.dialect).await;
            if !answer.records.is_empty() && !target.is_drained() && self.schema.current().is_none()
            {
                self.install(schema, transcript);
            }
            answer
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
