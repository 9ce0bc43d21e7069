//! How the upstream layer opens and checks CCSO connections.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::time::Instant;

use crate::config::{Address, Pooling};
use crate::net::Stream;
use crate::upstream::{Cause, Driver, Failure, LineLink, Link, Request};
use crate::wire::Charset;
use crate::wire::ccso::{Listing, ReplyFramer};

pub(crate) struct Connector;

impl Driver for Connector {
    fn name(&self) -> &str {
        "ccso"
    }

    fn open<'a>(
        &'a self,
        stream: Stream,
        _: &'a Address,
        limits: &'a Pooling,
        _: Instant,
    ) -> BoxFuture<'a, Result<Arc<dyn Link>, Failure>> {
        Box::pin(async move { Ok(Arc::new(LineLink::new(stream, ReplyFramer, limits)) as _) })
    }

    fn busy(&self, reply: &[u8]) -> Option<String> {
        let end = reply.starts_with(b"4").then(|| Listing::parse(reply, Charset::Auto).end)??;
        Some(super::wording(&end))
    }

    fn probe(&self) -> Request {
        Request::new("status\r\n")
    }

    /// A server that does not know `status` is still there.
    fn judge_probe(&self, reply: &[u8]) -> Result<(), Cause> {
        let failure = Listing::parse(reply, Charset::Auto)
            .end
            .filter(|end| !matches!(end.code, 200..=299 | 514 | 598));
        failure.map_or(Ok(()), |end| Err(Cause::Refused(super::wording(&end))))
    }
}
