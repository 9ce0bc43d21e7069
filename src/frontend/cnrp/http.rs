//! CNRP's HTTP transport (§7.1). HTTP statuses are only for HTTP's own errors (§4.2.4.1).

use std::convert::Infallible;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::body::{Body, Incoming};
use hyper::header::{ALLOW, CONNECTION, CONTENT_TYPE, HOST, HeaderValue};
use hyper::http::uri::Authority;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{HeaderMap, Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::time::timeout;

use super::paced::Paced;
use super::resolve::resolve;
use crate::frontend::Session;
use crate::frontend::lines::Lines;
use crate::net::Stream;
use crate::wire::LineEnds;
use crate::wire::cnrp::MEDIA_TYPES;

const MOST_BODY_BYTES: usize = 256 << 10;
const MOST_HEAD_BYTES: usize = 32 << 10;
const TIMED_OUT: &[u8] =
    b"HTTP/1.1 408 Request Timeout\r\nConnection: close\r\nContent-Length: 0\r\n\r\n";

pub(crate) async fn serve(mut stream: Stream, session: Session) {
    let answering = AtomicBool::new(false);
    let mut paced = Paced::new(&mut stream, &session, &answering);
    let service = service_fn(|request| async {
        answering.store(true, Ordering::Relaxed);
        let response = Box::pin(respond(&session, request)).await.unwrap_or_else(refusal);
        answering.store(false, Ordering::Relaxed);
        Ok::<_, Infallible>(response)
    });
    {
        let mut builder = http1::Builder::new();
        builder.half_close(true).title_case_headers(true).max_buf_size(MOST_HEAD_BYTES);
        let mut connection = pin!(builder.serve_connection(TokioIo::new(&mut paced), service));
        tokio::select! {
            biased;
            _ = connection.as_mut() => {}
            () = session.draining.cancelled() => {
                connection.as_mut().graceful_shutdown();
                _ = connection.await;
            }
        }
    }
    let goodbye = if paced.was_trickled() { TIMED_OUT } else { b"" };
    let mut lines = Lines::new(stream, LineEnds::Lf);
    lines.output.extend_from_slice(goodbye);
    lines.close(&session).await;
}

type Refusal = (StatusCode, String);

async fn respond(
    session: &Session,
    request: Request<Incoming>,
) -> Result<Response<Full<Bytes>>, Refusal> {
    let usage = "This is a CNRP service. POST a <cnrp> document to / as application/xml.";
    if request.uri().path() != "/" {
        return Err((StatusCode::NOT_FOUND, usage.to_owned()));
    }
    if request.method() != Method::POST {
        return Err((StatusCode::METHOD_NOT_ALLOWED, usage.to_owned()));
    }
    let (head, body) = request.into_parts();
    let media_type =
        media_type(&head.headers).ok_or((StatusCode::UNSUPPORTED_MEDIA_TYPE, usage.to_owned()))?;
    let service = session.current();
    let document = timeout(service.settings.read_timeout, read_body(body)).await;
    let document = document
        .map_err(|_| (StatusCode::REQUEST_TIMEOUT, "The body came too slowly.".into()))??;
    let host = head.headers.get(HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    let own_uri =
        format!("http://{}/", host.map_or(session.local.to_string(), |host| host.to_string()));
    let mut response =
        Response::new(Full::from(resolve(session, &service, &own_uri, &document).await));
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(media_type));
    Ok(response)
}

/// The type to reply in. A request that names none, or curl's default, is taken for XML.
fn media_type(headers: &HeaderMap) -> Option<&'static str> {
    let given = headers.get(CONTENT_TYPE).map_or(Some(""), |value| value.to_str().ok())?;
    match given.split(';').next().unwrap_or("").trim() {
        "" | "application/x-www-form-urlencoded" => Some(MEDIA_TYPES[0]),
        given => MEDIA_TYPES.into_iter().find(|known| known.eq_ignore_ascii_case(given)),
    }
}

async fn read_body(body: Incoming) -> Result<Bytes, Refusal> {
    let too_large =
        || (StatusCode::PAYLOAD_TOO_LARGE, format!("A request can have {MOST_BODY_BYTES} bytes."));
    if body.size_hint().lower() > MOST_BODY_BYTES as u64 {
        return Err(too_large());
    }
    match Limited::new(body, MOST_BODY_BYTES).collect().await {
        Ok(collected) => Ok(collected.to_bytes()),
        Err(error) if error.is::<LengthLimitError>() => Err(too_large()),
        Err(error) => Err((StatusCode::BAD_REQUEST, format!("Unreadable body: {error}."))),
    }
}

fn refusal((status, text): Refusal) -> Response<Full<Bytes>> {
    let mut response = Response::new(Full::from(text + "\n"));
    *response.status_mut() = status;
    response.headers_mut().extend([
        (CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8")),
        (ALLOW, HeaderValue::from_static("POST")),
        (CONNECTION, HeaderValue::from_static("close")),
    ]);
    response
}
