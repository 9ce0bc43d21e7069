//! Builds a router from a configuration. This loads files, but contacts no server.
//!
//! Whatever a reload leaves unchanged is taken over from the previous router: connections, health,
//! discovered schemas and loaded files.

use std::hash::BuildHasher;
use std::sync::Arc;

use super::{BoundUpstream, CentroidCell, Centroids, Route, Router, Shared};
use crate::backend::smqp::TopicBackend;
use crate::backend::{self, Backend, FileBackend, Relay, UpstreamMapping};
use crate::broker::Broker;
use crate::broker_client::{BrokerUpstream, Location};
use crate::config::{
    self, CentroidSource, Config, Diagnostic, Diagnostics, FileStamp, UpstreamKind,
};
use crate::ir::{Protocol, Relation, UpstreamId};
use crate::net::TlsClient;
use crate::telemetry::UpstreamMetrics;
use crate::upstream::{Cache, Cluster, Resolver};

/// Collects the parts of a new router while its upstreams are built one after another.
struct Builder<'a> {
    previous: Option<&'a Router>,
    resolver: Arc<Resolver>,
    cache: Arc<Cache>,
    clusters: Vec<Arc<Cluster>>,
    warnings: Vec<Diagnostic>,
    broker_upstreams: Vec<Arc<BrokerUpstream>>,
}

impl Router {
    /// Builds the router for `config`, reusing what it can of `previous`. The error has the
    /// diagnostics of every upstream that could not be built.
    pub(crate) fn new(config: &Config, previous: Option<&Self>) -> Result<Self, Diagnostics> {
        TlsClient::forget_system_roots();
        let mut builder = Builder::new(config, previous)?;
        let upstreams = builder.bind_all(config)?;
        let Builder { resolver, cache, clusters, warnings, broker_upstreams, .. } = builder;
        let shared = Arc::new(Shared::new(resolver, cache, clusters));
        let hop_hasher = previous.map(|previous| previous.hop_hasher.clone()).unwrap_or_default();

        let mut routes = Vec::new();
        for (index, route_config) in config.routes.iter().enumerate() {
            let find_upstream = |name: &String| {
                upstreams.iter().find(|upstream| upstream.serves(name, &route_config.relation))
            };
            routes.push(Arc::new(Route {
                config: route_config.clone(),
                hop_id: hop_hasher.hash_one(index),
                upstreams: route_config.to.iter().filter_map(find_upstream).cloned().collect(),
                shared: Arc::clone(&shared),
            }));
        }

        let name = config.server.name.clone();
        let gateway_id = UpstreamId {
            location: format!("nomengate://{name}:0"),
            description: "the gateway".into(),
        };
        Ok(Self {
            centroids: Centroids::new(&upstreams, previous.map(|previous| &previous.centroids)),
            name,
            relations: config.relations.clone(),
            routes,
            upstreams,
            shared,
            hop_hasher,
            routes_by_address: config
                .routes
                .iter()
                .any(|route| !route.client_match.clients.is_empty()),
            warnings,
            broker_upstreams,
            topic_routes: config.topic_routes.clone(),
            gateway_id: Arc::new(gateway_id),
        })
    }
}

impl BoundUpstream {
    /// Returns whether this is the upstream with that name, bound to that relation.
    fn serves(&self, name: &str, relation: &Relation) -> bool {
        self.config.name == name && *self.mapping.relation == *relation
    }
}

/// Returns whether a route or a listener's redirect leads to the upstream with this name.
fn is_routed_to(config: &Config, name: &String) -> bool {
    config.routes.iter().any(|route| route.to.contains(name))
        || config.topic_routes.iter().any(|route| route.to == *name)
        || config.listeners.iter().any(|listener| listener.smqp.redirect.as_ref() == Some(name))
}

impl<'a> Builder<'a> {
    /// Starts with a new resolver, and with the previous cache unless its size has changed.
    fn new(config: &Config, previous: Option<&'a Router>) -> Result<Self, Diagnostic> {
        let resolver = Arc::new(Resolver::new(&config.dns)?);
        let cache = match previous.map(|previous| &previous.shared.cache) {
            Some(cache) if cache.size == config.cache_size => Arc::clone(cache),
            _ => Arc::new(Cache::new(config.cache_size)),
        };
        Ok(Self {
            previous,
            resolver,
            cache,
            clusters: Vec::new(),
            warnings: Vec::new(),
            broker_upstreams: Vec::new(),
        })
    }

