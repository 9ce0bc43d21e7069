//! A kept-alive HTTP/1.1 connection that posts each request as a document.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::{Bytes, BytesMut};
use futures_util::future::BoxFuture;
use http_body_util::{BodyExt, Full};
use hyper::body::Body as _;
use hyper::client::conn::http1::{self, SendRequest};
use hyper::header::{ACCEPT, CONTENT_TYPE, HOST, HeaderName, HeaderValue, USER_AGENT};
use hyper::{HeaderMap, Method, Uri};
use hyper_util::rt::TokioIo;
use tokio::sync::Mutex;
use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout_at};

use super::{CallResult, Connection, Request, UpstreamError, UpstreamErrorKind};
use crate::config::Address;
use crate::net::Stream;

const PRODUCT_TOKEN: &str = concat!("nomengate/", env!("CARGO_PKG_VERSION"));

/// An HTTP/1.1 connection that carries one request at a time.
pub(crate) struct HttpConnection {
    sender: Mutex<SendRequest<Full<Bytes>>>,
    media_types: Arc<MediaTypes>,
    /// The task in which hyper does the I/O. It ends when the connection closes.
    io_task: JoinHandle<hyper::Result<()>>,
    host: HeaderValue,
    target: Uri,
    max_answer: usize,
}

/// The media types to offer, in order of preference. All connections of an upstream share this,
/// since a server may close the connection on which it rejects a type.
pub(crate) struct MediaTypes {
    names: &'static [&'static str],
    /// The index of the first type that no server has rejected yet.
    current: AtomicUsize,
}

impl MediaTypes {
    pub(crate) fn new(names: &'static [&'static str]) -> Arc<Self> {
        Arc::new(Self { names, current: AtomicUsize::new(0) })
    }
}

impl HttpConnection {
    pub(crate) async fn open(
        stream: Stream,
        address: &Address,
        media_types: Arc<MediaTypes>,
        max_answer: usize,
    ) -> Result<Self, UpstreamErrorKind> {
        let invalid_address = || UpstreamErrorKind::Connect("Invalid HTTP address".to_owned());
        let host = address.to_string().parse().map_err(|_| invalid_address())?;
        let target = address.path.parse().map_err(|_| invalid_address())?;
        let handshake =
            http1::Builder::new().title_case_headers(true).handshake(TokioIo::new(stream));
        let (sender, connection) = handshake.await.map_err(|error| error_kind(&error))?;
        Ok(Self {
            sender: Mutex::new(sender),
            media_types,
            io_task: tokio::spawn(connection),
            host,
            target,
            max_answer,
        })
    }

    /// Posts a request, and appends the response's body to `buffer`. After an error, `buffer` holds
    /// what had arrived.
    async fn post(
        &self,
        request: &Request,
        buffer: &mut BytesMut,
    ) -> Result<(), UpstreamErrorKind> {
        let mut sender = self.sender.lock().await;
        let MediaTypes { names, current } = &*self.media_types;
        let offered = current.load(Ordering::Relaxed);
        let http_request = self.build_request(request, names.get(offered).unwrap_or(&"*/*"));
        sender.ready().await.map_err(|error| error_kind(&error))?;
        let response =
            sender.send_request(http_request).await.map_err(|error| error_kind(&error))?;
        let status_text = || format!("HTTP status {}", response.status());
        match response.status().as_u16() {
            200 => {}
            _ if request.is_http_get() => {}
            406 | 415 if offered + 1 < names.len() => {
                current.fetch_max(offered + 1, Ordering::Relaxed);
                return Err(UpstreamErrorKind::Renegotiated);
            }
            429 | 502..=504 => return Err(UpstreamErrorKind::busy(status_text())),
            _ => return Err(UpstreamErrorKind::HttpStatus(status_text())),
        }
        let mut body = response.into_body();
        while let Some(frame) = body.frame().await {
            let data = frame.map_err(|error| error_kind(&error))?.into_data().unwrap_or_default();
            if buffer.len() + data.len() > self.max_answer {
                return Err(UpstreamErrorKind::TooLarge(self.max_answer));
            }
            buffer.extend_from_slice(&data);
            if body.is_end_stream() {
                break;
            }
        }
        Ok(())
    }

    fn build_request(
        &self,
        request: &Request,
        media_type: &'static str,
    ) -> hyper::Request<Full<Bytes>> {
        let mut headers = HeaderMap::with_capacity(6);
        if let Some((name, value)) = &request.header
            && let Ok(name) = name.parse::<HeaderName>()
            && let Ok(value) = value.parse()
        {
            headers.insert(name, value);
        }
        headers.insert(HOST, self.host.clone());
        headers.insert(USER_AGENT, HeaderValue::from_static(PRODUCT_TOKEN));
        headers.insert(CONTENT_TYPE, HeaderValue::from_static(media_type));
        headers.insert(ACCEPT, HeaderValue::from_static(media_type));

        let mut http_request = hyper::Request::new(Full::new(request.bytes.clone()));
        *http_request.method_mut() = if request.is_http_get() { Method::GET } else { Method::POST };
        *http_request.uri_mut() = self.target.clone();
        *http_request.headers_mut() = headers;
        http_request
    }
}

fn error_kind(error: &hyper::Error) -> UpstreamErrorKind {
    if error.is_parse() {
        UpstreamErrorKind::Rejected("The reply is not HTTP".to_owned())
    } else {
        UpstreamErrorKind::Closed
    }
}

impl Connection for HttpConnection {
    fn call<'a>(&'a self, request: &'a Request, deadline: Instant) -> BoxFuture<'a, CallResult> {
        Box::pin(async move {
            let mut buffer = BytesMut::new();
            let result = timeout_at(deadline, self.post(request, &mut buffer)).await;
            let body = buffer.freeze().into();
            match result.unwrap_or(Err(UpstreamErrorKind::TimedOut)) {
                Ok(()) => Ok(body),
                Err(kind) => Err(UpstreamError { kind, partial_body: body }),
            }
        })
    }

    fn is_open(&self) -> bool {
        !self.io_task.is_finished()
    }
}

impl Drop for HttpConnection {
    fn drop(&mut self) {
        self.io_task.abort();
    }
}
