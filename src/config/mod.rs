//! Typed, validated settings.
//!
//! A [`Config`] exists only if the file has no problem at all, and a file with problems reports
//! every one of them, each with its line.

mod address;
mod broker;
mod cluster;
mod data_file;
mod indexing;
mod ldap;
mod listener;
mod mapping;
mod messaging;
mod problem;
mod process;
mod reader;
mod relation;
mod remote;
mod route;
mod secret;
mod stamp;
mod tls;
mod upstream;

use std::path::{Path, PathBuf};
use std::sync::Arc;

pub(crate) use address::Address;
pub(crate) use broker::{AccessList, Account, Broker, BrokerLink, Credentials, JetStream, Store};
pub(crate) use cluster::{Balance, Cluster, Ejection, HealthChecks, Pooling, Replica};
pub(crate) use data_file::{DataFile, FileFormat};
pub(crate) use indexing::{CentroidRules, CentroidSource, Indexing};
pub(crate) use ldap::Ldap;
pub(crate) use listener::{Access, Listener, Rate};
pub(crate) use mapping::{Mapping, WordRange};
pub(crate) use messaging::{Messaging, TopicRoute};
pub(crate) use problem::{Problem, Problems, closest};
pub(crate) use process::{Admin, Dns, Log, Server};
use reader::Document;
pub(crate) use relation::is_identifier;
pub(crate) use remote::{Caching, NameMatching, Remote};
pub(crate) use route::{Audience, Route};
pub(crate) use secret::Secret;
pub(crate) use stamp::Stamp;
pub(crate) use tls::{ClientTls, KeyPair, ServerTls};
pub(crate) use upstream::{Repository, Upstream};

use crate::ir::{Protocol, Relation};

#[derive(Clone, Debug)]
pub(crate) struct Config {
    pub path: PathBuf,
    pub server: Server,
    pub log: Log,
    pub dns: Dns,
    pub cache_size: usize,
    pub admin: Option<Admin>,
    pub listeners: Vec<Listener>,
    pub relations: Vec<Arc<Relation>>,
    pub upstreams: Vec<Upstream>,
    pub routes: Vec<Route>,
    pub topic_routes: Vec<TopicRoute>,
}

impl Config {
    pub(crate) fn load(path: &Path) -> Result<Self, Problems> {
        let unreadable = |error: String| {
            Problem::new(path, None, format!("cannot read the file: {error}"))
                .hint("name a TOML file with --config; config/gateway.toml is an example")
        };
        let bytes = std::fs::read(path).map_err(|error| unreadable(error.to_string()))?;
        let (text, encoding, malformed) = encoding_rs::UTF_8.decode(&bytes);
        if malformed {
            let line = text.lines().position(|line| line.contains(char::REPLACEMENT_CHARACTER));
            let message = format!("this line is not valid {}", encoding.name());
            let problem = Problem::new(path, line.map(|line| line + 1), message);
            return Err(problem.hint("save the file as UTF-8").into());
        }
        Self::parse(&text, path)
    }

    /// The files that the configuration names, and that are read along with it.
    pub(crate) fn files(&self) -> Vec<PathBuf> {
        let mut files: Vec<&PathBuf> = self.dns.hosts.iter().collect();
        files.extend(
            self.listeners.iter().flat_map(|listener| &listener.tls).flat_map(ServerTls::files),
        );
        files.extend(
            self.listeners
                .iter()
                .flat_map(|own| &own.indexing.peers)
                .flat_map(|(_, password)| &password.file),
        );
        for upstream in &self.upstreams {
            match &upstream.centroid.source {
                CentroidSource::File(path) => files.push(path),
                CentroidSource::Poll { password, .. } => {
                    files.extend(password.iter().flat_map(|own| &own.file))
                }
                CentroidSource::None | CentroidSource::Records => {}
            }
            match &upstream.repository {
                Repository::File(file) => files.push(&file.path),
                Repository::Remote(remote) => {
                    files.extend(remote.cluster.tls.iter().flat_map(ClientTls::files));
                    files.extend(
                        remote
                            .credentials
                            .iter()
                            .chain(&remote.ldap.bind)
                            .flat_map(|own| &own.password.file),
                    );
                }
                Repository::Broker(broker) => {
                    if let Store::JetStream(own) = &broker.store {
                        files.extend(own.user.iter().flat_map(|user| &user.password.file));
                    }
                    for link in &broker.links {
                        files.extend(
                            link.cluster
                                .tls
                                .iter()
                                .flat_map(ClientTls::files)
                                .chain(&link.credentials.password.file),
                        );
                    }
                }
            }
        }
        files.into_iter().cloned().collect()
    }

    /// `path` is named in problems, and relative paths start from its folder.
    pub(crate) fn parse(text: &str, path: &Path) -> Result<Self, Problems> {
        Document::read(text, path, |mut root| {
            let server = process::read_server(root.section("server"));
            let log = process::read_log(root.section("log"));
            let dns = process::read_dns(root.section("dns"));
            let cache_size = root
                .section("cache")
                .get("size")
                .and_then(|item| item.size(1 << 40))
                .unwrap_or(64 << 20);
            let admin = root.get("admin").and_then(|item| process::read_admin(&item));
            let relations = relation::read_all(&mut root);
            let declared = root.section("upstream").entries();
            let names = upstream::Names::of(&declared);
            let listeners = listener::read_all(&mut root, &relations, &names.farms);
            if relations.is_empty() && listeners.iter().all(|own| own.protocol != Protocol::Smqp) {
                root.report(
                    "no relation is defined",
                    "add [relation.People] with attributes = [\"Name\"]",
                );
            }
            let (routes, topic_routes) = route::read_all(&mut root, &relations, &listeners, &names);
            let upstreams = declared.iter().filter_map(|(name, item)| {
                let served = routes.iter().filter(|route| route.to.iter().any(|to| to == name));
                let served: Vec<_> = served.map(|route| Arc::clone(&route.relation)).collect();
                let upstream = upstream::read(
                    name,
                    item,
                    if served.is_empty() { &relations } else { &served },
                    &server.name,
                )?;
                if !served.is_empty() && upstream.lacks_account() {
                    item.report(
                        "a search of this upstream's topics needs an account",
                        "set `account`",
                    );
                }
                Some(upstream)
            });
            let mut upstreams: Vec<Upstream> = upstreams.collect();
            upstream::mark_shared_servers(&mut upstreams);
            Self {
                path: path.to_owned(),
                server,
                log,
                dns,
                cache_size,
                admin,
                listeners,
                relations,
                upstreams,
                routes,
                topic_routes,
            }
        })
    }
}
