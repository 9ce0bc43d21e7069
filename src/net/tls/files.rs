//! Loads certificates and keys from PEM files.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use rustls::RootCertStore;
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use x509_parser::prelude::{FromDer, X509Certificate};

use crate::config::{KeyPair, Problem};

pub(crate) fn provider() -> Arc<CryptoProvider> {
    static PROVIDER: LazyLock<Arc<CryptoProvider>> =
        LazyLock::new(|| Arc::new(aws_lc_rs::default_provider()));
    Arc::clone(&PROVIDER)
}

/// When the first certificate in a file to expire does so.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Expiry {
    pub file: PathBuf,
    pub unix_time: i64,
}

/// The first and last second in which a certificate is valid.
pub(crate) fn validity(certificate: &CertificateDer<'_>) -> Option<(i64, i64)> {
    let (_, parsed) = X509Certificate::from_der(certificate).ok()?;
    Some((parsed.validity().not_before.timestamp(), parsed.validity().not_after.timestamp()))
}

pub(crate) fn unusable(file: &Path, error: impl Display) -> Problem {
    Problem::new(file, None, format!("cannot use this file for TLS: {error}"))
        .hint("certificates and keys are PEM files, keys have no password, and paths start from the configuration")
}

/// Notes the expiry of each file that it loads.
#[derive(Default)]
pub(crate) struct Loader {
    pub expiries: Vec<Expiry>,
}

impl Loader {
    pub(crate) fn certificates(
        &mut self,
        file: &Path,
    ) -> Result<Vec<CertificateDer<'static>>, Problem> {
        let all =
            CertificateDer::pem_file_iter(file).and_then(Iterator::collect::<Result<Vec<_>, _>>);
        let all = all.map_err(|error| unusable(file, error))?;
        let (_, unix_time) = all
            .iter()
            .filter_map(validity)
            .min_by_key(|(_, end)| *end)
            .ok_or_else(|| unusable(file, "it holds no certificate"))?;
        self.expiries.push(Expiry { file: file.to_owned(), unix_time });
        Ok(all)
    }

    pub(crate) fn key_pair(&mut self, pair: &KeyPair) -> Result<Arc<CertifiedKey>, Problem> {
        let chain = self.certificates(&pair.cert)?;
        let key =
            PrivateKeyDer::from_pem_file(&pair.key).map_err(|error| unusable(&pair.key, error))?;
        CertifiedKey::from_der(chain, key, &provider()).map(Arc::new).map_err(|error| match error {
            rustls::Error::InconsistentKeys(_) => {
                let message =
                    format!("this key does not match the certificate in {}", pair.cert.display());
                Problem::new(&pair.key, None, message)
                    .hint("the server's own certificate goes first in its file")
            }
            rustls::Error::InvalidCertificate(_) => unusable(&pair.cert, error),
            _ => unusable(&pair.key, error),
        })
    }
}

pub(crate) fn root_store(certificates: &[CertificateDer<'static>]) -> Arc<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates.iter().cloned());
    Arc::new(roots)
}
