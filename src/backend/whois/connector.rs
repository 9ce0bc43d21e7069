//! How the upstream layer opens and checks WHOIS++ connections.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::future::BoxFuture;
use tokio::time::Instant;

use crate::config::{Address, PoolConfig};
use crate::net::Stream;
use crate::upstream::{
    CallResult, Connection, Connector, LineConnection, Request, UpstreamError, UpstreamErrorKind,
};
use crate::wire::whois::{Reply, ReplyFramer};
use crate::wire::{Charset, lines};

/// This connector opens WHOIS++ connections and checks their health.
pub(crate) struct WhoisConnector;

/// A WHOIS++ connection lasts only as long as every request says `hold`.
struct WhoisConnection {
    inner: LineConnection,
    is_closing: AtomicBool,
}

/// Checks that a reply has a system message with this code.
fn expect(reply: &[u8], code: u16) -> Result<(), UpstreamErrorKind> {
    let reply = Reply::parse(reply, Charset::Auto);
    match reply.system_messages.last() {
        _ if reply.has_code(code) => Ok(()),
        Some((code, text)) => Err(UpstreamErrorKind::busy(format!("{text} ({code})"))),
        None => Err(UpstreamErrorKind::Protocol(reply.unexpected_line.unwrap_or_default())),
    }
}

impl Connection for WhoisConnection {
    fn call<'a>(&'a self, request: &'a Request, deadline: Instant) -> BoxFuture<'a, CallResult> {
        let keep_alive =
            request.bytes.ends_with(b":hold\r\n") || request.bytes.ends_with(b";hold\r\n");
        self.is_closing.fetch_or(!keep_alive, Ordering::Relaxed);
        Box::pin(async move {
            let reply = self.inner.call(request, deadline).await?;
            // A 203 in place of a reply means that the server closed the idle connection just as
            // the request was sent.
            if reply.tail.trim_ascii_start().starts_with(b"% 203") {
                return Err(UpstreamErrorKind::Closed.into());
            }
            Ok(reply)
        })
    }

    fn is_open(&self) -> bool {
        self.inner.is_open() && !self.is_closing.load(Ordering::Relaxed)
    }
}

impl Connector for WhoisConnector {
    fn name(&self) -> &str {
        "whois"
    }

    fn open<'a>(
        &'a self,
        stream: Stream,
        _: &'a Address,
        config: &'a PoolConfig,
        deadline: Instant,
    ) -> BoxFuture<'a, Result<Arc<dyn Connection>, UpstreamError>> {
        Box::pin(async move {
            let (inner, greeting) =
                LineConnection::with_greeting(stream, ReplyFramer::default(), config, deadline)
                    .await?;
            expect(&greeting, 220)?;
            Ok(Arc::new(WhoisConnection { inner, is_closing: false.into() }) as _)
        })
    }

    fn retryable_error(&self, _: &[u8]) -> Option<String> {
        None
    }

    /// Code 502 says that the search is too complicated.
    fn is_error_reply(&self, _: &Request, reply: &[u8]) -> bool {
        let is_error = |line: &[u8]| {
            matches!(line, [b'%', b' ', b'4' | b'5', ..]) && !line.starts_with(b"% 502")
        };
        lines(reply).any(is_error) && !lines(reply).any(|line| line.starts_with(b"# "))
    }

    fn probe(&self) -> Request {
        Request::new("version\r\n")
    }

    fn check_probe(&self, reply: &[u8]) -> Result<(), UpstreamErrorKind> {
        expect(reply, 226)
    }
}
