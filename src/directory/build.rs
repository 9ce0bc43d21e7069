//! Makes a directory from a configuration. Loads files, and contacts no server.
//!
//! Whatever a reload leaves unchanged is taken over from the earlier directory: connections,
//! health, learnt schemas and loaded files.

use std::sync::Arc;

use super::{Directory, Route, Surroundings, Target};
use crate::backend::{self, Backend, Binding, FileBackend};
use crate::config::{self, Config, Problem, Problems, Repository, Stamp};
use crate::ir::{Origin, Relation};
use crate::telemetry::UpstreamMetrics;
use crate::upstream::{Cache, Cluster, Resolver};

struct Builder<'a> {
    earlier: Option<&'a Directory>,
    resolver: Arc<Resolver>,
    cache: Arc<Cache>,
    clusters: Vec<Arc<Cluster>>,
    notices: Vec<Problem>,
}

impl Directory {
    pub(crate) fn new(config: &Config, earlier: Option<&Self>) -> Result<Self, Problems> {
        let resolver = Arc::new(Resolver::new(&config.dns)?);
        let kept = earlier
            .map(|old| Arc::clone(&old.surroundings.cache))
            .filter(|cache| cache.size == config.cache_size);
        let cache = kept.unwrap_or_else(|| Arc::new(Cache::new(config.cache_size)));
        let mut builder =
            Builder { earlier, resolver, cache, clusters: Vec::new(), notices: Vec::new() };
        let (mut targets, mut problems) = (Vec::new(), Vec::new());
        for upstream in &config.upstreams {
            let routes = || config.routes.iter().filter(|route| route.to.contains(&upstream.name));
            if routes().next().is_none() {
                let message = format!("no route leads to upstream `{}`", upstream.name);
                builder.notices.push(
                    Problem::new(&config.path, None, message).hint("add it to a route's `to`"),
                );
            }
            for relation in
                config.relations.iter().filter(|own| routes().any(|route| route.relation == **own))
            {
                match builder.target(upstream, relation) {
                    Ok(target) => targets.push(target),
                    Err(problem) => problems.push(problem),
                }
            }
        }
        problems.dedup();
        if !problems.is_empty() {
            return Err(Problems(problems));
        }
        let Builder { resolver, cache, clusters, notices, .. } = builder;
        let surroundings = Arc::new(Surroundings::new(resolver, cache, clusters));
        let routes = config.routes.iter().map(|rule| {
            let target =
                |name: &String| targets.iter().find(|target| target.serves(name, &rule.relation));
            Arc::new(Route {
                rule: rule.clone(),
                targets: rule.to.iter().filter_map(target).cloned().collect(),
                surroundings: Arc::clone(&surroundings),
            })
        });
        let name = config.server.name.clone();
        let origin =
            Origin { location: format!("nomengate://{name}:0"), description: "the gateway".into() };
        let (routes, relations) = (routes.collect(), config.relations.clone());

        let identity = earlier.map(|old| old.identity.clone()).unwrap_or_default();
        Ok(Self {
            name,
            relations,
            routes,
            targets,
            surroundings,
            identity,
            notices,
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
    ) -> Result<Arc<Target>, Problem> {
        let binding = Arc::new(Binding::new(upstream, relation));
        let earlier = self
            .earlier
            .and_then(|old| old.targets.iter().find(|t| t.serves(&upstream.name, relation)));
        let earlier = earlier
            .filter(|old| old.binding == binding && old.settings.repository == upstream.repository);
        let (mut cluster, mut stamp) = (None, None);
        let backend: Arc<dyn Backend> = match &upstream.repository {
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
        let metrics = UpstreamMetrics::new(&upstream.name);
        Ok(Arc::new(Target {
            settings: upstream.clone(),
            binding,
            backend,
            cluster,
            stamp,
            metrics,
        }))
    }

    /// One for each upstream, however many relations it serves.
    fn cluster(&mut self, name: &str, remote: &config::Remote) -> Result<Arc<Cluster>, Problem> {
        let named = |cluster: &&Arc<Cluster>| cluster.name == name;
        if let Some(built) = self.clusters.iter().rfind(named) {
            return Ok(Arc::clone(built));
        }
        let earlier = self.earlier.and_then(|old| old.surroundings.clusters.iter().find(named));
        let cluster = Cluster::new(
            name,
            &remote.cluster,
            backend::driver(remote.protocol),
            &self.resolver,
            earlier,
        )?;
        self.clusters.push(Arc::clone(&cluster));
        Ok(cluster)
    }
}
