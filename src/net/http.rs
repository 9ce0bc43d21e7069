//! Reads request bodies and builds responses, for the CNRP and admin listeners.

use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::{Body, Incoming};
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::{Response, StatusCode};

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
    body: impl Into<Bytes>,
) -> Response<Full<Bytes>> {
    let mut response = Response::new(Full::new(body.into()));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(media_type));
    response
}

/// Builds a plain-text response of one line.
pub(crate) fn text_response(status: StatusCode, line: &str) -> Response<Full<Bytes>> {
    response(status, "text/plain; charset=utf-8", format!("{line}\n"))
}
