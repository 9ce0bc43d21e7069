//! Passes a Ph client's own commands to a CCSO upstream, for a listener that stands in for it.
//!
//! Only commands that change nothing on a connection come here, so they use the pool. What the
//! server says about itself is asked for each time, and remembered for when it is down.

use std::any::Any;
use std::collections::HashMap;
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;

use super::dialect::Ccso;
use super::faults::reply_faults;
use super::fields::ServerField;
use crate::backend::interface::{Backend, Relayed};
use crate::backend::remote::{Dialect, RemoteBackend, Response};
use crate::ir::{Fault, Query, UpstreamId};
use crate::sync::lock;
use crate::upstream::Request;
use crate::wire::Charset;
use crate::wire::ccso::{Reply, last_code, split_replies};

const FIELDS: &[u8] = b"fields\r\n";
/// These replies are fetched at the start, so that they are known if the server then goes down.
const PREFETCHED: [&[u8]; 4] = [FIELDS, b"siteinfo\r\n", b"status\r\n", b"set\r\n"];
/// At most this many replies are remembered, and no other of more than this size.
const MAX_REMEMBERED: usize = 256;
const MAX_REMEMBERED_BYTES: usize = 64 << 10;
/// These commands are not charged to a listener's `rate`, so this bounds the load that they cause.
const MAX_REFRESHES_PER_SECOND: usize = 100;
/// A client waits this long for a reply that is remembered.
const REFRESH_TIMEOUT: Duration = Duration::from_secs(1);
/// After a failure, remembered replies are served for this long without asking.
const RETRY_BACKOFF: Duration = Duration::from_secs(1);

/// A relay sends whole command lines to one upstream, and returns the replies as they came.
pub(crate) struct Relay {
    backend: Arc<RemoteBackend<Ccso>>,
    /// This outlives reloads.
    memory: Arc<Mutex<Memory>>,
    prefetch_task: OnceLock<AbortOnDropHandle<()>>,
}

/// This is what the server last said about itself.
#[derive(Default)]
struct Memory {
    replies: HashMap<Vec<u8>, Bytes>,
    failed_at: Option<Instant>,
    /// This is the start of the current second, and the number of refreshes in it.
    refreshes: Option<(Instant, usize)>,
}

impl Memory {
    /// Counts a request for a remembered reply, and says whether it may go to the server.
    fn may_refresh(&mut self, now: Instant) -> bool {
        if self.failed_at.is_some_and(|failed_at| now < failed_at + RETRY_BACKOFF) {
            return false;
        }
        self.refreshes.take_if(|(started_at, _)| now >= *started_at + Duration::from_secs(1));
        let (_, count) = self.refreshes.get_or_insert((now, 0));
        *count += 1;
        *count <= MAX_REFRESHES_PER_SECOND
    }

    fn remember(&mut self, line: &[u8], reply: &[u8]) {
        let is_success = matches!(last_code(reply), Some(200..=299));
        let is_known = self.replies.contains_key(line);
        let is_worth_keeping = if PREFETCHED.contains(&line) {
            // A server that lacks the command has no better reply than its error.
            is_success || !is_known
        } else {
            is_success && reply.len() <= MAX_REMEMBERED_BYTES
        };
        if !is_worth_keeping {
            return;
        }
        if !is_known
            && self.replies.len() >= MAX_REMEMBERED
            && let Some(evicted) =
                self.replies.keys().find(|key| !PREFETCHED.contains(&key.as_slice())).cloned()
        {
            self.replies.remove(&evicted);
        }
        self.replies.insert(line.to_vec(), Bytes::copy_from_slice(reply));
    }
}

/// Reads the response to a relayed query.
pub(super) fn read_response(response: Response, upstream_id: &Arc<UpstreamId>) -> Relayed {
    let mut reply = last_reply(&response.body.tail);
    let parsed = Reply::parse(&reply, Charset::Auto);
    let entry_count = parsed.entry_count();
    let mut faults = reply_faults(&parsed, upstream_id);
    let mut is_final = true;
    if let Some(fault) = response.fault {
        faults.push(fault);
        // Clients take 555 for a permanent error, so only a 4xx reply is passed on.
        is_final = entry_count == 0 && matches!(last_code(&response.busy_reply), Some(400..=499));
        if is_final {
            reply = last_reply(&response.busy_reply);
        }
    }
    Relayed { reply, entry_count, faults, is_final }
}

/// A gateway is sent another command ahead of the query, and its reply is left out.
fn last_reply(replies: &Bytes) -> Bytes {
    replies.slice_ref(split_replies(replies).last().unwrap_or_default())
}

