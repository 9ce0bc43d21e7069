//! What the HTTP listeners share.

use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::{Body, Incoming};
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::{Response, StatusCode};

#[derive(Clone, Copy, Debug, thiserror::Error)]
pub(crate) enum BodyError {
    #[error("the request is too large")]
    TooLarge,
    #[error("the request took too long to arrive")]
    TooSlow,
    #[error("the request broke off")]
    Broken,
}

pub(crate) async fn read_body(
    mut body: Incoming,
    most_bytes: usize,
    patience: Duration,
) -> Result<Bytes, BodyError> {
    if body.size_hint().lower() > most_bytes as u64 {
        return Err(BodyError::TooLarge);
    }
    // Copied, since each frame would keep a whole read buffer alive, however little it holds.
    let mut all = Vec::new();
    let reading = async {
        while let Some(frame) = body.frame().await {
            let data = frame.map_err(|_| BodyError::Broken)?.into_data().unwrap_or_default();
            if all.len() + data.len() > most_bytes {
                return Err(BodyError::TooLarge);
            }
            if all.is_empty() && body.is_end_stream() {
                return Ok(data);
            }
            all.extend_from_slice(&data);
        }
        Ok(all.into())
    };
    tokio::time::timeout(patience, reading).await.unwrap_or(Err(BodyError::TooSlow))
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

pub(crate) fn text_response(status: StatusCode, line: &str) -> Response<Full<Bytes>> {
    response(status, "text/plain; charset=utf-8", format!("{line}\n"))
}
