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

impl<D> SchemaCell<D> {
    pub(super) fn current(&self) -> Option<Arc<CachedSchema<D>>> {
        self.current.load_full()
    }

    /// Returns the schema that is current afterwards.
    fn set_if_empty(&self, schema: Arc<CachedSchema<D>>) -> Arc<CachedSchema<D>> {
        let existing = self.current.compare_and_swap(&None::<Arc<_>>, Some(Arc::clone(&schema)));
        existing.clone().unwrap_or(schema)
    }
}

impl<D: Dialect> RemoteBackend<D> {
    /// Returns the schema, and discovers it first if there is none.
    pub(crate) async fn schema(&self, ctx: &FetchCtx<'_>) -> Result<Arc<CachedSchema<D>>, Fault> {
        if let Some(schema) = self.schema.current() {
            return Ok(schema);
        }
        match self.transcript() {
            // A replay does not wait for the lock, which a discovery at a hung server may hold.
            Some(transcript) => {
                let (schema, _) = Box::pin(self.discover(ctx, Some(transcript))).await?;
                Ok(self.schema.set_if_empty(schema))
            }
            None => Box::pin(self.replace_schema(ctx, None)).await,
        }
    }

    /// Discovers the schema again, if it is known.
    pub(super) async fn refresh(&self, deadline: Instant) -> Result<(), Fault> {
        if self.schema.current().is_some() || self.transcript().is_some() {
            self.replace_schema(&self.ctx(None, deadline), Some(Instant::now())).await?;
        }
        Ok(())
    }

    /// Discovers the schema for all queries. One that someone else discovers meanwhile will do,
    /// unless it was asked for at or before `outdated_at`.
    pub(super) async fn replace_schema(
        &self,
        ctx: &FetchCtx<'_>,
        outdated_at: Option<Instant>,
    ) -> Result<Arc<CachedSchema<D>>, Fault> {
        let started_at = Instant::now();
        let cell = &self.schema;
        let Ok(mut last_failure) = timeout_at(ctx.deadline, cell.discovery.lock()).await else {
            return Err(UpstreamError::from(UpstreamErrorKind::TimedOut)
                .to_fault(&self.mapping.upstream_id));
        };
        if let Some(schema) = cell.current()
            && !schema.is_replayed
            && outdated_at.is_none_or(|outdated_at| schema.discovered_at > outdated_at)
        {
            return Ok(schema);
        }
        if let Some((failed_at, fault)) = &*last_failure
            && *failed_at > started_at
        {
            return Err(fault.clone());
        }
        match self.discover(ctx, None).await {
            Ok((schema, transcript)) => {
                self.install(Arc::clone(&schema), transcript);
                Ok(schema)
            }
            Err(fault) => {
                *last_failure = Some((Instant::now(), fault.clone()));
                Err(fault)
            }
        }
    }

    /// Makes a schema the one that all queries use.
    pub(super) fn install(&self, schema: Arc<CachedSchema<D>>, transcript: Transcript) {
        self.cluster.descriptions.set(&self.mapping.relation.name, transcript);
        if let Some(previous) = self.schema.current.swap(Some(schema)) {
            previous.is_replaced.store(true, Ordering::Relaxed);
        }
    }

    /// Runs the dialect's discovery, and stores nothing. A request that is in `replay` is not sent.
    pub(super) async fn discover(
        &self,
        ctx: &FetchCtx<'_>,
        replay: Option<Arc<Transcript>>,
    ) -> Result<(Arc<CachedSchema<D>>, Transcript), Fault> {
        let discovered_at = Instant::now();
        let is_replayed = replay.is_some();
        let discovery = Discovery { replay, received: Default::default() };
        let ctx = FetchCtx { discovery: Some(&discovery), ..*ctx };
        let dialect = D::discover_schema(&self.config, &ctx).await?;
        let schema =
            CachedSchema { dialect, discovered_at, is_replayed, is_replaced: Arc::default() };
        Ok((Arc::new(schema), discovery.received.into_inner().unwrap_or_default()))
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
        let interval = match backend.refresh(Instant::now() + timeout).await {
            Ok(()) => backend.config.schema_ttl,
            Err(_) => backend.config.schema_ttl.min(REFRESH_BACKOFF),
        };
        drop(backend);
        sleep(interval).await;
    }
}
