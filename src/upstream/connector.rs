//! The traits through which a backend tells this layer about its protocol, and the request that
//! they carry.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use tokio::time::Instant;

use super::{Body, CallResult, UpstreamError, UpstreamErrorKind};
use crate::config::{Address, PoolConfig};
use crate::net::Stream;

/// A request as it goes on the wire, with what is needed to read its reply.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Request {
    pub bytes: Bytes,
    /// The number of the protocol's replies that the bytes call for.
    pub expected_replies: usize,
    /// This is true if the caller reads the reply in chunks, so that a long one can wait in a
    /// temporary file.
    pub may_spool: bool,
    /// The name and value of an extra header, which only HTTP connections send.
    pub header: Option<(&'static str, String)>,
}

impl Request {
    pub(crate) fn new(bytes: impl Into<Bytes>) -> Self {
        Self { bytes: bytes.into(), expected_replies: 1, may_spool: false, header: None }
    }

    /// Makes a request for the server's URL itself. Its reply is the body, whatever the status.
    pub(crate) fn http_get() -> Self {
        Self::new(Bytes::new())
    }

    pub(super) fn is_http_get(&self) -> bool {
        self.bytes.is_empty()
    }

    /// Returns this request with a line in front of it that has a reply of its own.
    pub(crate) fn preceded_by(&self, line: &str) -> Self {
        Self {
            bytes: [line.as_bytes(), b"\r\n", &self.bytes].concat().into(),
            expected_replies: self.expected_replies + 1,
            ..self.clone()
        }
    }

    /// Makes a request whose reply may hold many records, and so may be spooled.
    pub(crate) fn spooled(bytes: Vec<u8>) -> Self {
        Self { may_spool: true, ..Self::new(bytes) }
    }
}

/// An open connection to a server. It closes when its last handle is dropped.
pub(crate) trait Connection: Send + Sync {
    /// Sends a request and reads its whole reply.
    fn call<'a>(&'a self, request: &'a Request, deadline: Instant) -> BoxFuture<'a, CallResult>;

    /// Sends several requests in one write. Returns their replies if exactly those arrive by the deadline.
    /// Only a line protocol can do this.
    fn call_all<'a>(
        &'a self,
        _requests: &'a [Request],
        _deadline: Instant,
    ) -> BoxFuture<'a, Option<Vec<Body>>> {
        Box::pin(async { None })
    }

    /// Returns false once the connection is known to be unable to carry another request.
    fn is_open(&self) -> bool;
}

/// Sets up connections for one protocol, and interprets the replies that concern a server's health.
pub(crate) trait Connector: Send + Sync {
    /// Identifies the connector. A reload keeps connections only if this name stays the same.
    fn name(&self) -> &str;

    /// Exchanges whatever the protocol requires in the clear before a TLS handshake.
    fn before_tls<'a>(
        &'a self,
        _stream: &'a mut tokio::net::TcpStream,
    ) -> BoxFuture<'a, Result<(), UpstreamErrorKind>> {
        Box::pin(async { Ok(()) })
    }

    /// Makes a fresh connection ready for requests.
    fn open<'a>(
        &'a self,
        stream: Stream,
        address: &'a Address,
        pool_config: &'a PoolConfig,
        deadline: Instant,
    ) -> BoxFuture<'a, Result<Arc<dyn Connection>, UpstreamError>>;

    /// Returns the server's message if the reply only says that it cannot serve now.
    fn retryable_error(&self, reply: &[u8]) -> Option<String>;

    /// Returns true if the reply is an error that a working replica might not give. An error that
    /// is known to come from the request itself, such as too many matches, is not one.
    fn is_error_reply(&self, _request: &Request, _reply: &[u8]) -> bool {
        false
    }

    /// Returns true if the reply says that the request was not understood, which may be how the server
    /// takes a pipelined one.
    fn is_syntax_error(&self, _reply: &[u8]) -> bool {
        false
    }

    /// Returns true if the server runs a process for each connection, which may keep part of the
    /// data as it first saw it, and which may exit at a limit in the middle of its work.
    fn has_process_per_connection(&self) -> bool {
        false
    }

    /// Returns true if a connection that was opened before the data changed could have given this
    /// reply wrongly. The request is then sent once more, on a new connection.
    fn may_be_outdated(&self, _request: &Request, _reply: &[u8]) -> bool {
        false
    }

    /// Returns a cheap request for a health check.
    fn probe(&self) -> Request;

    /// Checks that a reply to [`Self::probe`] shows a working server.
    fn check_probe(&self, reply: &[u8]) -> Result<(), UpstreamErrorKind>;
}

impl AsRef<Self> for Request {
    fn as_ref(&self) -> &Self {
        self
    }
}
