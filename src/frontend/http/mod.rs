//! The HTTP frontend: a JSON API under `/api`, and a search page that is rendered on the server.

mod api;
mod body;
mod card;
mod openapi;
mod page;
mod parameters;
mod problem;

use hyper::body::Incoming;
use hyper::header::{self, HeaderMap, HeaderValue};
use hyper::{Method, Request, Response, StatusCode};
use problem::Problem;

use super::http_conn::{self, Handler, HandlerResult};
use super::{CloseReason, ConnInfo, ListenerSnapshot};
use crate::net::Stream;
use crate::net::http::{ResponseBody, response};
#[cfg(any(test, fuzzing))]
pub(crate) use parameters::check;

const ALLOWED_METHODS: HeaderValue = HeaderValue::from_static("GET, HEAD, OPTIONS");
const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; style-src 'self'; img-src 'self'; \
    form-action 'self'; base-uri 'none'; frame-ancestors 'none'";

/// Serves an HTTP connection until it closes. If `rejection` is set, it only sends that error.
pub(crate) async fn serve(stream: Stream, conn: ConnInfo, rejection: Option<CloseReason>) {
    http_conn::serve::<Http>(stream, conn, rejection).await;
}

struct Http;

/// One request, with the client and the configuration that it is served for.
#[derive(Clone, Copy)]
struct RequestCtx<'a> {
    conn: &'a ConnInfo,
    snapshot: &'a ListenerSnapshot,
    headers: &'a HeaderMap,
    /// The part of the URL after the `?`.
    query_string: &'a str,
}

impl Handler for Http {
    async fn handle(conn: &ConnInfo, request: Request<Incoming>) -> HandlerResult {
        let (head, _) = request.into_parts();
        let path = head.uri.path();
        let api_path =
            path.strip_prefix("/api").filter(|rest| rest.is_empty() || rest.starts_with('/'));
        let snapshot = conn.check_acl()?;
        let query_string = head.uri.query().unwrap_or("");
        let ctx = RequestCtx { conn, snapshot: &snapshot, headers: &head.headers, query_string };
        let mut response = match (head.method, api_path) {
            (Method::GET | Method::HEAD, Some(api_path)) => api::respond(ctx, api_path)
                .await
                .unwrap_or_else(|problem| problem.into_response(conn)),
            (Method::GET | Method::HEAD, None) => Box::pin(page::respond(ctx, path)).await,
            (method, _) => other_method(conn, &method),
        };
        let headers = response.headers_mut();
        headers.extend([
            (header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(CONTENT_SECURITY_POLICY)),
            (header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff")),
            // The address of a page says whom the user looked for.
            (header::REFERRER_POLICY, HeaderValue::from_static("no-referrer")),
        ]);
        // An answer depends on the client's address, and on which upstreams are up.
        headers.entry(header::CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
        if api_path.is_some() {
            add_cors_headers(headers, ctx);
        }
        Ok(response)
    }

    fn closes_after(status: StatusCode) -> bool {
        matches!(status, StatusCode::FORBIDDEN | StatusCode::METHOD_NOT_ALLOWED)
    }

    fn error_body(status: StatusCode, sentence: &str) -> (&'static str, String) {
        (problem::PROBLEM_MEDIA_TYPE, Problem::new(status, sentence).to_json())
    }
}

fn other_method(conn: &ConnInfo, method: &Method) -> Response<ResponseBody> {
    let mut response = if method == Method::OPTIONS {
        response(StatusCode::NO_CONTENT, "text/plain", "")
    } else {
        Problem::new(StatusCode::METHOD_NOT_ALLOWED, "This directory is read-only; use GET.")
            .into_response(conn)
    };
    response.headers_mut().insert(header::ALLOW, ALLOWED_METHODS);
    response
}

/// Lets the scripts of a configured origin read the response.
fn add_cors_headers(headers: &mut HeaderMap, ctx: RequestCtx<'_>) {
    let allowed = &ctx.snapshot.config.http.cors_origins;
    if allowed.is_empty() {
        return;
    }
    headers.append(header::VARY, HeaderValue::from_static("Origin"));
    let Some(origin) = ctx.headers.get(header::ORIGIN) else { return };
    let granted = if allowed.iter().any(|listed| listed == "*") {
        HeaderValue::from_static("*")
    } else if allowed.iter().any(|listed| listed.as_bytes().eq_ignore_ascii_case(origin.as_bytes()))
    {
        origin.clone()
    } else {
        return;
    };
    headers.extend([
        (header::ACCESS_CONTROL_ALLOW_ORIGIN, granted),
        (header::ACCESS_CONTROL_ALLOW_METHODS, ALLOWED_METHODS),
        (header::ACCESS_CONTROL_ALLOW_HEADERS, HeaderValue::from_static("Accept, Content-Type")),
        (
            header::ACCESS_CONTROL_EXPOSE_HEADERS,
            HeaderValue::from_static("Link, Nomengate-Complete, Retry-After"),
        ),
    ]);
}
