//! What a backend tells this layer about its protocol.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use tokio::time::Instant;

use super::{Cause, Failure};
use crate::config::Address;
use crate::net::Stream;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Request {
    pub bytes: Bytes,
    /// How many of the protocol's replies the bytes call for.
    pub replies: usize,
    /// For HTTP: one more header.
    pub header: Option<(&'static str, String)>,
}

impl Request {
    /// The same, after a line that has a reply of its own.
    pub(crate) fn preceded_by(&self, line: &str) -> Self {
        Self {
            replies: self.replies + 1,
            ..Self::new([line.as_bytes(), b"\r\n", &self.bytes].concat())
        }
    }

    pub(crate) fn new(bytes: impl Into<Bytes>) -> Self {
        Self { bytes: bytes.into(), replies: 1, header: None }
    }
}

/// An open connection. It closes when its last holder lets go.
pub(crate) trait Link: Send + Sync {
    fn call<'a>(
        &'a self,
        request: &'a Request,
        deadline: Instant,
    ) -> BoxFuture<'a, Result<Bytes, Failure>>;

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
        max_answer: usize,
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
