//! TLS for both directions, on rustls with aws-lc as its one provider.

mod client;
mod files;
mod server;

pub(crate) use client::TlsClient;
pub(crate) use files::Expiry;
pub(crate) use server::TlsServer;
