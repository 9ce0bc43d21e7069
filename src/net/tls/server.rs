//! TLS for a listener.

use std::io;
use std::path::Path;
use std::sync::Arc;

use rustls::ServerConfig;
use rustls::client::verify_server_name;
use rustls::pki_types::ServerName;
use rustls::server::{ClientHello, ParsedCertificate, ResolvesServerCert, WebPkiClientVerifier};
use rustls::sign::CertifiedKey;
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;

use super::files::{Expiry, Loader, provider, root_store, unusable};
use crate::config::{Problem, ServerTls};
use crate::net::Stream;

pub(crate) struct TlsServer {
    acceptor: TlsAcceptor,
    pub expiries: Vec<Expiry>,
}

impl TlsServer {
    pub(crate) fn load(settings: &ServerTls) -> Result<Self, Problem> {
        let mut loader = Loader::default();
        let pairs =
            settings.pairs.iter().map(|pair| loader.key_pair(pair)).collect::<Result<_, _>>()?;
        let verifier = match &settings.client_ca {
            None => WebPkiClientVerifier::no_client_auth(),
            Some(file) => {
                let roots = root_store(&loader.certificates(file)?);
                let builder = WebPkiClientVerifier::builder_with_provider(roots, provider());
                let builder = if settings.client_cert_optional {
                    builder.allow_unauthenticated()
                } else {
                    builder
                };
                builder.build().map_err(|error| unusable(file, error))?
            }
        };
        let config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(|error| unusable(Path::new("tls"), error))?
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(Arc::new(ByName(pairs)));
        Ok(Self { acceptor: Arc::new(config).into(), expiries: loader.expiries })
    }

    pub(crate) async fn accept(&self, stream: TcpStream) -> io::Result<Stream> {
        Ok(Stream::Tls(Box::new(self.acceptor.accept(stream).await?.into())))
    }
}

/// Picks the first certificate that is valid for the SNI name, or else the very first.
#[derive(Debug)]
struct ByName(Vec<Arc<CertifiedKey>>);

impl ResolvesServerCert for ByName {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let name = hello
            .server_name()
            .filter(|_| self.0.len() > 1)
            .and_then(|n| ServerName::try_from(n).ok());
        let covers = |pair: &CertifiedKey, name| {
            pair.end_entity_cert()
                .and_then(ParsedCertificate::try_from)
                .and_then(|own| verify_server_name(&own, name))
        };
        let named =
            name.as_ref().and_then(|name| self.0.iter().find(|pair| covers(pair, name).is_ok()));
        named.or(self.0.first()).cloned()
    }
}
