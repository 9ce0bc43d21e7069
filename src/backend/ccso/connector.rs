//! How the upstream layer opens and checks CCSO connections.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::time::Instant;

use crate::config::{Address, PoolConfig};
use crate::net::Stream;
use crate::upstream::{
    Connection, Connector, LineConnection, Request, UpstreamError, UpstreamErrorKind,
};
use crate::wire::Charset;
use crate::wire::ccso::{Reply, ReplyFramer};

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
        Box::pin(async move { Ok(Arc::new(LineConnection::new(stream, ReplyFramer, config)) as _) })
    }

    fn retryable_error(&self, reply: &[u8]) -> Option<String> {
        if !reply.starts_with(b"4") {
            return None;
        }
        let end = Reply::parse(reply, Charset::Auto).final_status?;
        Some(super::status_text(&end))
    }

    fn probe(&self) -> Request {
        Request::new("status\r\n")
    }

    /// A server that does not know `status` is still there.
    fn check_probe(&self, reply: &[u8]) -> Result<(), UpstreamErrorKind> {
        match Reply::parse(reply, Charset::Auto).final_status {
            Some(end) if !matches!(end.code, 200..=299 | 514 | 598) => {
                Err(UpstreamErrorKind::Rejected(super::status_text(&end)))
            }
            _ => Ok(()),
        }
    }
}
