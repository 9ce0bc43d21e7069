//! TLS for connections to servers. The server's certificate is always verified.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::sign::SingleCertAndKey;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, SignatureScheme};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::pem::{
    CertExpiry, PemLoader, crypto_provider, is_self_issued_authority, lacks_alternative_names,
    pem_error, protocol_versions, root_store, validity,
};
use crate::config::{ClientTls, Diagnostic, FileStamp};
use crate::net::Stream;
use crate::sync::lock;

/// The certificates that a client trusts.
type Roots = Arc<[CertificateDer<'static>]>;

/// The system's roots are cached because they are slow to load, and are needed for each upstream
/// and for each server that a referral leads to.
static SYSTEM_ROOTS: Mutex<Option<Roots>> = Mutex::new(None);

fn system_roots() -> Roots {
    Arc::clone(lock(&SYSTEM_ROOTS).get_or_insert_with(load_system_roots))
}

fn load_system_roots() -> Roots {
    let mut roots = rustls_native_certs::load_native_certs().certs;
    // The library reads these files too, but misses what follows a byte order mark or is in UTF-16.
    let mut files = Vec::from_iter(std::env::var_os("SSL_CERT_FILE").map(PathBuf::from));
    for folder in std::env::split_paths(&std::env::var_os("SSL_CERT_DIR").unwrap_or_default()) {
        let entries = std::fs::read_dir(folder).into_iter().flatten().flatten();
        files.extend(entries.map(|entry| entry.path()).filter(|path| path.is_file()));
    }
    for file in files {
        for certificate in PemLoader::default().certificates(&file).unwrap_or_default() {
            if !roots.contains(&certificate) {
                roots.push(certificate);
            }
        }
    }
    roots.into()
}

/// A TLS connector, with a record of what it was built from so that a reload can detect a change.
#[derive(Clone)]
pub(crate) struct TlsClient {
    connector: TlsConnector,
    tls_config: ClientTls,
    stamps: Vec<FileStamp>,
    roots: Roots,
    pub expiries: Vec<CertExpiry>,
}

/// Two clients are equal if they were made from the same configuration and the same files.
impl PartialEq for TlsClient {
    fn eq(&self, other: &Self) -> bool {
        self.tls_config == other.tls_config
            && self.stamps == other.stamps
            && self.roots == other.roots
    }
}

impl TlsClient {
    /// Clears the cache of the system's roots, so that they are read again when they are next
    /// needed.
    pub(crate) fn forget_system_roots() {
        *lock(&SYSTEM_ROOTS) = None;
    }

    /// Builds a client from the files that `config` names. Without a CA file it trusts the system's
    /// roots.
    pub(crate) fn load(config: &ClientTls) -> Result<Self, Diagnostic> {
        let stamps = config.files().map(|file| FileStamp::of(file)).collect();
        let mut loader = PemLoader::default();
        let (ca_certificates, roots) = match &config.ca {
            Some(file) => {
                let certificates = loader.certificates(file)?;
                (certificates.clone(), certificates.into())
            }
            None => (Vec::new(), system_roots()),
        };
        let source = config.ca.as_deref().unwrap_or(Path::new("the system's root certificates"));
        let webpki =
            WebPkiServerVerifier::builder_with_provider(root_store(&roots), crypto_provider())
                .build()
                .map_err(|error| pem_error(source, error))?;
        let verifier = Verifier { webpki, ca_certificates };
        let builder = ClientConfig::builder_with_provider(crypto_provider())
            .with_protocol_versions(&protocol_versions(config.min_version))
            .map_err(|error| pem_error(source, error))?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let rustls_config = match &config.identity {
            Some(pair) => {
                let identity = SingleCertAndKey::from(loader.key_pair(pair)?);
                builder.with_client_cert_resolver(Arc::new(identity))
            }
            None => builder.with_no_client_auth(),
        };
        Ok(Self {
            connector: Arc::new(rustls_config).into(),
            tls_config: config.clone(),
            stamps,
            roots,
            expiries: loader.expiries,
        })
    }

    /// Returns the rustls configuration, for a library that makes its own connections.
    pub(crate) fn rustls_config(&self) -> ClientConfig {
        (**self.connector.config()).clone()
    }

    /// Performs the handshake. The certificate must be for `server_name` if that is configured, and
    /// otherwise for `host`.
    pub(crate) async fn connect(&self, host: &str, stream: TcpStream) -> io::Result<Stream> {
        let name = self.tls_config.server_name.as_deref().unwrap_or(host).to_owned();
        let name = ServerName::try_from(name).map_err(io::Error::other)?;
        Ok(Stream::Tls(Box::new(self.connector.connect(name, stream).await?.into())))
    }
}

/// Verifies certificates in the usual way, but also trusts one that is itself in the CA file.
///
/// `openssl req -x509` marks a self-signed certificate as an authority, and webpki refuses to let
/// an authority act as a server. If such a certificate has no subjectAltName, no name is checked:
/// the operator has named this very certificate.
#[derive(Debug)]
struct Verifier {
    webpki: Arc<WebPkiServerVerifier>,
    ca_certificates: Vec<CertificateDer<'static>>,
}

/// The result of each of the verifier's checks.
type VerifyResult<T> = Result<T, rustls::Error>;

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> VerifyResult<ServerCertVerified> {
        if !self.ca_certificates.contains(certificate) {
            let result =
                self.webpki.verify_server_cert(certificate, intermediates, name, ocsp, now);
            // webpki's own error for such a certificate does not say what the operator must do.
            if result.is_err() && is_self_issued_authority(certificate) {
                return Err(CertificateError::UnknownIssuer.into());
            }
            return result;
        }
        if !lacks_alternative_names(certificate) {
            verify_server_name(&ParsedCertificate::try_from(certificate)?, name)?;
        }
        let now = i64::try_from(now.as_secs()).unwrap_or(i64::MAX);
        match validity(certificate) {
            Some((not_before, not_after)) if (not_before..=not_after).contains(&now) => {
                Ok(ServerCertVerified::assertion())
            }
            _ => Err(CertificateError::Expired.into()),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> VerifyResult<HandshakeSignatureValid> {
        self.webpki.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> VerifyResult<HandshakeSignatureValid> {
        self.webpki.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.webpki.supported_verify_schemes()
    }
}
