//! A client's HTTP connection, for the CNRP and HTTP frontends: its timeouts, its drain, and the
//! client that a trusted proxy names.

use std::convert::Infallible;
use std::fmt::Display;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering};

use hyper::body::Incoming;
use hyper::header::{CONNECTION, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::TokioIo;

use super::lines::LineConn;
use super::timeout_stream::TimeoutStream;
use super::{CloseReason, ConnInfo};
use crate::net::Stream;
use crate::net::http::{MAX_HEAD_BYTES, ResponseBody, response};
use crate::telemetry::RejectReason;
use crate::wire::LineEndings;

pub(super) type HandlerResult = Result<Response<ResponseBody>, CloseReason>;

/// A frontend that answers HTTP requests.
pub(super) trait Handler {
    fn handle(
        conn: &ConnInfo,
        request: Request<Incoming>,
    ) -> impl Future<Output = HandlerResult> + Send;

    /// Returns whether the connection is closed after a response with this status.
    fn closes_after(status: StatusCode) -> bool;

    /// Returns the media type and the body with which a client is refused.
    fn error_body(_status: StatusCode, sentence: &str) -> (&'static str, String) {
        ("text/plain; charset=utf-8", format!("{sentence}\n"))
    }
}

fn error_response<H: Handler>(status: StatusCode, cause: impl Display) -> Response<ResponseBody> {
    let (media_type, body) = H::error_body(status, &format!("{cause}."));
    response(status, media_type, body)
}

/// Serves a connection until it closes. If `rejection` is set, it only sends that error.
pub(super) async fn serve<H: Handler>(
    mut stream: Stream,
    conn: ConnInfo,
    rejection: Option<CloseReason>,
) {
    let is_handling = AtomicBool::new(false);
    let reason = match rejection {
        Some(reason) => reason,
        None => {
            let mut timed_stream = TimeoutStream::new(&mut stream, &conn, &is_handling);
            let reason = {
                let session = pin!(serve_http::<H>(&mut timed_stream, &conn, &is_handling));
                conn.run_until_aborted(session).await
            };
            // An HTTP/1.0 client would take an orderly close for the end of the body.
            if timed_stream.is_write_blocked() {
                return stream.reset();
            }
            reason
        }
    };
    // hyper is done with the stream, or never had it, so a last response is written directly.
    let mut lines = LineConn::new(stream, LineEndings::Lf);
    if let Some(status) = status_for(reason) {
        let (media_type, body) = H::error_body(status, &format!("{reason}."));
        let head = format!(
            "HTTP/1.1 {status}\r\nConnection: close\r\nContent-Type: {media_type}\r\nContent-Length: {}",
            body.len()
        );
        lines.output.extend(format!("{head}\r\n\r\n{body}").bytes());
    }
    lines.close(&conn).await;
}

/// Returns the HTTP status that reports a close, or `None` if the close needs no response.
fn status_for(reason: CloseReason) -> Option<StatusCode> {
    match reason {
        CloseReason::Quit | CloseReason::Closed | CloseReason::IdleTimeout => None,
        CloseReason::ReadTimeout => Some(StatusCode::REQUEST_TIMEOUT),
        CloseReason::TooLong(_) => Some(StatusCode::PAYLOAD_TOO_LARGE),
        CloseReason::Denied => Some(StatusCode::FORBIDDEN),
        CloseReason::TooManyConnections | CloseReason::Draining => {
            Some(StatusCode::SERVICE_UNAVAILABLE)
        }
    }
}

/// Lets hyper serve requests until the connection ends. On a drain, the current one is finished.
async fn serve_http<H: Handler>(
    stream: &mut TimeoutStream<'_>,
    conn: &ConnInfo,
    is_handling: &AtomicBool,
) -> CloseReason {
    let service = service_fn(|request| async {
        is_handling.store(true, Ordering::Relaxed);
        let mut response = match Box::pin(handle_request::<H>(conn, request)).await {
            Ok(response) => response,
            Err(reason) => {
                let status = status_for(reason).unwrap_or(StatusCode::BAD_REQUEST);
                error_response::<H>(status, reason)
            }
        };
        if conn.listener.accept_stopped.is_cancelled() || H::closes_after(response.status()) {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        is_handling.store(false, Ordering::Relaxed);
        Ok::<_, Infallible>(response)
    });
    let result = {
        let mut builder = http1::Builder::new();
        builder.half_close(true).title_case_headers(true);
        builder.max_header_size(MAX_HEAD_BYTES).max_buf_size(MAX_HEAD_BYTES);
        // Otherwise hyper copies each body to a buffer that it never shrinks.
        builder.writev(true);
        let mut connection = pin!(builder.serve_connection(TokioIo::new(&mut *stream), service));
        tokio::select! {
            biased;
            result = connection.as_mut() => result,
            () = conn.drain_signal() => {
                connection.as_mut().graceful_shutdown();
                connection.await
            }
        }
    };
    if result.is_err_and(|error| error.is_parse()) {
        conn.record_invalid_request();
    }
    if stream.timed_out_mid_request() { CloseReason::ReadTimeout } else { CloseReason::Closed }
}

/// Serves a request as coming from the client that a trusted proxy names, or else from the peer.
async fn handle_request<H: Handler>(conn: &ConnInfo, request: Request<Incoming>) -> HandlerResult {
    let forwarded_conn = match conn.forwarded(request.headers()) {
        Ok(forwarded_conn) => forwarded_conn,
        Err(error) => {
            conn.record_rejection(RejectReason::ProxyHeader, &error.to_string());
            return Ok(error_response::<H>(StatusCode::BAD_REQUEST, error));
        }
    };
    let conn = forwarded_conn.as_ref().unwrap_or(conn);
    let result = H::handle(conn, request).await;
    if let Err(reason) = result {
        conn.record_close(reason);
    }
    result
}
