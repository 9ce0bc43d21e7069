//! TLS for both directions, on rustls with aws-lc as its one provider.

mod client;
mod pem;
mod server;

pub(crate) use client::TlsClient;
pub(crate) use pem::CertExpiry;
pub(crate) use server::TlsServer;
