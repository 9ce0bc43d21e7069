//! What a backend tells this layer about its protocol.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use tokio::time::Instant;

use super::{Cause, Failure, Outcome};
use crate::config::{Address, Pooling};
use crate::net::Stream;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Request {
    pub bytes: Bytes,
    /// How many of the protocol's replies the bytes call for.
    pub replies: usize,
    /// The caller reads the reply in parts, so a long one need not be held in memory.
    pub may_spool: bool,
    /// For HTTP: one more header.
    pub header: Option<(&'static str, String)>,
}

impl Request {
    /// The same, after a line that has a reply of its own.
    pub(crate) fn preceded_by(&self, line: &str) -> Self {
        Self {
            bytes: [line.as_bytes(), b"\r\n", &self.bytes].concat().into(),
            replies: self.replies + 1,
            ..self.clone()
        }
    }

    /// For records, of which there may be many.
    pub(crate) fn spooled(bytes: Vec<u8>) -> Self {
        Self { may_spool: true, ..Self::new(bytes) }
    }

    pub(crate) fn new(bytes: impl Into<Bytes>) -> Self {
        Self { bytes: bytes.into(), replies: 1, may_spool: false, header: None }
    }
}

/// An open connection. It closes when its last holder lets go.
pub(crate) trait Link: Send + Sync {
    fn call<'a>(&'a self, request: &'a Request, deadline: Instant) -> BoxFuture<'a, Outcome>;

    fn is_open(&self) -> bool;
}

pub(crate) trait Driver: Send + Sync {
    /// Tells drivers apart when deciding whether connections can be kept.
    fn name(&self) -> &str;

    /// Whatever has to be said in the clear before a TLS handshake.
    fn before_tls<'a>(
        &'a self,
        _stream: &'a mut tokio::net::TcpStream,
    ) -> BoxFuture<'a, Result<(), Cause>> {
        Box::pin(async { Ok(()) })
    }

    /// Makes a fresh connection ready for requests.
    fn open<'a>(
        &'a self,
        stream: Stream,
        address: &'a Address,
        limits: &'a Pooling,
        deadline: Instant,
    ) -> BoxFuture<'a, Result<Arc<dyn Link>, Failure>>;

    /// What the server said, if the reply only says that it cannot serve now.
    fn busy(&self, reply: &[u8]) -> Option<String>;

    /// A cheap request for a health check.
    fn probe(&self) -> Request;

    /// Whether a reply to [`Self::probe`] shows a working server.
    fn judge_probe(&self, reply: &[u8]) -> Result<(), Cause>;
}

impl AsRef<Self> for Request {
    fn as_ref(&self) -> &Self {
        self
    }
}
