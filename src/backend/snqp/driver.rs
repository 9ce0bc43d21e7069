//! How the upstream layer opens and checks SNQP connections.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::time::Instant;

use super::wording;
use crate::config::{Address, Pooling};
use crate::net::Stream;
use crate::upstream::{Cause, Driver, Failure, LineLink, Link, Request};
use crate::wire::Charset;
use crate::wire::snqp::{Reply, ReplyFramer};

pub(crate) struct Connector;

fn expect(reply: &[u8], code: u16) -> Result<(), Cause> {
    match Reply::parse(reply, Charset::Auto).statuses.last() {
        Some(status) if status.code == code => Ok(()),
        Some(status) if status.code / 100 == 4 => Err(Cause::Busy(wording(status))),
        other => Err(Cause::Refused(other.map(wording).unwrap_or_default())),
    }
}

impl Driver for Connector {
    fn name(&self) -> &str {
        "snqp"
    }

    fn open<'a>(
        &'a self,
        stream: Stream,
        _: &'a Address,
        limits: &'a Pooling,
        deadline: Instant,
    ) -> BoxFuture<'a, Result<Arc<dyn Link>, Failure>> {
        Box::pin(async move {
            let (link, greeting) =
                LineLink::greeted(stream, ReplyFramer::default(), limits, deadline).await?;
            expect(&greeting, 220)?;
            Ok(Arc::new(link) as _)
        })
    }

    fn busy(&self, reply: &[u8]) -> Option<String> {
        let last_line = reply.trim_ascii_end().rsplit(|byte| *byte == b'\n').next()?;
        let parsed = last_line.starts_with(b"4").then(|| Reply::parse(reply, Charset::Auto))?;
        parsed.statuses.last().filter(|_| parsed.tuples.is_empty()).map(wording)
    }

    fn probe(&self) -> Request {
        Request::new("relations\r\n")
    }

    fn judge_probe(&self, reply: &[u8]) -> Result<(), Cause> {
        expect(reply, 211)
    }
}
