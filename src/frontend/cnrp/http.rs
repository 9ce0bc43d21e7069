//! CNRP's HTTP transport (§7.1). HTTP statuses are only for HTTP's own errors (§4.2.4.1).

use std::convert::Infallible;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::header::{ALLOW, CONNECTION, CONTENT_TYPE, HOST, HeaderName, HeaderValue, RETRY_AFTER};
use hyper::http::uri::Authority;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{HeaderMap, Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;

use super::paced::Paced;
use super::resolve::{Asker, resolve};
use crate::frontend::lines::Lines;
use crate::frontend::{Ended, Service, Session};
use crate::net::Stream;
use crate::net::http::{BodyError, read_body, response, text_response};
use crate::wire::cnrp::{MEDIA_TYPES, ResultsWriter};
use crate::wire::{LineEnds, PATH_NAME, read_path};

const PATH_HEADER: HeaderName = HeaderName::from_static(PATH_NAME);
const MOST_BODY_BYTES: usize = 256 << 10;
const MOST_HEAD_BYTES: usize = 32 << 10;

pub(crate) async fn serve(mut stream: Stream, session: Session, refusal: Option<Ended>) {
    let ended = match refusal {
        Some(ended) => ended,
        None => session.converse(pin!(converse(&mut stream, &session))).await,
    };
    let mut lines = Lines::new(stream, LineEnds::Lf);
    if let Some(status) = status_for(ended) {
        let length = ended.to_string().len() + 2;
        let head = format!(
            "HTTP/1.1 {status}\r\nConnection: close\r\nContent-Type: text/plain\r\nContent-Length: {length}"
        );
        lines.output.extend(format!("{head}\r\n\r\n{ended}.\n").bytes());
    }
    lines.close(&session).await;
}

fn status_for(ended: Ended) -> Option<StatusCode> {
    match ended {
        Ended::Quit | Ended::Closed | Ended::Idle => None,
        Ended::Slow => Some(StatusCode::REQUEST_TIMEOUT),
        Ended::TooLong(_) => Some(StatusCode::PAYLOAD_TOO_LARGE),
        Ended::Denied => Some(StatusCode::FORBIDDEN),
        Ended::Crowded | Ended::Draining => Some(StatusCode::SERVICE_UNAVAILABLE),
    }
}

async fn converse(stream: &mut Stream, session: &Session) -> Ended {
    let answering = AtomicBool::new(false);
    let mut paced = Paced::new(stream, session, &answering);
    let service = service_fn(|request| async {
        answering.store(true, Ordering::Relaxed);
        let mut response = Box::pin(respond(session, request)).await.unwrap_or_else(|ended| {
            session.note_end(ended);
            text_response(
                status_for(ended).unwrap_or(StatusCode::BAD_REQUEST),
                &format!("{ended}."),
            )
        });
        if session.entrance.retired.is_cancelled() || response.status() != StatusCode::OK {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        answering.store(false, Ordering::Relaxed);
        Ok::<_, Infallible>(response)
    });
    let outcome = {
        let mut builder = http1::Builder::new();
        builder.half_close(true).title_case_headers(true).max_buf_size(MOST_HEAD_BYTES);
        // Otherwise hyper copies each body to a buffer that it never shrinks.
        builder.writev(true);
        let mut connection = pin!(builder.serve_connection(TokioIo::new(&mut paced), service));
        tokio::select! {
            biased;
            outcome = connection.as_mut() => outcome,
            () = session.drained() => {
                connection.as_mut().graceful_shutdown();
                connection.await
            }
        }
    };
    if outcome.is_err_and(|error| error.is_parse()) {
        session.note_invalid();
    }
    if paced.was_trickled() { Ended::Slow } else { Ended::Closed }
}

async fn respond(
    session: &Session,
    request: Request<Incoming>,
) -> Result<Response<Full<Bytes>>, Ended> {
    let service = session.admitted()?;
    let (head, body) = request.into_parts();
    let media_type = match (head.uri.path(), head.method, media_type(&head.headers)) {
        ("/", Method::POST, Some(media_type)) => media_type,
        ("/", Method::POST, None) => return Ok(usage(session, StatusCode::UNSUPPORTED_MEDIA_TYPE)),
        ("/", ..) => return Ok(usage(session, StatusCode::METHOD_NOT_ALLOWED)),
        _ => return Ok(usage(session, StatusCode::NOT_FOUND)),
    };
    let document = read_body(body, MOST_BODY_BYTES, service.settings.read_timeout).await;
    let document = document.map_err(|error| match error {
        BodyError::TooLarge => Ended::TooLong(MOST_BODY_BYTES),
        BodyError::TooSlow => Ended::Slow,
        BodyError::Broken => Ended::Closed,
    })?;
    if let Err(over_rate) = session.charge(&service) {
        let mut results = ResultsWriter::new();
        results.status("4.2.1", None, &over_rate.to_string());
        let mut refusal = response(StatusCode::TOO_MANY_REQUESTS, media_type, results.finish());
        refusal.headers_mut().insert(RETRY_AFTER, HeaderValue::from_static("1"));
        return Ok(refusal);
    }
    let path = head
        .headers
        .get(PATH_HEADER)
        .and_then(|own| own.to_str().ok())
        .map(read_path)
        .unwrap_or_default();
    let own_uri = own_uri(session, &service, &head.headers);
    Ok(response(
        StatusCode::OK,
        media_type,
        resolve(Asker { session, service: &service, own_uri: &own_uri, path }, &document).await,
    ))
}

fn own_uri(session: &Session, service: &Service, headers: &HeaderMap) -> String {
    let scheme = if service.tls.is_some() { "https://" } else { "http://" };
    match headers.get(HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok()) {
        Some(host) => [scheme, host.as_str(), "/"].concat(),
        None => format!("{scheme}{}/", session.local),
    }
}

/// The type to reply in. A request that names none, or curl's default, is taken for XML.
fn media_type(headers: &HeaderMap) -> Option<&'static str> {
    let given = headers.get(CONTENT_TYPE).map_or(Some(""), |value| value.to_str().ok())?;
    let end = given.bytes().position(|byte| byte == b';').unwrap_or(given.len());
    match given[..end].trim_ascii() {
        "" | "application/x-www-form-urlencoded" => Some(MEDIA_TYPES[0]),
        given => MEDIA_TYPES.into_iter().find(|known| known.eq_ignore_ascii_case(given)),
    }
}

fn usage(session: &Session, status: StatusCode) -> Response<Full<Bytes>> {
    session.note_invalid();
    let mut response = text_response(
        status,
        "This is a CNRP service. POST a <cnrp> document to / as application/xml.",
    );
    response.headers_mut().insert(ALLOW, HeaderValue::from_static("POST"));
    response
}
