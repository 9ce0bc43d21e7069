//! Keeps a remote upstream's schema current.
//!
//! Only the first queries wait for a discovery. After that a task repeats it, and queries use the
//! last schema meanwhile, so that the cache can answer for an upstream that hangs.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use super::backend::RemoteBackend;
use super::context::{Discovery, FetchCtx};
use super::dialect::Dialect;
use crate::ir::Fault;
use crate::upstream::{Transcript, UpstreamError, UpstreamErrorKind};

/// A refresh that fails is repeated after this long, unless `schema_ttl` is shorter.
const REFRESH_BACKOFF: Duration = Duration::from_secs(5);

/// This is the result of one schema discovery.
pub(crate) struct CachedSchema<D> {
    pub dialect: D,
    pub(super) discovered_at: Instant,
    /// It was made from the replies that an earlier backend got.
    pub(super) is_replayed: bool,
    pub(super) is_replaced: Arc<AtomicBool>,
}

/// This holds the current schema of one backend.
pub(super) struct SchemaCell<D> {
    current: ArcSwapOption<CachedSchema<D>>,
    /// This lock is held during discovery, so that one query asks for all. It keeps the last
    /// failure and its time, which the queries that waited then share.
    discovery: Mutex<Option<(Instant, Fault)>>,
    refresh_task: OnceLock<AbortOnDropHandle<Option<()>>>,
}

impl<D> Default for SchemaCell<D> {
    fn default() -> Self {
        Self {
            current: ArcSwapOption::empty(),
            discovery: Mutex::new(None),
            refresh_task: OnceLock::new(),
        }
    }
}

impl<D: Dialect> RemoteBackend<D> {
    /// Returns the schema, and discovers it first if there is none.
    pub(crate) async fn schema(&self, ctx: &FetchCtx<'_>) -> Result<Arc<CachedSchema<D>>, Fault> {
        match self.schema.current.load_full() {
            Some(schema) => Ok(schema),
            None => Box::pin(self.first_schema(ctx)).await,
        }
    }

    async fn first_schema(&self, ctx: &FetchCtx<'_>) -> Result<Arc<CachedSchema<D>>, Fault> {
        let transcript = self.transcript();
        // Neither a replay nor a health check may wait for a discovery at a server that hangs.
        if transcript.is_none() && ctx.check_target.is_none() {
            return self.discover_schema(ctx, None).await;
        }
        let schema = self.ask_for_schema(ctx, transcript).await?;
        let existing =
            self.schema.current.compare_and_swap(&None::<Arc<_>>, Some(Arc::clone(&schema)));
        Ok(existing.clone().unwrap_or(schema))
    }

    /// Discovers the schema, unless someone else replaces `outdated` first.
    pub(super) async fn discover_schema(
        &self,
        ctx: &FetchCtx<'_>,
        outdated: Option<&CachedSchema<D>>,
    ) -> Result<Arc<CachedSchema<D>>, Fault> {
        let not_before = outdated.map(|schema| schema.discovered_at);
        self.discover_schema_after(ctx, not_before).await
    }

    /// Discovers the schema again, if it is known.
    pub(super) async fn rediscover_schema(&self, deadline: Instant) -> Result<(), Fault> {
        if self.schema.current.load().is_some() || self.transcript().is_some() {
            self.discover_schema_after(&self.ctx(None, deadline), Some(Instant::now())).await?;
        }
        Ok(())
    }

    /// Returns a schema that the server was asked for after `time`.
    async fn discover_schema_after(
        &self,
        ctx: &FetchCtx<'_>,
        time: Option<Instant>,
    ) -> Result<Arc<CachedSchema<D>>, Fault> {
        let started_at = Instant::now();
        let cell = &self.schema;
        let Ok(mut last_failure) = timeout_at(ctx.deadline, cell.discovery.lock()).await else {
            return Err(UpstreamError::from(UpstreamErrorKind::TimedOut)
                .to_fault(&self.mapping.upstream_id));
        };
        if let Some(schema) = cell.current.load_full()
            && !schema.is_replayed
            && Some(schema.discovered_at) > time
        {
            return Ok(schema);
        }
        if let Some((failed_at, fault)) = &*last_failure
            && *failed_at > started_at
        {
            return Err(fault.clone());
        }
        let schema = match self.ask_for_schema(ctx, None).await {
            Ok(schema) => schema,
            Err(fault) => {
                *last_failure = Some((Instant::now(), fault.clone()));
                return Err(fault);
            }
        };
        if let Some(previous) = cell.current.swap(Some(Arc::clone(&schema))) {
            previous.is_replaced.store(true, Ordering::Relaxed);
        }
        Ok(schema)
    }

    /// Runs the dialect's discovery. A request that is in `replay` is not sent.
    async fn ask_for_schema(
        &self,
        ctx: &FetchCtx<'_>,
        replay: Option<Arc<Transcript>>,
    ) -> Result<Arc<CachedSchema<D>>, Fault> {
        let discovered_at = Instant::now();
        let is_replayed = replay.is_some();
        let discovery = Discovery { replay, received: Default::default() };
        let ctx = FetchCtx { discovery: Some(&discovery), ..*ctx };
        let dialect = D::discover_schema(&self.config, &ctx).await?;
        if !is_replayed && let Ok(transcript) = discovery.received.into_inner() {
            self.cluster.descriptions.set(&self.mapping.relation.name, transcript);
        }
        Ok(Arc::new(CachedSchema {
            dialect,
            discovered_at,
            is_replayed,
            is_replaced: Arc::default(),
        }))
    }

    fn transcript(&self) -> Option<Arc<Transcript>> {
        self.cluster.descriptions.get(&self.mapping.relation.name)
    }

    /// Starts to refresh the schema in the background. A second call does nothing.
    pub(super) fn start_refreshing(self: &Arc<Self>, timeout: Duration) {
        let start =
            || AbortOnDropHandle::new(tokio::spawn(refresh_loop(Arc::downgrade(self), timeout)));
        self.schema.refresh_task.get_or_init(start);
    }
}

/// Refreshes the schema at once and then at intervals. An upstream that has never been queried is
/// not asked.
async fn refresh_loop<D: Dialect>(
    backend: Weak<RemoteBackend<D>>,
    timeout: Duration,
) -> Option<()> {
    loop {
        let backend = backend.upgrade()?;
        let interval = match backend.rediscover_schema(Instant::now() + timeout).await {
            Ok(()) => backend.config.schema_ttl,
            Err(_) => backend.config.schema_ttl.min(REFRESH_BACKOFF),
        };
        drop(backend);
        sleep(interval).await;
    }
}
