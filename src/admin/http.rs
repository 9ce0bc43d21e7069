//! The admin listener's routes.

use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, HOST, HeaderValue, X_CONTENT_TYPE_OPTIONS,
};
use hyper::http::uri::Authority;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{HeaderMap, Method, Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use serde_json::json;
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::{Console, gauges, status, trial};
use crate::net::http::{read_body, response, text_response};
use crate::telemetry::Exporter;

const PATIENCE: Duration = Duration::from_secs(30);
/// Bounds a client that never reads its response.
const LIFETIME: Duration = Duration::from_secs(300);
const MOST_BODY_BYTES: usize = 64 << 10;
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
                      img-src data:; frame-ancestors 'none'; form-action 'none'";

pub(crate) async fn serve(
    console: Arc<Console>,
    stream: TcpStream,
    peer: SocketAddr,
    on_loopback: bool,
    stop: CancellationToken,
) {
    let Ok(_place) = console.connections.try_acquire() else { return };
    let service = service_fn(|request| async {
        let mut response = respond(&console, request, peer.ip().to_canonical(), on_loopback).await;
        response.headers_mut().extend([
            (CACHE_CONTROL, HeaderValue::from_static("no-store")),
            (CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY)),
            (X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff")),
        ]);
        Ok::<_, Infallible>(response)
    });
    let mut builder = http1::Builder::new();
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(PATIENCE)
        .half_close(true)
        .max_buf_size(MOST_BODY_BYTES);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service));
    let ending = async {
        _ = timeout(LIFETIME, stop.cancelled()).await;
        // A connection that has only just been accepted has a request on its way.
        sleep(Duration::from_millis(100)).await;
    };
    tokio::select! {
        _ = connection.as_mut() => {}
        () = ending => {
            connection.as_mut().graceful_shutdown();
            _ = timeout(PATIENCE, connection).await;
        }
    }
}

async fn respond(
    console: &Console,
    request: Request<Incoming>,
    client: IpAddr,
    on_loopback: bool,
) -> Response<Full<Bytes>> {
    let ok = |media_type, body: Bytes| response(StatusCode::OK, media_type, body);
    let queries = console
        .view
        .load()
        .queries
        .unwrap_or_else(|| on_loopback && names_this_machine(request.headers()));
    match (request.method(), request.uri().path()) {
        (&Method::POST, "/query") if queries => try_query(console, request, client).await,
        (&Method::POST, "/query") => {
            text_response(StatusCode::FORBIDDEN, "Queries are off. Set queries = true in [admin].")
        }
        (&Method::GET | &Method::HEAD, path) => match path {
            "/" => ok("text/html; charset=utf-8", include_str!("page.html").into()),
            "/page.css" => ok("text/css; charset=utf-8", include_str!("page.css").into()),
            "/page.js" => ok("text/javascript; charset=utf-8", include_str!("page.js").into()),
            "/metrics" => ok(
                "text/plain; version=0.0.4; charset=utf-8",
                Exporter::global().render(|| gauges::record(console)).into(),
            ),
            "/status" => {
                ok("application/json", format!("{:#}\n", status::document(console, queries)).into())
            }
            "/readyz" if console.is_draining() => {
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

/// A web page can point a name of its own at loopback, but it cannot call itself `localhost`.
fn names_this_machine(headers: &HeaderMap) -> bool {
    let authority = headers.get(HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    authority.is_some_and(|own| {
        own.host() == "localhost" || own.host().trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
    })
}

async fn try_query(
    console: &Console,
    request: Request<Incoming>,
    client: IpAddr,
) -> Response<Full<Bytes>> {
    // A form on another site cannot send this type.
    if !request
        .headers()
        .get(CONTENT_TYPE)
        .is_some_and(|own| own.as_bytes().starts_with(b"application/json"))
    {
        return text_response(StatusCode::UNSUPPORTED_MEDIA_TYPE, "Send application/json.");
    }
    let outcome = match read_body(request.into_body(), MOST_BODY_BYTES, PATIENCE).await {
        Ok(body) => trial::run(&console.view.load_full().directory, &body, client).await,
        Err(error) => Err(error.to_string()),
    };
    let (status, document) = outcome.map_or_else(
        |error| (StatusCode::BAD_REQUEST, json!({ "error": error })),
        |own| (StatusCode::OK, own),
    );
    response(status, "application/json", document.to_string())
}