    /// Builds every upstream, and binds it to each relation that is routed to it.
    fn bind_all(&mut self, config: &Config) -> Result<Vec<Arc<BoundUpstream>>, Diagnostics> {
        let mut upstreams = Vec::new();
        let mut diagnostics = Vec::new();
        for upstream_config in &config.upstreams {
            let name = &upstream_config.name;
            if let Err(diagnostic) = self.add_broker_upstream(upstream_config) {
                diagnostics.push(diagnostic);
                continue;
            }
            if !is_routed_to(config, name) {
                let message = format!("no route leads to upstream `{name}`");
                self.warnings.push(
                    Diagnostic::new(&config.path, None, message).hint("add it to a route's `to`"),
                );
            }
            for relation in &config.relations {
                let mut routes = config.routes.iter();
                if !routes.any(|route| route.to.contains(name) && route.relation == *relation) {
                    continue;
                }
                let is_presented = config
                    .listeners
                    .iter()
                    .any(|listener| listener.present_as.as_ref() == Some(name));
                match self.bind(upstream_config, relation, upstreams.len(), is_presented) {
                    Ok(upstream) => upstreams.push(upstream),
                    Err(diagnostic) => diagnostics.push(diagnostic),
                }
            }
        }
        for listener in &config.listeners {
            if let Some(name) = &listener.present_as
                && let Some(relation) = &listener.relation
                && !config
                    .routes
                    .iter()
                    .any(|route| route.relation == *relation && route.to.contains(name))
            {
                let message = format!(
                    "this listener presents itself as `{name}`, but no route of {} leads there",
                    relation.name
                );
                diagnostics
                    .push(listener.position.diagnostic(message).hint("add it to a route's `to`"));
            }
        }
        if !diagnostics.is_empty() {
            diagnostics.dedup();
            return Err(Diagnostics(diagnostics));
        }
        Ok(upstreams)
    }

    /// Binds one upstream to one relation, reusing the previous backend and centroid if nothing
    /// that they depend on has changed.
    fn bind(
        &mut self,
        config: &config::Upstream,
        relation: &Arc<Relation>,
        position: usize,
        is_presented: bool,
    ) -> Result<Arc<BoundUpstream>, Diagnostic> {
        let mapping = Arc::new(UpstreamMapping::new(config, relation));
        let previous = self
            .previous
            .and_then(|router| {
                router.upstreams.iter().find(|upstream| upstream.serves(&config.name, relation))
            })
            .filter(|previous| previous.mapping == mapping && previous.config.kind == config.kind);

        let mut cluster = None;
        let mut file_stamp = None;
        let topics_backend = |upstream| Arc::new(TopicBackend::new(upstream, Arc::clone(&mapping)));
        let backend: Arc<dyn Backend> = match &config.kind {
            // A broker on a relation's route serves its topics as records.
            UpstreamKind::Broker(broker_config) => {
                topics_backend(self.local_broker(config, broker_config)?)
            }
            UpstreamKind::Remote(remote) if config.holds_topics() => {
                cluster = Some(self.cluster(&config.name, remote)?);
                topics_backend(self.remote_broker(config, remote)?)
            }
            UpstreamKind::Remote(remote) => {
                let cluster = cluster.insert(self.cluster(&config.name, remote)?);
                match previous {
                    Some(previous) if self.can_reuse_backend(previous, cluster) => {
                        Arc::clone(&previous.backend)
                    }
                    _ => backend::remote(
                        remote,
                        Arc::clone(cluster),
                        Arc::clone(&mapping),
                        &self.cache,
                    ),
                }
            }
            UpstreamKind::File(file) => {
                file_stamp = Some(FileStamp::of(&file.path));
                match previous {
                    Some(previous) if previous.file_stamp == file_stamp => {
                        Arc::clone(&previous.backend)
                    }
                    _ => {
                        Arc::new(FileBackend::load(file, Arc::clone(&mapping), &mut self.warnings)?)
                    }
                }
            }
        };

        let previous = previous.filter(|previous| previous.config.centroid == config.centroid);
        let centroid_cell = match (&config.centroid.source, &config.kind) {
            (CentroidSource::File(path), UpstreamKind::Remote(remote)) => {
                file_stamp = Some(FileStamp::of(path));
                match previous {
                    Some(previous) if previous.file_stamp == file_stamp => {
                        Arc::clone(&previous.centroid_cell)
                    }
                    _ => Arc::new(CentroidCell::load(path, &mapping, remote)?),
                }
            }
            (CentroidSource::Records, _) => Arc::new(CentroidCell::permanent(backend.centroid())),
            _ => previous.map(|previous| Arc::clone(&previous.centroid_cell)).unwrap_or_default(),
        };

        let mut relay = None;
        if is_presented {
            let presented =
                self.previous.and_then(|router| router.presented(&config.name, relation));
            relay = Relay::new(&backend, presented.map(|presented| presented.relay)).map(Arc::new);
        }
        let upstream = Arc::new(BoundUpstream {
            relay,
            search_check: super::search_check::for_upstream(config, &mapping, &backend),
            config: config.clone(),
            mapping,
            backend,
            cluster,
            file_stamp,
            metrics: UpstreamMetrics::new(&config.name),
            centroid_cell,
            position,
        });
        if let CentroidSource::File(path) = &config.centroid.source
            && !upstream.has_centroid()
        {
            self.warnings.push(
                Diagnostic::new(path, None, "the centroid is out of date, so it rules nothing out")
                    .hint("make a new one, or raise its `max_age`"),
            );
        }
        Ok(upstream)
    }

