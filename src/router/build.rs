//! Makes a directory from a configuration. Loads files, and contacts no server.
//!
//! Whatever a reload leaves unchanged is taken over from the earlier directory: connections,
//! health, learnt schemas and loaded files.

use std::hash::BuildHasher;
use std::sync::Arc;

use super::{Directory, Mesh, Route, Slot, Surroundings, Target};
use crate::backend::smqp::Topics;
use crate::backend::{self, Backend, Binding, FileBackend};
use crate::broker::Broker;
use crate::broker_client::{Hub, Reach};
use crate::config::{self, CentroidSource, Config, Problem, Problems, Repository, Stamp};
use crate::ir::{Origin, Protocol, Relation};
use crate::net::TlsClient;
use crate::telemetry::UpstreamMetrics;
use crate::upstream::{Cache, Cluster, Resolver};

struct Builder<'a> {
    earlier: Option<&'a Directory>,
    resolver: Arc<Resolver>,
    cache: Arc<Cache>,
    clusters: Vec<Arc<Cluster>>,
    notices: Vec<Problem>,
    hubs: Vec<Arc<Hub>>,
}

impl Directory {
    pub(crate) fn new(config: &Config, earlier: Option<&Self>) -> Result<Self, Problems> {
        TlsClient::forget_system_roots();
        let resolver = Arc::new(Resolver::new(&config.dns)?);
        let kept = earlier
            .map(|old| Arc::clone(&old.surroundings.cache))
            .filter(|cache| cache.size == config.cache_size);
        let cache = kept.unwrap_or_else(|| Arc::new(Cache::new(config.cache_size)));
        let mut builder = Builder {
            earlier,
            resolver,
            cache,
            clusters: Vec::new(),
            notices: Vec::new(),
            hubs: Vec::new(),
        };
        let (mut targets, mut problems) = (Vec::new(), Vec::new());
        for upstream in &config.upstreams {
            let routes = || config.routes.iter().filter(|route| route.to.contains(&upstream.name));
            if let Err(problem) = builder.add_hub(upstream) {
                problems.push(problem);
                continue;
            }
            let has_topic_route = config.topic_routes.iter().any(|route| route.to == upstream.name)
                || config
                    .listeners
                    .iter()
                    .any(|own| own.messaging.redirect.as_ref() == Some(&upstream.name));
            if routes().next().is_none() && !has_topic_route {
                let message = format!("no route leads to upstream `{}`", upstream.name);
                builder.notices.push(
                    Problem::new(&config.path, None, message).hint("add it to a route's `to`"),
                );
            }
            for relation in
                config.relations.iter().filter(|own| routes().any(|route| route.relation == **own))
            {
                match builder.target(upstream, relation, targets.len()) {
                    Ok(target) => targets.push(target),
                    Err(problem) => problems.push(problem),
                }
            }
        }
        problems.dedup();
        if !problems.is_empty() {
            return Err(Problems(problems));
        }
        let Builder { resolver, cache, clusters, notices, hubs, .. } = builder;
        let surroundings = Arc::new(Surroundings::new(resolver, cache, clusters));
        let identity = earlier.map(|old| old.identity.clone()).unwrap_or_default();
        let routes = config.routes.iter().enumerate().map(|(at, rule)| {
            let target =
                |name: &String| targets.iter().find(|target| target.serves(name, &rule.relation));
            Arc::new(Route {
                rule: rule.clone(),
                hop: identity.hash_one(at),
                targets: rule.to.iter().filter_map(target).cloned().collect(),
                surroundings: Arc::clone(&surroundings),
            })
        });
        let name = config.server.name.clone();
        let origin =
            Origin { location: format!("nomengate://{name}:0"), description: "the gateway".into() };
        let (routes, relations) = (routes.collect(), config.relations.clone());

        Ok(Self {
            mesh: Mesh::new(&targets, earlier.map(|old| &old.mesh)),
            name,
            relations,
            routes,
            targets,
            surroundings,
            identity,
            routes_by_address: config.routes.iter().any(|rule| !rule.audience.clients.is_empty()),
            notices,
            hubs,
            topic_routes: config.topic_routes.clone(),
            origin: Arc::new(origin),
        })
    }
}

impl Target {
    fn serves(&self, upstream: &str, relation: &Relation) -> bool {
        self.settings.name == upstream && *self.binding.relation == *relation
    }
}

