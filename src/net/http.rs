//! Reads request bodies and builds responses, for the CNRP, HTTP and admin listeners.

use std::convert::Infallible;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{BoxStream, Stream, StreamExt};
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::{Response, StatusCode};

use crate::sync::yield_slice;

/// The limit on a request's first line and headers together.
pub(crate) const MAX_HEAD_BYTES: usize = 32 << 10;

/// A long response is rendered in parts of about this size.
pub(crate) const PART_BYTES: usize = 32 << 10;

/// The body of a response.
pub(crate) enum ResponseBody {
    /// This is `None` once the bytes have been taken.
    Whole(Option<Bytes>),
    /// Each part is rendered when the client has read the one before.
    InParts { parts: BoxStream<'static, Bytes>, length: Option<u64> },
}

impl ResponseBody {
    /// Makes a body that yields between its parts, because a client that reads quickly would never
    /// make it wait.
    pub(crate) fn in_parts(
        parts: impl Stream<Item = Bytes> + Send + 'static,
        length: Option<u64>,
    ) -> Self {
        let yielding = parts.then(|part| async {
            yield_slice().await;
            part
        });
        Self::InParts { parts: yielding.boxed(), length }
    }
}

impl<T: Into<Bytes>> From<T> for ResponseBody {
    fn from(bytes: T) -> Self {
        Self::Whole(Some(bytes.into()).filter(|bytes| !bytes.is_empty()))
    }
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        let next = match self.get_mut() {
            Self::Whole(bytes) => bytes.take(),
            Self::InParts { parts, .. } => ready!(parts.poll_next_unpin(cx)),
        };
        Poll::Ready(next.map(|bytes| Ok(Frame::data(bytes))))
    }

    fn is_end_stream(&self) -> bool {
        matches!(self, Self::Whole(None))
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(bytes) => SizeHint::with_exact(bytes.as_ref().map_or(0, Bytes::len) as u64),
            Self::InParts { length, .. } => length.map(SizeHint::with_exact).unwrap_or_default(),
        }
    }
}

/// The reason why a request's body could not be read.
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub(crate) enum BodyError {
    /// The body is longer than the limit, or is declared to be.
    #[error("the request is too large")]
    TooLarge,
    /// The body did not arrive within the timeout.
    #[error("the request took too long to arrive")]
    TooSlow,
    /// The connection failed, or the body's framing is invalid.
    #[error("the request broke off")]
    Broken,
}

/// Reads a whole body of at most `max_bytes`, within `timeout`.
pub(crate) async fn read_body(
    mut body: Incoming,
    max_bytes: usize,
    timeout: Duration,
) -> Result<Bytes, BodyError> {
    if body.size_hint().lower() > max_bytes as u64 {
        return Err(BodyError::TooLarge);
    }
    // Frames are copied, since each would keep a whole read buffer alive, however small it is.
    let mut buffer = Vec::new();
    let reading = async {
        while let Some(frame) = body.frame().await {
            let data = frame.map_err(|_| BodyError::Broken)?.into_data().unwrap_or_default();
            if buffer.len() + data.len() > max_bytes {
                return Err(BodyError::TooLarge);
            }
            buffer.extend_from_slice(&data);
        }
        Ok(buffer.into())
    };
    tokio::time::timeout(timeout, reading).await.unwrap_or(Err(BodyError::TooSlow))
}

pub(crate) fn response(
    status: StatusCode,
    media_type: &'static str,
    body: impl Into<ResponseBody>,
) -> Response<ResponseBody> {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(media_type));
    response
}

/// Builds a plain-text response of one line.
pub(crate) fn text_response(status: StatusCode, line: &str) -> Response<ResponseBody> {
    response(status, "text/plain; charset=utf-8", format!("{line}\n"))
}
