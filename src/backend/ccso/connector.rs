//! How the upstream layer opens and checks CCSO connections.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::time::Instant;

use super::faults::{is_temporary, status_text};
use super::query::may_use_wildcard_key;
use crate::config::{Address, PoolConfig};
use crate::net::Stream;
use crate::upstream::{
    Connection, Connector, LineConnection, Request, UpstreamError, UpstreamErrorKind,
};
use crate::wire::ccso::{Reply, ReplyFramer, coded_lines, last_code, split_replies};
use crate::wire::{Charset, lines};

/// These codes say that the request matches nothing or too much, names a field that it may not, or
/// is not understood.
const REQUEST_ERRORS: [u32; 10] = [501, 502, 504, 507, 512, 513, 514, 515, 598, 599];

/// This connector opens CCSO connections and checks their health.
pub(crate) struct CcsoConnector;

impl Connector for CcsoConnector {
    fn name(&self) -> &str {
        "ccso"
    }

    fn open<'a>(
        &'a self,
        stream: Stream,
        _: &'a Address,
        config: &'a PoolConfig,
        _: Instant,
    ) -> BoxFuture<'a, Result<Arc<dyn Connection>, UpstreamError>> {
        Box::pin(async move {
            Ok(Arc::new(LineConnection::new(stream, ReplyFramer::default(), config)) as _)
        })
    }

    fn retryable_error(&self, reply: &[u8]) -> Option<String> {
        if !is_temporary(last_code(reply)?) {
            return None;
        }
        let parsed = Reply::parse(reply, Charset::Auto);
        // A gateway names the upstreams that it could not reach, and the entries are worth having.
        if !parsed.errors.is_empty() || !parsed.entries.is_empty() {
            return None;
        }
        parsed.final_status.as_ref().map(status_text)
    }

    fn is_error_reply(&self, _: &Request, replies: &[u8]) -> bool {
        split_replies(replies).any(|reply| {
            last_code(reply).is_some_and(|code| code >= 400)
                && !coded_lines(reply)
                    .any(|(code, _)| REQUEST_ERRORS.contains(&code.unsigned_abs()))
        })
    }

    fn is_syntax_error(&self, reply: &[u8]) -> bool {
        matches!(last_code(reply), Some(514 | 598 | 599))
    }

    /// qi runs a process for each connection, which keeps the files that it first opened.
    fn has_process_per_connection(&self) -> bool {
        true
    }

    /// qi reopens the list of words for each query, but not the files that the list points into.
    /// After a rebuild, an old process therefore finds nothing for a key with a wildcard. A
    /// request that starts with `id` is for a gateway, which has no such state.
    fn may_be_outdated(&self, request: &Request, reply: &[u8]) -> bool {
        last_code(reply) == Some(501)
            && !request.bytes.starts_with(b"id ")
            && lines(&request.bytes).any(may_use_wildcard_key)
            && coded_lines(reply).all(|(code, _)| code != 200)
    }

    fn probe(&self) -> Request {
        Request::new("status\r\n")
    }

    /// A server that does not know `status` is still there.
    fn check_probe(&self, reply: &[u8]) -> Result<(), UpstreamErrorKind> {
        match Reply::parse(reply, Charset::Auto).final_status {
            Some(end) if !matches!(end.code, 200..=299 | 514 | 598) => {
                Err(UpstreamErrorKind::Rejected(status_text(&end)))
            }
            _ => Ok(()),
        }
    }
}
