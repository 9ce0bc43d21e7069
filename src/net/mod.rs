//! Sockets, TLS, the PROXY protocol and HTTP helpers, for listeners and upstreams alike. Nothing
//! here knows a directory protocol.

pub(crate) mod forwarded;
pub(crate) mod http;
pub(crate) mod proxy_header;
mod stream;
mod tls;

pub(crate) use proxy_header::read_proxy_header;
pub(crate) use stream::{Stream, listen, set_tcp_options, tcp_socket};
pub(crate) use tls::{CertExpiry, TlsClient, TlsServer};
