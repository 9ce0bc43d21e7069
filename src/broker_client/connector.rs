//! How the upstream layer checks SMQP servers.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::time::Instant;

use crate::config::{Address, Pooling};
use crate::ir::text::one_line;
use crate::net::Stream;
use crate::upstream::{Cause, Driver, Failure, LineLink, Link, Request};
use crate::wire::smqp::LoginFramer;

pub(crate) struct Connector;

/// The status is optional (§4).
pub(super) fn judge_greeting(line: &str) -> Result<(), Cause> {
    match line
        .to_ascii_lowercase()
        .strip_prefix("smqp/")
        .map(|rest| rest.split_once(' ').unwrap_or_default().1.trim_start())
    {
        Some(status) if status.starts_with("not available") => {
            Err(Cause::Busy("Not available".to_owned()))
        }
        Some(_) => Ok(()),
        None => Err(Cause::Garbled(one_line(line))),
    }
}

impl Driver for Connector {
    fn name(&self) -> &str {
        "smqp"
    }

    fn open<'a>(
        &'a self,
        stream: Stream,
        _: &'a Address,
        limits: &'a Pooling,
        deadline: Instant,
    ) -> BoxFuture<'a, Result<Arc<dyn Link>, Failure>> {
        Box::pin(async move {
            let (link, greeting) = LineLink::greeted(stream, LoginFramer, limits, deadline).await?;
            judge_greeting(&String::from_utf8_lossy(&greeting))?;
            Ok(Arc::new(link) as _)
        })
    }

    fn busy(&self, _: &[u8]) -> Option<String> {
        None
    }

    fn probe(&self) -> Request {
        Request::new("NOOP\r\n\r\n")
    }

    /// A server may want a login before anything else, and is working if it says so.
    fn judge_probe(&self, reply: &[u8]) -> Result<(), Cause> {
        match reply.trim_ascii_start() {
            [b'2', ..] | [b'4', b'0', b'1', ..] => Ok(()),
            other => Err(Cause::Refused(one_line(&String::from_utf8_lossy(other)))),
        }
    }
}
