//! A server named on the command line.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crate::backend;
use crate::config::{self, Address, ClientTls, Dns, KeyPair, Problem, Remote};
use crate::ir::Protocol;
use crate::upstream::{Cluster, Resolver};

#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
pub(crate) struct Connection {
    /// How long to wait for a whole answer
    #[arg(long, default_value = "30s", value_parser = duration)]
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

fn duration(text: &str) -> Result<Duration, humantime::DurationError> {
    Ok(humantime::parse_duration(text)?.min(Duration::from_secs(365 * 24 * 3600)))
}

impl Connection {
    /// The settings of an upstream that is just the server at `url`.
    pub(crate) fn remote(&self, url: &str) -> Result<Remote, String> {
        if url.to_ascii_lowercase().starts_with("ldap") && url.contains("://") {
            return Err("LDAP is only for upstreams in a configuration\n  hint: see docs/ldap.md"
                .to_owned());
        }
        let found = Protocol::ALL
            .into_iter()
            .filter(|own| *own != Protocol::Ldap)
            .find_map(|own| Some((own, Address::parse(url, own)?)));
        let (protocol, address) = found.filter(|_| url.contains("://")).ok_or_else(|| {
            format!("`{url}` is not a server's URL\n  hint: write snqp://HOST:PORT, or the same with ccso, cnrp, whois or smqp")
        })?;
        let identity =
            self.cert.clone().zip(self.key.clone()).map(|(cert, key)| KeyPair { cert, key });
        let tls =
            ClientTls { ca: self.ca.clone(), server_name: self.server_name.clone(), identity };
        let mut cluster = config::Cluster::new(vec![address.into()]);
        if self.tls || tls != ClientTls::default() {
            cluster.tls = Some(tls);
        }
        cluster.pool.max_answer = 1 << 30;
        cluster.pool.connect_timeout = self.timeout;
        Ok(Remote::new(protocol, cluster))
    }
}

pub(crate) fn cluster(remote: &Remote) -> Result<Arc<Cluster>, Problem> {
    let resolver = Arc::new(Resolver::new(&Dns::default())?);
    Cluster::new("server", &remote.cluster, backend::driver(remote), &resolver, None)
}
