//! CNRP's HTTP transport (§7.1).
//!
//! HTTP error statuses are only for errors in HTTP itself (§4.2.4.1). CNRP's errors are reported in
//! the results document.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering};

use hyper::body::Incoming;
use hyper::header::{ALLOW, CONNECTION, CONTENT_TYPE, HOST, HeaderName, HeaderValue, RETRY_AFTER};
use hyper::http::uri::Authority;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{HeaderMap, Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;

use super::resolve::{RequestCtx, resolve};
use super::timeout_stream::TimeoutStream;
use crate::frontend::lines::LineConn;
use crate::frontend::{CloseReason, ConnInfo, ListenerSnapshot};
use crate::net::Stream;
use crate::net::http::{
    BodyError, MAX_HEAD_BYTES, ResponseBody, read_body, response, text_response,
};
use crate::telemetry::RejectReason;
use crate::wire::cnrp::{MEDIA_TYPES, ResultsWriter};
use crate::wire::{LineEndings, VIA_NAME, parse_via};

const VIA_HEADER: HeaderName = HeaderName::from_static(VIA_NAME);
const MAX_BODY_BYTES: usize = 256 << 10;

/// Serves a CNRP connection until it closes. If `rejection` is set, it only sends that error.
pub(crate) async fn serve(mut stream: Stream, conn: ConnInfo, rejection: Option<CloseReason>) {
    let reason = match rejection {
        Some(reason) => reason,
        None => conn.run_until_aborted(pin!(serve_http(&mut stream, &conn))).await,
    };
    // hyper is done with the stream, or never had it, so a last response is written directly.
    let mut lines = LineConn::new(stream, LineEndings::Lf);
    if let Some(status) = status_for(reason) {
        let length = reason.to_string().len() + 2;
        let head = format!(
            "HTTP/1.1 {status}\r\nConnection: close\r\nContent-Type: text/plain\r\nContent-Length: {length}"
        );
        lines.output.extend(format!("{head}\r\n\r\n{reason}.\n").bytes());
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
async fn serve_http(stream: &mut Stream, conn: &ConnInfo) -> CloseReason {
    let is_handling = AtomicBool::new(false);
    let mut stream = TimeoutStream::new(stream, conn, &is_handling);
    let service = service_fn(|request| async {
        is_handling.store(true, Ordering::Relaxed);
        let mut response = match Box::pin(handle_request(conn, request)).await {
            Ok(response) => response,
            Err(reason) => {
                let status = status_for(reason).unwrap_or(StatusCode::BAD_REQUEST);
                text_response(status, &format!("{reason}."))
            }
        };
        if conn.listener.accept_stopped.is_cancelled() || response.status() != StatusCode::OK {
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
        let mut connection = pin!(builder.serve_connection(TokioIo::new(&mut stream), service));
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
async fn handle_request(
    conn: &ConnInfo,
    request: Request<Incoming>,
) -> Result<Response<ResponseBody>, CloseReason> {
    let forwarded_conn = match conn.forwarded(request.headers()) {
        Ok(forwarded_conn) => forwarded_conn,
        Err(error) => {
            conn.record_rejection(RejectReason::ProxyHeader, &error.to_string());
            return Ok(text_response(StatusCode::BAD_REQUEST, &format!("{error}.")));
        }
    };
    let conn = forwarded_conn.as_ref().unwrap_or(conn);
    let result = serve_request(conn, request).await;
    if let Err(reason) = result {
        conn.record_close(reason);
    }
    result
}

async fn serve_request(
    conn: &ConnInfo,
    request: Request<Incoming>,
) -> Result<Response<ResponseBody>, CloseReason> {
    let snapshot = conn.check_acl()?;
    let (head, body) = request.into_parts();
    let media_type = match (head.uri.path(), head.method, media_type(&head.headers)) {
        ("/", Method::POST, Some(media_type)) => media_type,
        ("/", Method::POST, None) => {
            return Ok(usage_response(conn, StatusCode::UNSUPPORTED_MEDIA_TYPE));
        }
        ("/", ..) => return Ok(usage_response(conn, StatusCode::METHOD_NOT_ALLOWED)),
        _ => return Ok(usage_response(conn, StatusCode::NOT_FOUND)),
    };
    let document = read_body(body, MAX_BODY_BYTES, snapshot.config.read_timeout).await;
    let document = document.map_err(|error| match error {
        BodyError::TooLarge => CloseReason::TooLong(MAX_BODY_BYTES),
        BodyError::TooSlow => CloseReason::ReadTimeout,
        BodyError::Broken => CloseReason::Closed,
    })?;
    if let Err(error) = conn.check_rate(&snapshot) {
        let mut results = ResultsWriter::new();
        results.status("4.2.1", None, &error.to_string());
        let mut response = response(StatusCode::TOO_MANY_REQUESTS, media_type, results.finish());
        response.headers_mut().insert(RETRY_AFTER, HeaderValue::from_static("1"));
        return Ok(response);
    }
    let via_header = head.headers.get(VIA_HEADER).and_then(|value| value.to_str().ok());
    let via = via_header.map(parse_via).unwrap_or_default();
    let service_uri = service_uri(conn, &snapshot, &head.headers);
    let ctx = RequestCtx { conn, snapshot: &snapshot, service_uri: &service_uri, via };
    let results = resolve(ctx, &document).await;
    Ok(response(StatusCode::OK, media_type, results))
}

/// Returns the URI that the client used to reach this listener.
fn service_uri(conn: &ConnInfo, snapshot: &ListenerSnapshot, headers: &HeaderMap) -> String {
    let scheme = if snapshot.tls.is_some() { "https://" } else { "http://" };
    match headers.get(HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok()) {
        Some(host) => [scheme, host.as_str(), "/"].concat(),
        None => format!("{scheme}{}/", conn.local),
    }
}

/// Returns the media type to reply in, or `None` if the request's type is not supported. A request
/// that names no type, or curl's default type, is taken to be XML.
fn media_type(headers: &HeaderMap) -> Option<&'static str> {
    let content_type = match headers.get(CONTENT_TYPE) {
        Some(value) => value.to_str().ok()?,
        None => "",
    };
    let end = content_type.bytes().position(|byte| byte == b';').unwrap_or(content_type.len());
    match content_type[..end].trim_ascii() {
        "" | "application/x-www-form-urlencoded" => Some(MEDIA_TYPES[0]),
        requested => MEDIA_TYPES.into_iter().find(|known| known.eq_ignore_ascii_case(requested)),
    }
}

/// Records a request that is not for CNRP, and returns a response that says how to use the service.
fn usage_response(conn: &ConnInfo, status: StatusCode) -> Response<ResponseBody> {
    conn.record_invalid_request();
    let mut response = text_response(
        status,
        "This is a CNRP service. POST a <cnrp> document to / as application/xml.",
    );
    response.headers_mut().insert(ALLOW, HeaderValue::from_static("POST"));
    response
}
