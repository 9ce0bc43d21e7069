//! Loads certificates and keys from PEM files.
//!
//! A file may have byte order marks, be in UTF-16, or be joined from parts that differ in this.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use jiff::Timestamp;
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use rustls::version::{TLS12, TLS13};
use rustls::{RootCertStore, SupportedProtocolVersion};
use x509_parser::prelude::{FromDer, X509Certificate};

use crate::config::{Diagnostic, KeyPair, TlsVersion};

/// Returns the aws-lc provider that every TLS configuration shares.
pub(crate) fn crypto_provider() -> Arc<CryptoProvider> {
    static PROVIDER: LazyLock<Arc<CryptoProvider>> =
        LazyLock::new(|| Arc::new(aws_lc_rs::default_provider()));
    Arc::clone(&PROVIDER)
}

pub(crate) fn protocol_versions(min_version: TlsVersion) -> Vec<&'static SupportedProtocolVersion> {
    match min_version {
        TlsVersion::V1_2 => vec![&TLS13, &TLS12],
        TlsVersion::V1_3 => vec![&TLS13],
    }
}

fn read_pem(file: &Path) -> Result<Vec<u8>, Diagnostic> {
    let bytes = std::fs::read(file).map_err(|error| pem_error(file, error))?;
    Ok(to_ascii(&bytes))
}

/// Turns byte order marks into line breaks, and drops the zero bytes of UTF-16.
///
/// All that matters in PEM is ASCII, so this needs no decoder, which could not follow a change of
/// encoding within the file.
fn to_ascii(bytes: &[u8]) -> Vec<u8> {
    let mut text = Vec::with_capacity(bytes.len());
    let mut rest = bytes;
    loop {
        rest = match rest {
            [] => return text,
            [0xef, 0xbb, 0xbf, after @ ..]
            | [0xff, 0xfe, after @ ..]
            | [0xfe, 0xff, after @ ..] => {
                text.push(b'\n');
                after
            }
            // So many zeros are damage, which is left for the parser to report.
            [0, 0, 0, after @ ..] => {
                text.push(0);
                after
            }
            [0, after @ ..] => after,
            [byte, after @ ..] => {
                text.push(*byte);
                after
            }
        };
    }
}

/// Loads the revocation lists in a PEM file, or the one in a DER file, as authorities publish it.
pub(crate) fn revocation_lists(
    file: &Path,
) -> Result<Vec<CertificateRevocationListDer<'static>>, Diagnostic> {
    const DER_SEQUENCE: u8 = 0x30;
    let bytes = std::fs::read(file).map_err(|error| pem_error(file, error))?;
    let lists: Vec<_> = CertificateRevocationListDer::pem_slice_iter(&to_ascii(&bytes))
        .collect::<Result<_, _>>()
        .map_err(|error| pem_error(file, error))?;
    if !lists.is_empty() {
        Ok(lists)
    } else if bytes.first() == Some(&DER_SEQUENCE) {
        Ok(vec![bytes.into()])
    } else {
        Err(pem_error(file, "it holds no revocation list"))
    }
}

/// The earliest time at which any certificate in a file expires.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct CertExpiry {
    pub file: PathBuf,
    pub unix_time: i64,
}

impl CertExpiry {
    /// Returns a warning if the certificate has expired.
    pub(crate) fn warning(&self) -> Option<Diagnostic> {
        let expiry = Timestamp::from_second(self.unix_time).ok()?;
        if expiry >= Timestamp::now() {
            return None;
        }
        let message = format!("a certificate in this file expired at {expiry}");
        Some(
            Diagnostic::new(&self.file, None, message)
                .hint("handshakes that need it fail; renew it"),
        )
    }
}

/// Returns the first and the last second in which a certificate is valid, as Unix times.
pub(crate) fn validity(certificate: &CertificateDer<'_>) -> Option<(i64, i64)> {
    let (_, parsed) = X509Certificate::from_der(certificate).ok()?;
    Some((parsed.validity().not_before.timestamp(), parsed.validity().not_after.timestamp()))
}

/// Reports whether a certificate is well-formed and has no subjectAltName.
pub(crate) fn lacks_alternative_names(certificate: &CertificateDer<'_>) -> bool {
    X509Certificate::from_der(certificate)
        .is_ok_and(|(_, parsed)| matches!(parsed.subject_alternative_name(), Ok(None)))
}

/// Reports whether a certificate names itself as its issuer and is marked as an authority.
pub(crate) fn is_self_issued_authority(certificate: &CertificateDer<'_>) -> bool {
    X509Certificate::from_der(certificate)
        .is_ok_and(|(_, parsed)| parsed.is_ca() && parsed.subject() == parsed.issuer())
}

/// Returns the diagnostic for a file that cannot be used for TLS.
pub(crate) fn pem_error(file: &Path, error: impl Display) -> Diagnostic {
    Diagnostic::new(file, None, format!("cannot use this file for TLS: {error}"))
        .hint("certificates and keys are PEM files, keys have no password, and paths start from the configuration")
}

/// Loads PEM files, and records when the certificates in each expire.
#[derive(Default)]
pub(crate) struct PemLoader {
    pub expiries: Vec<CertExpiry>,
}

impl PemLoader {
    /// Loads every certificate in a file. It is an error if there is none.
    pub(crate) fn certificates(
        &mut self,
        file: &Path,
    ) -> Result<Vec<CertificateDer<'static>>, Diagnostic> {
        let certificates = CertificateDer::pem_slice_iter(&read_pem(file)?)
            .collect::<Result<Vec<_>, _>>()
            .map_err(|error| pem_error(file, error))?;
        let unix_time = certificates
            .iter()
            .filter_map(validity)
            .map(|(_, not_after)| not_after)
            .min()
            .ok_or_else(|| pem_error(file, "it holds no certificate"))?;
        self.expiries.push(CertExpiry { file: file.to_owned(), unix_time });
        Ok(certificates)
    }

    /// Loads a certificate chain and its private key, and checks that they belong together.
    pub(crate) fn key_pair(&mut self, pair: &KeyPair) -> Result<Arc<CertifiedKey>, Diagnostic> {
        let chain = self.certificates(&pair.cert)?;
        let key = PrivateKeyDer::from_pem_slice(&read_pem(&pair.key)?)
            .map_err(|error| pem_error(&pair.key, error))?;
        CertifiedKey::from_der(chain, key, &crypto_provider()).map(Arc::new).map_err(|error| {
            match error {
                rustls::Error::InconsistentKeys(_) => {
                    let message = format!(
                        "this key does not match the certificate in {}",
                        pair.cert.display()
                    );
                    Diagnostic::new(&pair.key, None, message)
                        .hint("the server's own certificate goes first in its file")
                }
                rustls::Error::InvalidCertificate(_) => pem_error(&pair.cert, error),
                _ => pem_error(&pair.key, error),
            }
        })
    }
}

pub(crate) fn root_store(certificates: &[CertificateDer<'static>]) -> Arc<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates.iter().cloned());
    Arc::new(roots)
}
