//! Sends one query's requests to an upstream: on a client's connection, through the cache, or
//! straight to the cluster.

use std::sync::{Arc, Mutex};

use bytes::Bytes;
use jiff::Timestamp;
use tokio::time::Instant;

use crate::backend::cache::{CacheRequest, UpstreamCache};
use crate::backend::mapping::{RecordSender, UpstreamMapping};
use crate::ir::{Fault, FaultKind, Query, UpstreamId};
use crate::sync::lock;
use crate::upstream::{
    Body, CacheEntry, CheckTarget, Chunk, Chunks, Cluster, PinnedConnection, Read, Request,
    Transcript, UpstreamError, UpstreamErrorKind,
};

/// The context says where one query's requests go, and by when they must be answered.
#[derive(Clone, Copy)]
pub(crate) struct FetchCtx<'a> {
    pub cluster: &'a Arc<Cluster>,
    pub mapping: &'a UpstreamMapping,
    pub deadline: Instant,
    pub cache: Option<&'a Arc<UpstreamCache>>,
    /// This is a logged-in client's dedicated connection. Nothing read from it is cached.
    pub pinned: Option<&'a PinnedConnection>,
    /// This is set for a client that takes a long answer in batches.
    pub sender: Option<&'a RecordSender>,
    /// This is set for a health check, whose requests all go to one server.
    pub check_target: Option<&'a CheckTarget>,
    pub discovery: Option<&'a Discovery>,
}

/// This holds the replies of a schema discovery that is in progress.
pub(crate) struct Discovery {
    /// These earlier replies are used in place of asking again.
    pub(super) replay: Option<Arc<Transcript>>,
    pub(super) received: Mutex<Transcript>,
}

/// A response is as much of a reply as has arrived.
#[derive(Default)]
pub(crate) struct Response {
    pub body: Body,
    /// This says why the body may be incomplete or out of date.
    pub fault: Option<Fault>,
    /// This is the reply in which the last server said that it cannot serve now, if it did.
    pub busy_reply: Bytes,
    /// This is when a reply that went through the cache was requested.
    pub as_of: Option<Timestamp>,
    /// The query has a t-bound, and the server has not refused it yet.
    pub has_t_bound: bool,
}

impl Response {
    pub(crate) fn new(result: Result<Body, UpstreamError>, upstream_id: &Arc<UpstreamId>) -> Self {
        let error = match result {
            Ok(body) => return Self { body, ..Self::default() },
            Err(error) => error,
        };
        let fault = Some(error.to_fault(upstream_id));
        let busy_reply = match error.kind {
            UpstreamErrorKind::Busy { reply, .. } => reply,
            _ => Bytes::new(),
        };
        Self { body: error.partial_body, fault, busy_reply, ..Self::default() }
    }
}

impl From<CacheEntry> for Response {
    fn from(entry: CacheEntry) -> Self {
        Self { body: entry.reply.into(), as_of: Some(entry.sent_timestamp), ..Self::default() }
    }
}

impl FetchCtx<'_> {
    /// Makes a fault that names this upstream.
    pub(crate) fn fault(&self, kind: FaultKind, message: &str) -> Fault {
        Fault::new(kind, message, &self.mapping.upstream_id)
    }

    /// Sends a request that is not for records, and returns its whole reply.
    pub(crate) async fn call(&self, request: &Request) -> Result<Bytes, Fault> {
        let replay = self.discovery.and_then(|discovery| discovery.replay.as_ref());
        if let Some(reply) = replay.and_then(|transcript| transcript.get(&request.bytes)) {
            return Ok(reply.clone());
        }
        let result = match self.check_target {
            Some(target) => {
                Box::pin(target.call(request, self.deadline)).await.map(|body| body.tail)
            }
            None => Box::pin(self.cluster.call(request, self.deadline)).await,
        };
        let reply = result.map_err(|error| error.to_fault(&self.mapping.upstream_id))?;
        if let Some(discovery) = self.discovery {
            // The reply is copied, since it shares a buffer that may be much larger.
            lock(&discovery.received).insert(request.bytes.clone(), Bytes::copy_from_slice(&reply));
        }
        Ok(reply)
    }

    /// Sends a request for records. `key` is the same request without its hop metadata.
    pub(crate) async fn send(
        &self,
        query: &Query,
        key: &Request,
        wire_request: &Request,
        is_complete: fn(&[u8]) -> bool,
    ) -> Response {
        let server_times = query.server_times.as_ref();
        let read = Read { request: wire_request, deadline: self.deadline, server_times };
        // The rarer paths are boxed, because every query pays to copy the largest future.
        let result = if let Some(pinned) = self.pinned {
            Box::pin(pinned.read(read)).await
        } else if let Some(target) = self.check_target {
            Box::pin(target.call(wire_request, self.deadline)).await
        } else if let Some(cache) = self.cache {
            let request =
                CacheRequest { query, key, wire_request, is_complete, deadline: self.deadline };
            match Box::pin(cache.get_or_fetch(&request)).await {
                Ok(cached) => {
                    let fault = cached.stale_because.map(|kind| {
                        let age = cached.entry.sent_at.elapsed().as_secs();
                        let error = format!("Stale answer, {age} s old: {kind}");
                        self.fault(FaultKind::Unavailable, &error)
                    });
                    return Response { fault, ..cached.entry.into() };
                }
                Err(error) => Err(error),
            }
        } else {
            self.cluster.read(read).await
        };
        Response::new(result, &self.mapping.upstream_id)
    }

    /// Reads the next chunk of a body. One that cannot be read ends the body and sets `fault`.
    pub(crate) async fn next_chunk(&self, chunks: &mut Chunks, fault: &mut Option<Fault>) -> Chunk {
        chunks.next().await.unwrap_or_else(|error| {
            let error = format!("Cannot read the spooled reply ({error})");
            *fault = Some(self.fault(FaultKind::Error, &error));
            Chunk { bytes: Bytes::new(), is_last: true }
        })
    }
}