/// Removes the line by which a process says that the database has changed its mode. It is meant for
/// the connection that was open at the time, which is none of the clients'.
fn without_notice(reply: Bytes) -> Bytes {
    match memchr::memchr(b'\n', &reply) {
        Some(newline) if reply.starts_with(b"100:The database is now ") => {
            reply.slice(newline + 1..)
        }
        _ => reply,
    }
}

impl Relay {
    /// Returns `None` unless the backend is that of a CCSO upstream. What `previous` remembers
    /// carries over if it is for the same location.
    pub(crate) fn new(backend: &Arc<dyn Backend>, previous: Option<&Self>) -> Option<Self> {
        let backend: Arc<dyn Any + Send + Sync> = Arc::clone(backend) as _;
        let backend = backend.downcast::<RemoteBackend<Ccso>>().ok()?;
        let memory = match previous {
            Some(previous) if previous.backend.config.location() == backend.config.location() => {
                Arc::clone(&previous.memory)
            }
            _ => Arc::default(),
        };
        Some(Self { backend, memory, prefetch_task: OnceLock::new() })
    }

    /// Starts to fetch what the server says about itself. A second call does nothing.
    pub(crate) fn start(self: &Arc<Self>, timeout: Duration) {
        let start =
            || AbortOnDropHandle::new(tokio::spawn(prefetch(Arc::downgrade(self), timeout)));
        self.prefetch_task.get_or_init(start);
    }

    pub(crate) fn charset(&self) -> Charset {
        self.backend.config.charset
    }

    /// Returns the server's fields, with what an anonymous client may do with each.
    pub(crate) async fn fields(
        &self,
        external: bool,
        deadline: Instant,
    ) -> Result<Arc<[ServerField]>, Fault> {
        let schema = self.backend.schema(&self.backend.ctx(None, deadline)).await?;
        Ok(Arc::clone(&schema.dialect.view(external, false).server_fields))
    }

    /// Sends a line such as `status` or `help`. If that fails, it returns the last good reply.
    pub(crate) async fn describe(
        &self,
        line: &[u8],
        mut deadline: Instant,
    ) -> Result<Bytes, Fault> {
        let remembered = {
            let mut memory = lock(&self.memory);
            let remembered = memory.replies.get(line).cloned();
            if let Some(reply) = &remembered
                && !memory.may_refresh(Instant::now())
            {
                return Ok(reply.clone());
            }
            remembered
        };
        if remembered.is_some() {
            deadline = deadline.min(Instant::now() + REFRESH_TIMEOUT);
        }
        // A replica is often read-only, and what matters to a client is whether it can write.
        let ctx = self.backend.ctx(None, deadline);
        let result = ctx.cluster.call_primary(&Request::new(line.to_vec()), deadline).await;
        let reply = match result {
            Ok(reply) => without_notice(reply),
            Err(error) => {
                lock(&self.memory).failed_at = Some(Instant::now());
                return remembered.ok_or_else(|| error.to_fault(&ctx.mapping.upstream_id));
            }
        };
        lock(&self.memory).remember(line, &reply);
        // A client must not be shown that a field is for local hosts, and then be shown its values.
        if line == FIELDS && remembered.is_some_and(|previous| previous != reply) {
            self.backend.refresh_schema(deadline).await;
        }
        Ok(reply)
    }

    /// Sends an anonymous client's `query` line, through the cache if there is one.
    pub(crate) async fn search(&self, line: Vec<u8>, query: &Query, deadline: Instant) -> Relayed {
        let ctx = self.backend.ctx(None, deadline);
        let request = Request::new(line);
        let with_metadata = match self.backend.schema(&ctx).await {
            Ok(schema) => schema.dialect.add_hop_metadata(&request, query),
            Err(fault) => return Relayed { faults: vec![fault], ..Relayed::default() },
        };
        let wire_request = with_metadata.as_ref().unwrap_or(&request);
        let response = ctx.send(query, &request, wire_request, Ccso::is_complete).await;
        let relayed = read_response(response, &ctx.mapping.upstream_id);
        Relayed { reply: without_notice(relayed.reply), ..relayed }
    }
}

/// Fetches the server's descriptions until it has them all, and then as often as its schema.
async fn prefetch(relay: Weak<Relay>, timeout: Duration) {
    while let Some(relay) = relay.upgrade() {
        let deadline = Instant::now() + timeout;
        let mut has_all = relay.fields(false, deadline).await.is_ok();
        for line in PREFETCHED {
            has_all = has_all && relay.describe(line, deadline).await.is_ok();
        }
        let interval = if has_all { relay.backend.config.schema_ttl } else { RETRY_BACKOFF };
        drop(relay);
        sleep(interval.max(RETRY_BACKOFF)).await;
    }
}
