//! TLS to a server, which is always verified.

use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::sign::SingleCertAndKey;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, SignatureScheme};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::files::{Expiry, Loader, provider, root_store, unusable, validity};
use crate::config::{ClientTls, Problem, Stamp};
use crate::net::Stream;
use crate::sync::lock;

type Roots = Arc<[CertificateDer<'static>]>;

/// Slow to load, and needed for each upstream and each place that a referral leads to.
static SYSTEM_ROOTS: Mutex<Option<Roots>> = Mutex::new(None);

fn system_roots() -> Roots {
    let load = || rustls_native_certs::load_native_certs().certs.into();
    Arc::clone(lock(&SYSTEM_ROOTS).get_or_insert_with(load))
}

#[derive(Clone)]
pub(crate) struct TlsClient {
    connector: TlsConnector,
    settings: ClientTls,
    stamps: Vec<Stamp>,
    roots: Roots,
    pub expiries: Vec<Expiry>,
}

/// Equal when made from the same settings and the same files.
impl PartialEq for TlsClient {
    fn eq(&self, other: &Self) -> bool {
        self.settings == other.settings && self.stamps == other.stamps && self.roots == other.roots
    }
}

impl TlsClient {
    /// Has them read again when they are next needed.
    pub(crate) fn forget_system_roots() {
        *lock(&SYSTEM_ROOTS) = None;
    }

    pub(crate) fn load(settings: &ClientTls) -> Result<Self, Problem> {
        let stamps = settings.files().map(|file| Stamp::of(file)).collect();
        let mut loader = Loader::default();
        let (listed, roots) = match &settings.ca {
            Some(file) => {
                loader.certificates(file).map(|listed| (listed.clone(), listed.into()))?
            }
            None => (Vec::new(), system_roots()),
        };
        let source = settings.ca.as_deref().unwrap_or(Path::new("the system's root certificates"));
        let chains =
            WebPkiServerVerifier::builder_with_provider(root_store(&roots), provider()).build();
        let verifier =
            Verifier { chains: chains.map_err(|error| unusable(source, error))?, listed };
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(|error| unusable(source, error))?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let config = match &settings.identity {
            Some(pair) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(
                loader.key_pair(pair)?,
            ))),
            None => builder.with_no_client_auth(),
        };
        Ok(Self {
            connector: Arc::new(config).into(),
            settings: settings.clone(),
            stamps,
            roots,
            expiries: loader.expiries,
        })
    }

    pub(crate) fn config(&self) -> ClientConfig {
        (**self.connector.config()).clone()
    }

    pub(crate) async fn connect(&self, host: &str, stream: TcpStream) -> io::Result<Stream> {
        let name = self.settings.server_name.as_deref().unwrap_or(host).to_owned();
        let name = ServerName::try_from(name).map_err(io::Error::other)?;
        Ok(Stream::Tls(Box::new(self.connector.connect(name, stream).await?.into())))
    }
}

/// The usual verification, and besides that trust in a certificate that is itself in the CA file.
///
/// `openssl req -x509` marks a self-signed certificate as an authority, and webpki refuses to let
/// an authority act as a server.
#[derive(Debug)]
struct Verifier {
    chains: Arc<WebPkiServerVerifier>,
    listed: Vec<CertificateDer<'static>>,
}

type Verified<T> = Result<T, rustls::Error>;

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Verified<ServerCertVerified> {
        if !self.listed.contains(own) {
            return self.chains.verify_server_cert(own, intermediates, name, ocsp, now);
        }
        verify_server_name(&ParsedCertificate::try_from(own)?, name)?;
        let now = i64::try_from(now.as_secs()).unwrap_or(i64::MAX);
        match validity(own) {
            Some((start, end)) if (start..=end).contains(&now) => {
                Ok(ServerCertVerified::assertion())
            }
            _ => Err(CertificateError::Expired.into()),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Verified<HandshakeSignatureValid> {
        self.chains.verify_tls12_signature(message, own, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Verified<HandshakeSignatureValid> {
        self.chains.verify_tls13_signature(message, own, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.chains.supported_verify_schemes()
    }
}