impl Builder<'_> {
    fn target(
        &mut self,
        upstream: &config::Upstream,
        relation: &Arc<Relation>,
        position: usize,
    ) -> Result<Arc<Target>, Problem> {
        let binding = Arc::new(Binding::new(upstream, relation));
        let earlier = self
            .earlier
            .and_then(|old| old.targets.iter().find(|t| t.serves(&upstream.name, relation)));
        let earlier = earlier
            .filter(|old| old.binding == binding && old.settings.repository == upstream.repository);
        let (mut cluster, mut stamp) = (None, None);
        let topics = |hub| Arc::new(Topics::new(hub, Arc::clone(&binding)));
        let backend: Arc<dyn Backend> = match &upstream.repository {
            Repository::Broker(settings) => topics(self.local_hub(upstream, settings)?),
            Repository::Remote(remote) if upstream.holds_topics() => {
                cluster = Some(self.cluster(&upstream.name, remote)?);
                topics(self.remote_hub(upstream, remote)?)
            }
            Repository::Remote(remote) => {
                let same_cache = self
                    .earlier
                    .is_some_and(|old| Arc::ptr_eq(&old.surroundings.cache, &self.cache));
                let own = cluster.insert(self.cluster(&upstream.name, remote)?);
                match earlier.filter(|old| {
                    old.cluster.as_ref().is_some_and(|old| Arc::ptr_eq(old, own)) && same_cache
                }) {
                    Some(old) => Arc::clone(&old.backend),
                    None => {
                        backend::remote(remote, Arc::clone(own), Arc::clone(&binding), &self.cache)
                    }
                }
            }
            Repository::File(file) => {
                stamp = Some(Stamp::of(&file.path));
                match earlier.filter(|old| old.stamp == stamp) {
                    Some(old) => Arc::clone(&old.backend),
                    None => {
                        Arc::new(FileBackend::load(file, Arc::clone(&binding), &mut self.notices)?)
                    }
                }
            }
        };
        let slot = match (&upstream.centroid.source, &upstream.repository) {
            (CentroidSource::File(path), Repository::Remote(remote)) => {
                stamp = Some(Stamp::of(path));
                match earlier
                    .filter(|old| old.stamp == stamp && old.settings.centroid == upstream.centroid)
                {
                    Some(old) => Arc::clone(&old.slot),
                    None => Arc::new(Slot::load(path, &binding, remote)?),
                }
            }
            (CentroidSource::Records, _) => Arc::new(Slot::of(backend.centroid())),
            _ => earlier
                .filter(|old| old.settings.centroid == upstream.centroid)
                .map(|old| Arc::clone(&old.slot))
                .unwrap_or_default(),
        };
        let metrics = UpstreamMetrics::new(&upstream.name);
        let target = Arc::new(Target {
            settings: upstream.clone(),
            binding,
            backend,
            cluster,
            stamp,
            metrics,
            slot,
            position,
        });
        if let (CentroidSource::File(path), false) =
            (&upstream.centroid.source, target.has_centroid())
        {
            self.notices.push(
                Problem::new(path, None, "the centroid is out of date, so it rules nothing out")
                    .hint("make a new one, or raise its `max_age`"),
            );
        }
        Ok(target)
    }

    /// An upstream with topics has its hub, whether or not it serves a relation.
    fn add_hub(&mut self, upstream: &config::Upstream) -> Result<(), Problem> {
        match &upstream.repository {
            Repository::Broker(settings) => self.local_hub(upstream, settings).map(drop),
            Repository::Remote(remote) if upstream.holds_topics() => {
                self.remote_hub(upstream, remote).map(drop)
            }
            _ => Ok(()),
        }
    }

    fn remote_hub(
        &mut self,
        upstream: &config::Upstream,
        remote: &config::Remote,
    ) -> Result<Arc<Hub>, Problem> {
        self.hub(upstream, |builder| builder.cluster(&upstream.name, remote).map(Reach::Remote))
    }

    /// A broker carries over as long as its store is the same.
    fn local_hub(
        &mut self,
        upstream: &config::Upstream,
        settings: &config::Broker,
    ) -> Result<Arc<Hub>, Problem> {
        self.hub(upstream, |builder| {
            let has_its_store = |hub: &&Arc<Hub>| match &hub.settings.repository {
                Repository::Broker(own) => own.store == settings.store,
                _ => false,
            };
            let kept = builder
                .earlier
                .and_then(|old| old.hubs.iter().find(has_its_store)?.broker().cloned());
            let mut peers = Vec::new();
            for link in &settings.links {
                let name = format!("{}.{}", upstream.name, link.name);
                let remote = config::Remote::new(Protocol::Smqp, link.cluster.clone());
                let reach = Reach::Remote(builder.cluster(&name, &remote)?);
                peers.push(Hub::new(
                    &config::Upstream::new(&name, Repository::Remote(remote.into())),
                    reach,
                ));
            }
            Ok(Reach::Local(kept.unwrap_or_else(|| Broker::new(&upstream.name, settings)), peers))
        })
    }

    fn hub(
        &mut self,
        upstream: &config::Upstream,
        reach: impl FnOnce(&mut Self) -> Result<Reach, Problem>,
    ) -> Result<Arc<Hub>, Problem> {
        if let Some(built) = self.hubs.last().filter(|hub| hub.settings.name == upstream.name) {
            return Ok(Arc::clone(built));
        }
        let hub = Hub::new(upstream, reach(self)?);
        self.hubs.push(Arc::clone(&hub));
        Ok(hub)
    }

    /// One for each upstream, however many relations it serves.
    fn cluster(&mut self, name: &str, remote: &config::Remote) -> Result<Arc<Cluster>, Problem> {
        let named = |cluster: &&Arc<Cluster>| cluster.name == name;
        if let Some(built) = self.clusters.iter().rfind(named) {
            return Ok(Arc::clone(built));
        }
        let earlier = self.earlier.and_then(|old| old.surroundings.clusters.iter().find(named));
        let cluster =
            Cluster::new(name, &remote.cluster, backend::driver(remote), &self.resolver, earlier)?;
        self.clusters.push(Arc::clone(&cluster));
        Ok(cluster)
    }
}
