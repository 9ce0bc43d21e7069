//! Queries name servers, through hickory-resolver.
//!
//! The search list is walked here. hickory goes on to the next domain after any error, and walks
//! the list anew for each type of record, so one name could stand for two different hosts.

use std::time::Duration;

use futures_util::future::join_all;
use hickory_resolver::TokioResolver;
use hickory_resolver::config::{NameServerConfig, ResolveHosts, ResolverConfig, ResolverOpts};
use hickory_resolver::lookup::Lookup;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::{Name, RecordType};
use hickory_resolver::system_conf::parse_resolv_conf;
use tokio::time::timeout;

use super::{DnsError, MAX_TTL, MIN_TTL};
use crate::config::Dns;

/// A DNS client that applies the search list itself, and does not read the hosts file.
pub(super) struct Client {
    resolver: TokioResolver,
    search_domains: Vec<Name>,
    /// A name with at least this many dots is first tried as it is.
    ndots: usize,
    timeout: Duration,
}

/// The result of one query. `Ok(None)` means that the name server said there is no such record.
pub(super) type LookupResult = Result<Option<Lookup>, DnsError>;

/// Parses a domain name. Unlike hickory's own handling of text, it accepts an underscore anywhere.
pub(super) fn parse_name(text: &str) -> Result<Name, DnsError> {
    text.parse().map_err(DnsError::InvalidName)
}

impl Client {
    /// Uses the name servers in `config`, or those in `resolv_conf` if it lists none.
    pub(super) fn new(config: &Dns, resolv_conf: &[u8]) -> Result<Self, DnsError> {
        let (resolver_config, mut options) = if config.servers.is_empty() {
            parse_resolv_conf(resolv_conf).map_err(DnsError::ResolvConf)?
        } else {
            (ResolverConfig::from_name_servers(name_servers(config)), ResolverOpts::default())
        };
        let search_domains = match (&config.search, resolver_config.search()) {
            (Some(domains), _) => {
                domains.iter().map(|domain| parse_name(domain)).collect::<Result<_, _>>()?
            }
            (None, []) => resolver_config.domain().into_iter().cloned().collect(),
            (None, system_domains) => system_domains.to_vec(),
        };
        let ndots = options.ndots;
        options.timeout = config.timeout;
        // hickory counts only the attempts after the first.
        options.attempts = 0;
        options.use_hosts_file = ResolveHosts::Never;
        options.positive_max_ttl = Some(MAX_TTL);
        options.negative_max_ttl = Some(MIN_TTL);
        let resolver =
            TokioResolver::builder_with_config(resolver_config, TokioRuntimeProvider::default())
                .with_options(options)
                .build()
                .map_err(DnsError::Resolver)?;
        Ok(Self { resolver, search_domains, ndots, timeout: config.timeout })
    }

    /// Returns a result for each of `record_types`. All are for the same name: the first candidate
    /// that is not known to have no such records.
    pub(super) async fn lookup<const N: usize>(
        &self,
        host: &str,
        record_types: [RecordType; N],
    ) -> Result<Vec<LookupResult>, DnsError> {
        let mut results = Vec::new();
        for name in self.candidates(parse_name(host)?) {
            results =
                join_all(record_types.map(|record_type| self.query(&name, record_type))).await;
            if results.iter().any(|result| !matches!(result, Ok(None))) {
                break;
            }
        }
        Ok(results)
    }

    /// Returns the fully qualified names to try, in the order of resolv.conf(5).
    fn candidates(&self, mut name: Name) -> Vec<Name> {
        let mut candidates = Vec::new();
        if !name.is_fqdn() && !name.is_localhost() {
            for domain in &self.search_domains {
                if let Ok(candidate) = name.clone().append_domain(domain) {
                    candidates.push(candidate);
                }
            }
        }
        let has_enough_dots = usize::from(name.num_labels()) > self.ndots;
        name.set_fqdn(true);
        if has_enough_dots {
            candidates.insert(0, name);
        } else {
            candidates.push(name);
        }
        candidates
    }

    async fn query(&self, name: &Name, record_type: RecordType) -> LookupResult {
        match timeout(self.timeout, self.resolver.lookup(name.clone(), record_type)).await {
            Ok(Ok(lookup)) => Ok(Some(lookup)),
            Ok(Err(error)) if error.is_no_records_found() => Ok(None),
            Ok(Err(error)) => Err(DnsError::Resolver(error)),
            Err(_) => Err(DnsError::TimedOut),
        }
    }
}

fn name_servers(config: &Dns) -> Vec<NameServerConfig> {
    let mut name_servers = Vec::new();
    for socket in &config.servers {
        let mut name_server = NameServerConfig::udp_and_tcp(socket.ip());
        for connection in &mut name_server.connections {
            connection.port = socket.port();
        }
        name_servers.push(name_server);
    }
    name_servers
}
