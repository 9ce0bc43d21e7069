//! Lets the upstream layer run health checks on SMQP servers.
//!
//! These connections never log in. Client sessions use the TCP transport instead.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::time::Instant;

use crate::config::{Address, PoolConfig};
use crate::ir::text::one_line;
use crate::net::Stream;
use crate::upstream::{
    Connection, Connector, LineConnection, Request, UpstreamError, UpstreamErrorKind,
};
use crate::wire::smqp::LoginFramer;

/// Opens connections to SMQP servers and probes them with NOOP.
pub(crate) struct SmqpConnector;

/// Checks that a greeting comes from an SMQP server that is available. The status is optional (§4).
pub(super) fn check_greeting(line: &str) -> Result<(), UpstreamErrorKind> {
    let lowercase = line.to_ascii_lowercase();
    let Some(rest) = lowercase.strip_prefix("smqp/") else {
        return Err(UpstreamErrorKind::Protocol(one_line(line)));
    };
    let (_version, status) = rest.split_once(' ').unwrap_or_default();
    if status.trim_start().starts_with("not available") {
        return Err(UpstreamErrorKind::busy("Not available".to_owned()));
    }
    Ok(())
}

impl Connector for SmqpConnector {
    fn name(&self) -> &str {
        "smqp"
    }

    fn open<'a>(
        &'a self,
        stream: Stream,
        _: &'a Address,
        pool_config: &'a PoolConfig,
        deadline: Instant,
    ) -> BoxFuture<'a, Result<Arc<dyn Connection>, UpstreamError>> {
        Box::pin(async move {
            let (connection, greeting) =
                LineConnection::with_greeting(stream, LoginFramer, pool_config, deadline).await?;
            check_greeting(&String::from_utf8_lossy(&greeting))?;
            Ok(Arc::new(connection) as _)
        })
    }

    fn retryable_error(&self, _: &[u8]) -> Option<String> {
        None
    }

    fn probe(&self) -> Request {
        Request::new("NOOP\r\n\r\n")
    }

    /// Accepts a 401 too, because a healthy server may demand a login before any other command.
    fn check_probe(&self, reply: &[u8]) -> Result<(), UpstreamErrorKind> {
        match reply.trim_ascii_start() {
            [b'2', ..] | [b'4', b'0', b'1', ..] => Ok(()),
            rejection => {
                Err(UpstreamErrorKind::Rejected(one_line(&String::from_utf8_lossy(rejection))))
            }
        }
    }
}
