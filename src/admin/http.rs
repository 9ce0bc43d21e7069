//! Serves the admin listener's HTTP connections, and dispatches their requests.

use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hyper::body::Incoming;
use hyper::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, HOST, HeaderValue, X_CONTENT_TYPE_OPTIONS,
};
use hyper::http::uri::Authority;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{HeaderMap, Method, Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use serde_json::{Value, json};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::query::{self, QueryError};
use super::state::AdminState;
use super::{gauges, status};
use crate::net::http::{MAX_HEAD_BYTES, ResponseBody, read_body, response, text_response};
use crate::telemetry::Exporter;
use crate::wire::escape_controls;

/// The timeout for reading the head or the body of a request, and for a graceful shutdown.
const IO_TIMEOUT: Duration = Duration::from_secs(30);
/// A connection is closed at this age, which bounds a client that never reads its response.
const MAX_CONNECTION_AGE: Duration = Duration::from_secs(300);
const MAX_BODY_BYTES: usize = 64 << 10;
/// How long a shutdown waits, since a connection that has only just been accepted has a request
/// on its way.
const SHUTDOWN_DELAY: Duration = Duration::from_millis(100);
/// The content security policy: the page may load only its own script, style and data.
const CSP: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
                      img-src data:; frame-ancestors 'none'; form-action 'none'";

/// Serves one connection until it ends or `stop` is cancelled. A connection over the limit is
/// closed at once. `on_loopback` says whether the listener is bound to a loopback address.
pub(crate) async fn serve(
    state: Arc<AdminState>,
    stream: TcpStream,
    peer: SocketAddr,
    on_loopback: bool,
    stop: CancellationToken,
) {
    let Ok(_permit) = state.connection_permits.try_acquire() else { return };
    let service = service_fn(|request| async {
        let mut response = respond(&state, request, peer.ip().to_canonical(), on_loopback).await;
        response.headers_mut().extend([
            (CACHE_CONTROL, HeaderValue::from_static("no-store")),
            (CONTENT_SECURITY_POLICY, HeaderValue::from_static(CSP)),
            (X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff")),
        ]);
        Ok::<_, Infallible>(response)
    });
    let mut builder = http1::Builder::new();
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(IO_TIMEOUT)
        .half_close(true)
        .max_header_size(MAX_HEAD_BYTES)
        .max_buf_size(MAX_BODY_BYTES);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service));
    let shutdown = async {
        _ = timeout(MAX_CONNECTION_AGE, stop.cancelled()).await;
        sleep(SHUTDOWN_DELAY).await;
    };
    tokio::select! {
        _ = connection.as_mut() => {}
        () = shutdown => {
            connection.as_mut().graceful_shutdown();
            _ = timeout(IO_TIMEOUT, connection).await;
        }
    }
}

async fn respond(
    state: &AdminState,
    request: Request<Incoming>,
    client: IpAddr,
    on_loopback: bool,
) -> Response<ResponseBody> {
    let ok = |media_type, body: Bytes| response(StatusCode::OK, media_type, body);
    let queries_allowed = match state.view.load().allow_queries {
        Some(allowed) => allowed,
        None => on_loopback && host_is_ip_or_localhost(request.headers()),
    };
    match (request.method(), request.uri().path()) {
        (&Method::POST, "/query") if queries_allowed => {
            respond_to_query(state, request, client).await
        }
        (&Method::POST, "/query") => {
            text_response(StatusCode::FORBIDDEN, "Queries are off. Set queries = true in [admin].")
        }
        (&Method::GET | &Method::HEAD, path) => match path {
            "/" => ok("text/html; charset=utf-8", include_str!("page.html").into()),
            "/page.css" => ok("text/css; charset=utf-8", include_str!("page.css").into()),
            "/page.js" => ok("text/javascript; charset=utf-8", include_str!("page.js").into()),
            "/metrics" => ok(
                "text/plain; version=0.0.4; charset=utf-8",
                Exporter::global().render(|| gauges::record(state)).into(),
            ),
            "/status" => {
                let document = status::document(state, queries_allowed);
                ok(
                    "application/json",
                    escape_controls(&format!("{document:#}\n")).into_owned().into(),
                )
            }
            "/readyz" if state.is_draining() => {
                text_response(StatusCode::SERVICE_UNAVAILABLE, "draining")
            }
            "/healthz" | "/readyz" => text_response(StatusCode::OK, "ok"),
            _ => text_response(
                StatusCode::NOT_FOUND,
                "Try /, /status, /metrics, /healthz or /readyz.",
            ),
        },
        _ => text_response(StatusCode::METHOD_NOT_ALLOWED, "Nothing can be changed here."),
    }
}

/// Guards against DNS rebinding. A web page can point its own host name at loopback, but its
/// requests then carry that name in `Host`.
fn host_is_ip_or_localhost(headers: &HeaderMap) -> bool {
    let Some(header) = headers.get(HOST) else { return false };
    let Ok(authority) = Authority::try_from(header.as_bytes()) else { return false };
    let host = authority.host();
    host == "localhost" || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
}

async fn respond_to_query(
    state: &AdminState,
    request: Request<Incoming>,
    client: IpAddr,
) -> Response<ResponseBody> {
    // A form on another site cannot send this media type, so requiring it stops request forgery.
    let is_json = request
        .headers()
        .get(CONTENT_TYPE)
        .is_some_and(|media_type| media_type.as_bytes().starts_with(b"application/json"));
    if !is_json {
        return text_response(StatusCode::UNSUPPORTED_MEDIA_TYPE, "Send application/json.");
    }
    let (status, document) = match read_and_run_query(state, request.into_body(), client).await {
        Ok(document) => (StatusCode::OK, document),
        Err(error) => (StatusCode::BAD_REQUEST, json!({ "error": error.to_string() })),
    };
    response(status, "application/json", escape_controls(&document.to_string()).into_owned())
}

async fn read_and_run_query(
    state: &AdminState,
    body: Incoming,
    client: IpAddr,
) -> Result<Value, QueryError> {
    let body = read_body(body, MAX_BODY_BYTES, IO_TIMEOUT).await?;
    let view = state.view.load_full();
    query::run(&view.router, &body, client).await
}
