//! How the upstream layer opens and checks WHOIS++ connections.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::future::BoxFuture;
use tokio::time::Instant;

use crate::config::{Address, Pooling};
use crate::net::Stream;
use crate::upstream::{Cause, Driver, Failure, LineLink, Link, Outcome, Request};
use crate::wire::Charset;
use crate::wire::whois::{Reply, ReplyFramer};

pub(crate) struct Connector;

/// A connection lasts only as long as every request says `hold`.
struct Held {
    link: LineLink,
    is_spent: AtomicBool,
}

fn expect(reply: &[u8], code: u16) -> Result<(), Cause> {
    let reply = Reply::parse(reply, Charset::Auto);
    match reply.messages.last() {
        _ if reply.has(code) => Ok(()),
        Some((code, text)) => Err(Cause::Busy(format!("{text} ({code})"))),
        None => Err(Cause::Garbled(reply.stray.unwrap_or_default())),
    }
}

impl Link for Held {
    fn call<'a>(&'a self, request: &'a Request, deadline: Instant) -> BoxFuture<'a, Outcome> {
        let holds = request.bytes.ends_with(b":hold\r\n") || request.bytes.ends_with(b";hold\r\n");
        self.is_spent.fetch_or(!holds, Ordering::Relaxed);
        Box::pin(async move {
            // A goodbye instead of a reply is an idle timeout that crossed the request.
            Some(self.link.call(request, deadline).await?)
                .filter(|reply| !reply.rest.trim_ascii_start().starts_with(b"% 203"))
                .ok_or(Cause::Closed.into())
        })
    }

    fn is_open(&self) -> bool {
        self.link.is_open() && !self.is_spent.load(Ordering::Relaxed)
    }
}

impl Driver for Connector {
    fn name(&self) -> &str {
        "whois"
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
            Ok(Arc::new(Held { link, is_spent: false.into() }) as _)
        })
    }

    fn busy(&self, _: &[u8]) -> Option<String> {
        None
    }

    fn probe(&self) -> Request {
        Request::new("version\r\n")
    }

    fn judge_probe(&self, reply: &[u8]) -> Result<(), Cause> {
        expect(reply, 226)
    }
}
