//! A kept-alive HTTP/1.1 connection that posts each request as a document.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::{Bytes, BytesMut};
use futures_util::future::BoxFuture;
use http_body_util::{BodyExt, Full};
use hyper::body::Body;
use hyper::client::conn::http1::{self, SendRequest};
use hyper::header::{ACCEPT, CONTENT_TYPE, HOST, HeaderName, HeaderValue, USER_AGENT};
use hyper::{HeaderMap, Method, Uri};
use hyper_util::rt::TokioIo;
use tokio::sync::Mutex;
use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout_at};

use super::{Cause, Failure, Link, Outcome, Request};
use crate::config::Address;
use crate::net::Stream;

const PRODUCT: &str = concat!("nomengate/", env!("CARGO_PKG_VERSION"));

pub(crate) struct HttpLink {
    sender: Mutex<SendRequest<Full<Bytes>>>,
    media_types: Arc<MediaTypes>,
    connection: JoinHandle<hyper::Result<()>>,
    host: HeaderValue,
    target: Uri,
    max_answer: usize,
}

/// The media types to offer, and the one that has not been refused yet. Shared by the connections
/// of an upstream, since a server may close the one on which it refuses.
pub(crate) struct MediaTypes {
    names: &'static [&'static str],
    current: AtomicUsize,
}

impl MediaTypes {
    pub(crate) fn new(names: &'static [&'static str]) -> Arc<Self> {
        Arc::new(Self { names, current: AtomicUsize::new(0) })
    }
}

impl HttpLink {
    pub(crate) async fn open(
        stream: Stream,
        address: &Address,
        media_types: Arc<MediaTypes>,
        max_answer: usize,
    ) -> Result<Self, Cause> {
        let invalid = || Cause::Connect("Invalid HTTP address".to_owned());
        let host = address.to_string().parse().map_err(|_| invalid())?;
        let target = address.path.parse().map_err(|_| invalid())?;
        let handshake =
            http1::Builder::new().title_case_headers(true).handshake(TokioIo::new(stream));
        let (requests, connection) = handshake.await.map_err(|error| cause(&error))?;
        let sender = Mutex::new(requests);
        Ok(Self {
            sender,
            media_types,
            connection: tokio::spawn(connection),
            host,
            target,
            max_answer,
        })
    }

    async fn post(&self, document: &Request, received: &mut BytesMut) -> Result<(), Cause> {
        let mut sender = self.sender.lock().await;
        let MediaTypes { names, current } = &*self.media_types;
        let offered = current.load(Ordering::Relaxed);
        let request = self.request(document, names.get(offered).unwrap_or(&"*/*"));
        sender.ready().await.map_err(|error| cause(&error))?;
        let response = sender.send_request(request).await.map_err(|error| cause(&error))?;
        let text = || format!("HTTP status {}", response.status());
        match response.status().as_u16() {
            200 => {}
            406 | 415 if offered + 1 < names.len() => {
                current.fetch_max(offered + 1, Ordering::Relaxed);
                return Err(Cause::Renegotiated);
            }
            429 | 502..=504 => return Err(Cause::Busy(text())),
            _ => return Err(Cause::Refused(text())),
        }
        let mut body = response.into_body();
        while let Some(frame) = body.frame().await {
            let data = frame.map_err(|error| cause(&error))?.into_data().unwrap_or_default();
            if received.len() + data.len() > self.max_answer {
                return Err(Cause::TooLarge(self.max_answer));
            }
            received.extend_from_slice(&data);
            if body.is_end_stream() {
                break;
            }
        }
        Ok(())
    }

    fn request(&self, document: &Request, media_type: &'static str) -> hyper::Request<Full<Bytes>> {
        let mut request = hyper::Request::new(Full::new(document.bytes.clone()));
        let extra = document.header.as_ref().and_then(|(name, value)| {
            Some((name.parse::<HeaderName>().ok()?, value.parse().ok()?))
        });
        *request.headers_mut() = HeaderMap::with_capacity(6);
        request.headers_mut().extend(extra);
        *request.method_mut() = Method::POST;
        *request.uri_mut() = self.target.clone();
        request.headers_mut().extend([
            (HOST, self.host.clone()),
            (USER_AGENT, HeaderValue::from_static(PRODUCT)),
            (CONTENT_TYPE, HeaderValue::from_static(media_type)),
            (ACCEPT, HeaderValue::from_static(media_type)),
        ]);
        request
    }
}

fn cause(error: &hyper::Error) -> Cause {
    if error.is_parse() {
        Cause::Refused("The reply is not HTTP".to_owned())
    } else {
        Cause::Closed
    }
}

impl Link for HttpLink {
    fn call<'a>(&'a self, request: &'a Request, deadline: Instant) -> BoxFuture<'a, Outcome> {
        Box::pin(async move {
            let mut received = BytesMut::new();
            let posted = timeout_at(deadline, self.post(request, &mut received)).await;
            match posted.unwrap_or(Err(Cause::TimedOut)) {
                Ok(()) => Ok(received.freeze().into()),
                Err(cause) => Err(Failure { cause, received: received.freeze().into() }),
            }
        })
    }

    fn is_open(&self) -> bool {
        !self.connection.is_finished()
    }
}

impl Drop for HttpLink {
    fn drop(&mut self) {
        self.connection.abort();
    }
}
