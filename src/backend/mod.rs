//! Translates a query to one upstream's protocol, and the reply back to records.
//!
//! A backend sends only requests whose answers are sure to hold every match, and filters what
//! comes back. Where it cannot be sure, its answer carries a fault.
//!
//! `mapping` relates attributes to an upstream's fields, `cache` decides when a stored reply may
//! be used, and `remote` runs a query against a server. Each other module is one protocol.

mod cache;
pub(crate) mod ccso;
pub(crate) mod cnrp;
pub(crate) mod file;
mod interface;
pub(crate) mod ldap;
mod mapping;
mod remote;
pub(crate) mod smqp;
pub(crate) mod snqp;
pub(crate) mod whois;

use std::sync::Arc;

use cache::UpstreamCache;
pub(crate) use ccso::{FieldAccess, MAX_WORD_BYTES, Relay, ServerField};
pub(crate) use file::{FileBackend, all_dump_fields, dump_fields, dump_words};
pub(crate) use interface::{AuthSession, Backend, Relayed};
pub(crate) use mapping::{
    CentroidBuilder, RecordSender, ReportError, SchemaReport, UpstreamMapping,
};
use remote::RemoteBackend;

use crate::broker_client;
use crate::config;
use crate::ir::Protocol;
use crate::upstream::{Cache, Cluster, Connector};

/// Returns the connector that opens and checks connections in the upstream's protocol.
pub(crate) fn connector(config: &config::Remote) -> Box<dyn Connector> {
    match config.protocol {
        Protocol::Whois => Box::new(whois::WhoisConnector),
        Protocol::Ldap => Box::new(ldap::LdapConnector::new(&config.ldap)),
        Protocol::Snqp => Box::new(snqp::SnqpConnector),
        Protocol::Ccso => Box::new(ccso::CcsoConnector),
        Protocol::Cnrp | Protocol::Http => Box::new(cnrp::CnrpConnector::new()),
        Protocol::Smqp => Box::new(broker_client::SmqpConnector),
    }
}

/// Builds the backend of an upstream that is reached over the network.
pub(crate) fn remote(
    config: &config::Remote,
    cluster: Arc<Cluster>,
    mapping: Arc<UpstreamMapping>,
    cache: &Arc<Cache>,
) -> Arc<dyn Backend> {
    let cache = config.cache.map(|config| Arc::new(UpstreamCache::new(cache, config, &cluster)));
    match config.protocol {
        Protocol::Snqp => RemoteBackend::<snqp::Snqp>::new(config, cluster, mapping, cache, None),
        Protocol::Ccso => {
            RemoteBackend::new(config, cluster, mapping, cache, Some(ccso::open_session))
        }
        // No configuration has an upstream that speaks the JSON API.
        Protocol::Cnrp | Protocol::Http => {
            RemoteBackend::<cnrp::Cnrp>::new(config, cluster, mapping, cache, None)
        }
        Protocol::Whois => {
            RemoteBackend::<whois::Whois>::new(config, cluster, mapping, cache, None)
        }
        Protocol::Ldap => RemoteBackend::<ldap::Ldap>::new(config, cluster, mapping, cache, None),
        Protocol::Smqp => {
            let kind = config::UpstreamKind::Remote(Box::new(config.clone()));
            let upstream_config = config::Upstream::new(&cluster.name, kind);
            let location = broker_client::Location::Remote(cluster);
            let upstream = broker_client::BrokerUpstream::new(&upstream_config, location);
            Arc::new(smqp::TopicBackend::new(upstream, mapping))
        }
    }
}
