//! Loads the files that a configuration names, such as certificates and data files.
//!
//! A snapshot is built without touching the running server, so a failed reload changes nothing.

use std::sync::Arc;

use crate::config::{Config, Diagnostic, Diagnostics};
use crate::net::{CertExpiry, TlsServer};
use crate::router::Router;

/// A configuration with everything that it names read from disk, ready to be applied.
pub(crate) struct Snapshot {
    pub config: Config,
    pub router: Arc<Router>,
    /// The TLS acceptor of each listener, in the order of the configuration.
    pub(super) tls: Vec<Option<TlsServer>>,
}

impl Snapshot {
    /// Reads the files, and blocks while it does. Whatever has not changed is taken over from the
    /// `previous` router.
    pub(crate) fn new(config: Config, previous: Option<&Router>) -> Result<Self, Diagnostics> {
        let mut diagnostics = Vec::new();
        let mut tls = Vec::new();
        for listener in &config.listeners {
            match listener.tls.as_ref().map(TlsServer::load).transpose() {
                Ok(acceptor) => tls.push(acceptor),
                Err(diagnostic) => diagnostics.push(diagnostic),
            }
        }
        diagnostics.dedup();
        match Router::new(&config, previous) {
            Ok(router) if diagnostics.is_empty() => {
                Ok(Self { config, router: Arc::new(router), tls })
            }
            Ok(_) => Err(Diagnostics(diagnostics)),
            Err(Diagnostics(router_diagnostics)) => {
                diagnostics.extend(router_diagnostics);
                Err(Diagnostics(diagnostics))
            }
        }
    }

    /// Returns what the operator should know, though it does not stop the configuration loading.
    pub(crate) fn warnings(&self) -> Vec<Diagnostic> {
        let mut warnings = self.config.warnings.clone();
        warnings.extend_from_slice(&self.router.warnings);
        warnings.extend(self.certificates().iter().filter_map(CertExpiry::warning));
        warnings
    }

    /// Returns when the certificates of listeners and upstreams expire, once for each file.
    pub(crate) fn certificates(&self) -> Vec<CertExpiry> {
        let of_listeners = self.tls.iter().flatten().flat_map(|tls| &tls.expiries);
        let clusters = &self.router.shared.clusters;
        let of_upstreams = clusters.iter().flat_map(|cluster| cluster.expiries());
        let mut expiries: Vec<CertExpiry> = of_listeners.chain(of_upstreams).cloned().collect();
        expiries.sort_by(|a, b| a.file.cmp(&b.file));
        expiries.dedup_by(|a, b| a.file == b.file);
        expiries
    }
}
