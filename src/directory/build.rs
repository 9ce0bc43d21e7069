//! Makes a directory from a configuration. Loads data files, and contacts no server.

use std::sync::Arc;

use super::{Directory, Route, Target};
use crate::backend::{self, Backend, Binding, FileBackend};
use crate::config::{Config, Problem, Problems, Repository};
use crate::ir::Origin;

impl Directory {
    pub(crate) fn new(config: &Config) -> Result<Self, Problems> {
        let (mut targets, mut problems, mut notices) = (Vec::new(), Vec::new(), Vec::new());
        for upstream in &config.upstreams {
            let served = config.relations.iter().filter(|relation| {
                config
                    .routes
                    .iter()
                    .any(|r| r.relation == **relation && r.to.contains(&upstream.name))
            });
            let served: Vec<_> = served.collect();
            if served.is_empty() {
                let message = format!("no route leads to upstream `{}`", upstream.name);
                notices.push(
                    Problem::new(&config.path, None, message).hint("add it to a route's `to`"),
                );
            }
            let mut cluster = None;
            for relation in served {
                let binding = Arc::new(Binding::new(upstream, relation));
                let backend: Arc<dyn Backend> = match &upstream.repository {
                    Repository::Remote(remote) => {
                        let cluster =
                            cluster.get_or_insert_with(|| Arc::new(backend::cluster(remote)));
                        backend::remote(remote, Arc::clone(cluster), Arc::clone(&binding))
                    }
                    Repository::File(file) => match FileBackend::load(file, Arc::clone(&binding)) {
                        Ok(loaded) => {
                            notices.extend(loaded.notices.iter().cloned());
                            Arc::new(loaded)
                        }
                        Err(problem) => {
                            problems.push(problem);
                            continue;
                        }
                    },
                };
                let (timeout, upstream) = (upstream.timeout, upstream.name.clone());
                targets.push(Arc::new(Target { upstream, timeout, binding, backend }));
            }
        }
        if !problems.is_empty() {
            return Err(Problems(problems));
        }
        let routes = config.routes.iter().map(|rule| {
            let target = |name: &String| {
                targets.iter().find(|t| t.upstream == *name && t.binding.relation == rule.relation)
            };
            Route {
                rule: rule.clone(),
                targets: rule.to.iter().filter_map(target).cloned().collect(),
            }
        });
        let name = config.server.name.clone();
        let origin =
            Origin { location: format!("nomengate://{name}:0"), description: "the gateway".into() };
        let (routes, relations) = (routes.collect(), config.relations.clone());
        Ok(Self { name, relations, routes, targets, notices, origin: Arc::new(origin) })
    }
}