    /// Returns whether the cluster and the cache that a remote backend holds both carry over.
    fn can_reuse_backend(&self, previous: &BoundUpstream, cluster: &Arc<Cluster>) -> bool {
        previous.cluster.as_ref().is_some_and(|old_cluster| Arc::ptr_eq(old_cluster, cluster))
            && self.previous.is_some_and(|router| Arc::ptr_eq(&router.shared.cache, &self.cache))
    }

    /// Registers the upstream if it holds topics, whether or not it also serves a relation.
    fn add_broker_upstream(&mut self, config: &config::Upstream) -> Result<(), Diagnostic> {
        match &config.kind {
            UpstreamKind::Broker(broker_config) => {
                self.local_broker(config, broker_config)?;
            }
            UpstreamKind::Remote(remote) if config.holds_topics() => {
                self.remote_broker(config, remote)?;
            }
            UpstreamKind::Remote(_) | UpstreamKind::File(_) => {}
        }
        Ok(())
    }

    /// Returns the upstream for remote SMQP servers.
    fn remote_broker(
        &mut self,
        config: &config::Upstream,
        remote: &config::Remote,
    ) -> Result<Arc<BrokerUpstream>, Diagnostic> {
        self.broker_upstream(config, |builder| {
            builder.cluster(&config.name, remote).map(Location::Remote)
        })
    }

    /// Returns the upstream for a built-in broker, with an upstream for each of its links.
    fn local_broker(
        &mut self,
        config: &config::Upstream,
        broker_config: &config::Broker,
    ) -> Result<Arc<BrokerUpstream>, Diagnostic> {
        self.broker_upstream(config, |builder| {
            let mut peers = Vec::new();
            for link in &broker_config.links {
                let name = format!("{}.{}", config.name, link.name);
                let remote = config::Remote::new(Protocol::Smqp, link.cluster.clone());
                let location = Location::Remote(builder.cluster(&name, &remote)?);
                let peer_config = config::Upstream::new(&name, UpstreamKind::Remote(remote.into()));
                peers.push(BrokerUpstream::new(&peer_config, location));
            }
            let broker = builder
                .previous_broker(broker_config)
                .unwrap_or_else(|| Broker::new(&config.name, broker_config));
            Ok(Location::Local(broker, peers))
        })
    }

    /// Finds the running broker that has the same store, since that one carries over on a reload.
    fn previous_broker(&self, config: &config::Broker) -> Option<Arc<Broker>> {
        let has_same_store = |upstream: &&Arc<BrokerUpstream>| match &upstream.config.kind {
            UpstreamKind::Broker(previous_config) => previous_config.store == config.store,
            _ => false,
        };
        self.previous?.broker_upstreams.iter().find(has_same_store)?.broker().cloned()
    }

    /// Returns the broker upstream for `config`, and calls `locate` to build it on first use.
    fn broker_upstream(
        &mut self,
        config: &config::Upstream,
        locate: impl FnOnce(&mut Self) -> Result<Location, Diagnostic>,
    ) -> Result<Arc<BrokerUpstream>, Diagnostic> {
        if let Some(built) = self.broker_upstreams.last()
            && built.config.name == config.name
        {
            return Ok(Arc::clone(built));
        }
        let upstream = BrokerUpstream::new(config, locate(self)?);
        self.broker_upstreams.push(Arc::clone(&upstream));
        Ok(upstream)
    }

    /// Returns the cluster with this name, building it on first use. An upstream has one cluster,
    /// however many relations it serves.
    fn cluster(&mut self, name: &str, remote: &config::Remote) -> Result<Arc<Cluster>, Diagnostic> {
        let has_name = |cluster: &&Arc<Cluster>| cluster.name == name;
        if let Some(built) = self.clusters.iter().rfind(has_name) {
            return Ok(Arc::clone(built));
        }
        let previous =
            self.previous.and_then(|router| router.shared.clusters.iter().find(has_name));
        let cluster = Cluster::new(
            name,
            &remote.cluster,
            backend::connector(remote),
            &self.resolver,
            previous,
        )?;
        self.clusters.push(Arc::clone(&cluster));
        Ok(cluster)
    }
}
