//! Sockets, TLS and HTTP plumbing.

pub(crate) mod http;
pub(crate) mod proxy_header;
mod stream;
mod tls;

pub(crate) use proxy_header::read_proxy_header;
pub(crate) use stream::{Stream, listen};
pub(crate) use tls::{Expiry, TlsClient, TlsServer};
