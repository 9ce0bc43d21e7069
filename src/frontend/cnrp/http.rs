//! CNRP's HTTP transport (§7.1).
//!
//! HTTP error statuses are only for errors in HTTP itself (§4.2.4.1). CNRP's errors are reported in
//! the results document.

use hyper::body::Incoming;
use hyper::header::{ALLOW, CONTENT_TYPE, HOST, HeaderName, HeaderValue, RETRY_AFTER};
use hyper::http::uri::Authority;
use hyper::{HeaderMap, Method, Request, Response, StatusCode};

use super::resolve::{RequestCtx, resolve};
use crate::frontend::http_conn::{self, Handler, HandlerResult};
use crate::frontend::{CloseReason, ConnInfo, ListenerSnapshot};
use crate::net::Stream;
use crate::net::http::{BodyError, ResponseBody, read_body, response, text_response};
use crate::wire::cnrp::{MEDIA_TYPES, ResultsWriter};
use crate::wire::{VIA_NAME, parse_via};

const VIA_HEADER: HeaderName = HeaderName::from_static(VIA_NAME);
const MAX_BODY_BYTES: usize = 256 << 10;

/// Serves a CNRP connection until it closes. If `rejection` is set, it only sends that error.
pub(crate) async fn serve(stream: Stream, conn: ConnInfo, rejection: Option<CloseReason>) {
    http_conn::serve::<Cnrp>(stream, conn, rejection).await;
}

struct Cnrp;

impl Handler for Cnrp {
    fn handle(
        conn: &ConnInfo,
        request: Request<Incoming>,
    ) -> impl Future<Output = HandlerResult> + Send {
        serve_request(conn, request)
    }

    fn closes_after(status: StatusCode) -> bool {
        status != StatusCode::OK
    }
}

async fn serve_request(conn: &ConnInfo, request: Request<Incoming>) -> HandlerResult {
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
