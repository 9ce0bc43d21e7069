//! TLS for a listener, with a choice of certificate by SNI and optional client certificates.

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

use super::pem::{
    CertExpiry, PemLoader, crypto_provider, pem_error, protocol_versions, revocation_lists,
    root_store,
};
use crate::config::{Diagnostic, ServerTls};
use crate::net::Stream;

/// A TLS acceptor, with the expiry of each certificate file that it was built from.
pub(crate) struct TlsServer {
    acceptor: TlsAcceptor,
    pub expiries: Vec<CertExpiry>,
}

impl TlsServer {
    pub(crate) fn load(config: &ServerTls) -> Result<Self, Diagnostic> {
        let mut loader = PemLoader::default();
        let pairs =
            config.pairs.iter().map(|pair| loader.key_pair(pair)).collect::<Result<_, _>>()?;
        let verifier = match &config.client_ca {
            None => WebPkiClientVerifier::no_client_auth(),
            Some(file) => {
                let roots = root_store(&loader.certificates(file)?);
                let mut builder =
                    WebPkiClientVerifier::builder_with_provider(roots, crypto_provider());
                if config.client_cert_optional {
                    builder = builder.allow_unauthenticated();
                }
                for crl_file in &config.client_crls {
                    builder = builder.with_crls(revocation_lists(crl_file)?);
                    // Building now lets an error name the file that caused it.
                    builder.clone().build().map_err(|error| {
                        pem_error(crl_file, error).hint("the list must be of version 2, which OpenSSL writes if `crlnumber` is set")
                    })?;
                }
                builder.build().map_err(|error| pem_error(file, error))?
            }
        };
        let rustls_config = ServerConfig::builder_with_provider(crypto_provider())
            .with_protocol_versions(&protocol_versions(config.min_version))
            .map_err(|error| pem_error(Path::new("tls"), error))?
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(Arc::new(SniResolver(pairs)));
        Ok(Self { acceptor: Arc::new(rustls_config).into(), expiries: loader.expiries })
    }

    pub(crate) async fn accept(&self, stream: TcpStream) -> io::Result<Stream> {
        Ok(Stream::Tls(Box::new(self.acceptor.accept(stream).await?.into())))
    }
}

/// Picks the first certificate that is valid for the SNI name. If none is, it picks the first of
/// all.
#[derive(Debug)]
struct SniResolver(Vec<Arc<CertifiedKey>>);

impl ResolvesServerCert for SniResolver {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        if self.0.len() > 1
            && let Some(sni) = hello.server_name()
            && let Ok(name) = ServerName::try_from(sni)
            && let Some(pair) = self.0.iter().find(|pair| is_valid_for(pair, &name))
        {
            return Some(Arc::clone(pair));
        }
        self.0.first().cloned()
    }
}

fn is_valid_for(pair: &CertifiedKey, name: &ServerName<'_>) -> bool {
    pair.end_entity_cert()
        .and_then(ParsedCertificate::try_from)
        .is_ok_and(|certificate| verify_server_name(&certificate, name).is_ok())
}
