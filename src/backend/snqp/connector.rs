//! How the upstream layer opens and checks SNQP connections.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::time::Instant;

use super::status_text;
use crate::config::{Address, PoolConfig};
use crate::net::Stream;
use crate::upstream::{
    Connection, Connector, LineConnection, Request, UpstreamError, UpstreamErrorKind,
};
use crate::wire::snqp::{Reply, ReplyFramer};
use crate::wire::{Charset, lines};

/// This connector opens SNQP connections and checks their health.
pub(crate) struct SnqpConnector;

/// Checks that a reply ends with this code.
fn expect(reply: &[u8], code: u16) -> Result<(), UpstreamErrorKind> {
    match Reply::parse(reply, Charset::Auto).statuses.last() {
        Some(status) if status.code == code => Ok(()),
        Some(status) if status.code / 100 == 4 => Err(UpstreamErrorKind::busy(status_text(status))),
        other => Err(UpstreamErrorKind::Rejected(other.map(status_text).unwrap_or_default())),
    }
}

impl Connector for SnqpConnector {
    fn name(&self) -> &str {
        "snqp"
    }

    fn open<'a>(
        &'a self,
        stream: Stream,
        _: &'a Address,
        config: &'a PoolConfig,
        deadline: Instant,
    ) -> BoxFuture<'a, Result<Arc<dyn Connection>, UpstreamError>> {
        Box::pin(async move {
            let (connection, greeting) =
                LineConnection::with_greeting(stream, ReplyFramer::default(), config, deadline)
                    .await?;
            expect(&greeting, 220)?;
            Ok(Arc::new(connection) as _)
        })
    }

    fn retryable_error(&self, reply: &[u8]) -> Option<String> {
        let last_line = reply.trim_ascii_end().rsplit(|byte| *byte == b'\n').next()?;
        if !last_line.starts_with(b"4") {
            return None;
        }
        let parsed = Reply::parse(reply, Charset::Auto);
        if !parsed.tuples.is_empty() {
            return None;
        }
        parsed.statuses.last().map(status_text)
    }

    /// A minimal server refuses some other commands, and 556 refuses a t-bound. Codes from 700 are
    /// about the query itself.
    fn is_error_reply(&self, request: &Request, reply: &[u8]) -> bool {
        let has_error_code = |line: &[u8]| matches!(line, [b'5' | b'6', b'0'..=b'9', ..]);
        if !lines(reply).any(has_error_code)
            || !lines(&request.bytes).any(|line| line.starts_with(b"query"))
        {
            return false;
        }
        let parsed = Reply::parse(reply, Charset::Auto);
        let mut codes = parsed.statuses.iter().map(|status| status.code);
        parsed.tuples.is_empty() && codes.any(|code| (500..700).contains(&code) && code != 556)
    }

    fn probe(&self) -> Request {
        Request::new("relations\r\n")
    }

    fn check_probe(&self, reply: &[u8]) -> Result<(), UpstreamErrorKind> {
        expect(reply, 211)
    }
}
