//! The URL, timeout and TLS flags shared by the commands that connect to a server.
//!
//! They become the configuration of an upstream, so these commands connect as the gateway does.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crate::backend;
use crate::config::{self, Address, ClientTls, Diagnostic, Dns, KeyPair, Remote};
use crate::ir::Protocol;
use crate::upstream::{Cluster, Resolver};

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Connection")]
pub(crate) struct ServerArgs {
    /// How long to wait for a whole answer
    #[arg(long, default_value = "30s", value_parser = parse_timeout)]
    pub timeout: Duration,
    /// Use TLS; implied by https://, by a scheme that ends in +tls, and by the options below
    #[arg(long)]
    tls: bool,
    /// Trust the certificates in this PEM file, instead of the system's
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// Expect this name in the server's certificate
    #[arg(long, value_name = "NAME")]
    server_name: Option<String>,
    /// Present this client certificate
    #[arg(long, value_name = "FILE", requires = "key")]
    cert: Option<PathBuf>,
    /// The key of the client certificate
    #[arg(long, value_name = "FILE", requires = "cert")]
    key: Option<PathBuf>,
}

/// Why a URL on the command line cannot be used.
#[derive(Debug, thiserror::Error)]
pub(crate) enum UrlError {
    /// It is an LDAP URL, and the command has no use for one.
    #[error("this command does not speak LDAP\n  hint: `nomengate query` and `nomengate init` do")]
    Ldap,
    /// It has no scheme, has an unknown one, or is malformed.
    #[error(
        "`{url}` is not a server's URL\n  hint: write snqp://HOST:PORT, or the same with ccso, cnrp, whois, ldap or smqp"
    )]
    Invalid { url: String },
}

/// Parses a duration and caps it at a year, so that adding it to the clock cannot overflow.
fn parse_timeout(text: &str) -> Result<Duration, humantime::DurationError> {
    Ok(humantime::parse_duration(text)?.min(Duration::from_secs(365 * 24 * 3600)))
}

/// Returns the protocol that a URL's scheme names, and the server's address.
fn parse_url(url: &str) -> Result<(Protocol, Address), UrlError> {
    if url.contains("://") {
        if url.to_ascii_lowercase().starts_with("ldap") {
            return Err(UrlError::Ldap);
        }
        for protocol in Protocol::OF_UPSTREAMS {
            if protocol != Protocol::Ldap
                && let Some(address) = Address::parse(url, protocol)
            {
                return Ok((protocol, address));
            }
        }
    }
    Err(UrlError::Invalid { url: url.to_owned() })
}

impl ServerArgs {
    /// Returns the configuration of an upstream whose only server is the one at `url`.
    pub(crate) fn remote(&self, url: &str) -> Result<Remote, UrlError> {
        let (protocol, address) = parse_url(url)?;
        Ok(self.remote_at(protocol, address))
    }

    /// Returns the same arguments without the options that merely imply TLS.
    pub(crate) fn without_implied_tls(&self) -> Self {
        if self.tls {
            return self.clone();
        }
        Self { ca: None, server_name: None, cert: None, key: None, ..*self }
    }

    pub(crate) fn remote_at(&self, protocol: Protocol, address: Address) -> Remote {
        let identity =
            self.cert.clone().zip(self.key.clone()).map(|(cert, key)| KeyPair { cert, key });
        let tls = ClientTls {
            min_version: Default::default(),
            ca: self.ca.clone(),
            server_name: self.server_name.clone(),
            identity,
        };
        let mut cluster = config::Cluster::new(vec![address.into()]);
        if self.tls || tls != ClientTls::default() {
            cluster.tls = Some(tls);
        }
        cluster.pool.max_answer = 1 << 30;
        cluster.pool.connect_timeout = self.timeout;
        Remote::new(protocol, cluster)
    }
}

/// Builds the cluster for such an upstream, with the default DNS configuration.
pub(crate) fn cluster(remote: &Remote) -> Result<Arc<Cluster>, Diagnostic> {
    let resolver = Arc::new(Resolver::new(&Dns::default())?);
    Cluster::new("server", &remote.cluster, backend::connector(remote), &resolver, None)
}
