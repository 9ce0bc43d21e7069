//! Asks name servers, through hickory-resolver.
//!
//! The search list is walked here. hickory goes on to the next domain after any error, and walks
//! it anew for each type of record, so one name could stand for two different hosts.

use std::time::Duration;

use hickory_resolver::TokioResolver;
use hickory_resolver::config::{NameServerConfig, ResolveHosts, ResolverConfig};
use hickory_resolver::lookup::Lookup;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::{Name, RecordType};
use hickory_resolver::system_conf::parse_resolv_conf;
use tokio::time::timeout;

use super::{LONGEST_TTL, SHORTEST_TTL};
use crate::config::Dns;

pub(super) struct Client {
    resolver: TokioResolver,
    search: Vec<Name>,
    /// A name with at least this many dots is first tried as it is.
    dots: usize,
    timeout: Duration,
}

/// `None` is the server's word that there is no such record.
pub(super) type Found = Result<Option<Lookup>, String>;

/// Unlike hickory's own reading of text, this takes an underscore anywhere.
pub(super) fn name(text: &str) -> Result<Name, String> {
    text.parse().map_err(|error| format!("not a valid name: {error}"))
}

impl Client {
    pub(super) fn new(settings: &Dns, resolv_conf: &[u8]) -> Result<Self, String> {
        let listed = settings.servers.iter().map(|server| {
            let mut config = NameServerConfig::udp_and_tcp(server.ip());
            config.connections.iter_mut().for_each(|connection| connection.port = server.port());
            config
        });
        let (config, mut options) = match settings.servers[..] {
            [] => {
                parse_resolv_conf(resolv_conf).map_err(|error| format!("resolv.conf: {error}"))?
            }
            _ => (ResolverConfig::from_name_servers(listed.collect()), Default::default()),
        };
        let search = match (&settings.search, config.search()) {
            (Some(listed), _) => listed.iter().map(|own| name(own)).collect::<Result<_, _>>()?,
            (None, []) => config.domain().into_iter().cloned().collect(),
            (None, system) => system.to_vec(),
        };
        let dots = options.ndots;
        options.timeout = settings.timeout;
        // This counts repeats.
        options.attempts = 0;
        options.use_hosts_file = ResolveHosts::Never;
        options.positive_max_ttl = Some(LONGEST_TTL);
        options.negative_max_ttl = Some(SHORTEST_TTL);
        let builder = TokioResolver::builder_with_config(config, TokioRuntimeProvider::default());
        let resolver = builder.with_options(options).build().map_err(|error| error.to_string())?;
        Ok(Self { resolver, search, dots, timeout: settings.timeout })
    }

    /// The records of each type, all for one name: the first that is not known to have none.
    pub(super) async fn lookup<const N: usize>(
        &self,
        host: &str,
        types: [RecordType; N],
    ) -> Result<Vec<Found>, String> {
        let mut found = Vec::new();
        for name in self.candidates(name(host)?) {
            found = futures_util::future::join_all(types.map(|kind| self.ask(&name, kind))).await;
            if found.iter().any(|own| !matches!(own, Ok(None))) {
                break;
            }
        }
        Ok(found)
    }

    /// In the order of resolv.conf(5).
    fn candidates(&self, mut name: Name) -> Vec<Name> {
        let domains = self.search.iter().filter(|_| !name.is_fqdn() && !name.is_localhost());
        let mut all: Vec<Name> =
            domains.filter_map(|own| name.clone().append_domain(own).ok()).collect();
        let at = if usize::from(name.num_labels()) > self.dots { 0 } else { all.len() };
        name.set_fqdn(true);
        all.insert(at, name);
        all
    }

    async fn ask(&self, name: &Name, kind: RecordType) -> Found {
        match timeout(self.timeout, self.resolver.lookup(name.clone(), kind)).await {
            Ok(Ok(lookup)) => Ok(Some(lookup)),
            Ok(Err(error)) if error.is_no_records_found() => Ok(None),
            Ok(Err(error)) => Err(error.to_string()),
            Err(_) => Err("request timed out".to_owned()),
        }
    }
}
