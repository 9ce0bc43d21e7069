//! How the upstream layer opens and checks CNRP connections.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::time::Instant;

use crate::config::{Address, PoolConfig};
use crate::net::Stream;
use crate::upstream::{
    Connection, Connector, HttpConnection, MediaTypes, Request, UpstreamError, UpstreamErrorKind,
};
use crate::wire::cnrp::{self, Results};

/// This connector opens CNRP connections and checks their health.
pub(crate) struct CnrpConnector(Arc<MediaTypes>);

impl CnrpConnector {
    pub(crate) fn new() -> Self {
        Self(MediaTypes::new(&cnrp::MEDIA_TYPES))
    }
}

impl Connector for CnrpConnector {
    fn name(&self) -> &str {
        "cnrp"
    }

    fn open<'a>(
        &'a self,
        stream: Stream,
        address: &'a Address,
        config: &'a PoolConfig,
        _: Instant,
    ) -> BoxFuture<'a, Result<Arc<dyn Connection>, UpstreamError>> {
        Box::pin(async move {
            let connection =
                HttpConnection::open(stream, address, Arc::clone(&self.0), config.max_answer)
                    .await?;
            Ok(Arc::new(connection) as _)
        })
    }

    /// Retries the status codes that concern only one server (appendix B.4). Code 4.2.1 concerns
    /// the whole service, so it is not retried.
    fn retryable_error(&self, reply: &[u8]) -> Option<String> {
        // Most replies are long or have no such code, and need not be parsed twice.
        if reply.len() >= 4096 || memchr::memmem::find(reply, b".2.").is_none() {
            return None;
        }
        let results = Results::parse(reply);
        if !results.descriptors.is_empty() {
            return None;
        }
        let status = results
            .statuses
            .iter()
            .find(|status| matches!(status.code.as_str(), "4.2.2" | "4.2.3" | "5.2.2"));
        status.map(super::status_text)
    }

    /// Codes with a 1 in the middle, and 4.2.0, are about the query itself (appendix B).
    fn is_error_reply(&self, _: &Request, reply: &[u8]) -> bool {
        if memchr::memmem::find(reply, b"<commonname").is_some() {
            return false;
        }
        let results = Results::parse(reply);
        let is_server_error = |code: &str| {
            matches!(code.as_bytes(), [b'3'..=b'5', b'.', b'0' | b'2', ..]) && code != "4.2.0"
        };
        results.error.is_some()
            || results.statuses.iter().any(|status| is_server_error(&status.code))
    }

    fn probe(&self) -> Request {
        Request::new(cnrp::Request::Service.to_document())
    }

    fn check_probe(&self, reply: &[u8]) -> Result<(), UpstreamErrorKind> {
        let results = Results::parse(reply);
        let described = results.error.is_none() && !results.services.is_empty();
        if described {
            Ok(())
        } else {
            Err(UpstreamErrorKind::Rejected("No service described".to_owned()))
        }
    }
}
