//! The configuration file as a whole: loads it, and reads its sections in the order in which
//! they depend on each other.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::broker::Store;
use super::cip::CentroidSource;
use super::declared::DeclaredUpstreams;
use super::diagnostic::{Diagnostic, Diagnostics};
use super::document::{Document, SourceFile};
use super::listener::{self, Listener};
use super::process::{self, Admin, Dns, Log, ProcessConfig};
use super::reader::Table;
use super::relation;
use super::route::{self, Route, TopicRoute};
use super::secret::Secret;
use super::sources::FileStamps;
use super::tls::ClientTls;
use super::upstream::{self, Upstream, UpstreamKind};
use crate::ir::{Protocol, Relation};

/// A configuration file that has passed validation.
#[derive(Clone, Debug)]
pub(crate) struct Config {
    pub path: PathBuf,
    pub server: ProcessConfig,
    pub log: Log,
    /// `None` means standard error.
    pub log_file: Option<PathBuf>,
    pub dns: Dns,
    /// The size in bytes of the cache that all upstreams share.
    pub cache_size: usize,
    pub admin: Option<Admin>,
    pub listeners: Vec<Listener>,
    pub relations: Vec<Arc<Relation>>,
    pub upstreams: Vec<Upstream>,
    pub routes: Vec<Route>,
    pub topic_routes: Vec<TopicRoute>,
    pub warnings: Vec<Diagnostic>,
}

impl Config {
    /// Reads and validates the file at `path`, with the files that it includes.
    pub(crate) fn load(path: &Path) -> Result<Self, Diagnostics> {
        FileStamps::load_config(path).0
    }

    /// Validates `text`. Diagnostics name `path`, and relative paths start from its folder.
    pub(crate) fn parse(text: &str, path: &Path) -> Result<Self, Diagnostics> {
        Self::from_files(&[SourceFile { path: path.to_owned(), text: text.to_owned() }])
    }

    /// Validates the main file, which comes first, together with those that it includes.
    pub(super) fn from_files(files: &[SourceFile]) -> Result<Self, Diagnostics> {
        Document::read(files, |root| Self::read(root, &files[0].path))
    }

    fn read(mut root: Table<'_>, path: &Path) -> Self {
        let server = process::read_server(root.section("server"));
        let (log, log_file) = process::read_log(root.section("log"));
        // The included files have been read already, so only a bad value is left to report.
        for item in root.list("include") {
            item.text();
        }
        let dns = process::read_dns(root.section("dns"));
        let cache_size = root.section("cache").size("size", 1 << 40, 64 << 20);
        let admin = root.get("admin").and_then(|item| process::read_admin(&item));
        let relations = relation::read_all(&mut root);

        let upstream_entries = root.section("upstream").entries();
        let declared = DeclaredUpstreams::new(&upstream_entries);
        let listeners = listener::read_all(&mut root, &relations, &declared);
        let has_smqp = listeners.iter().any(|listener| listener.protocol == Protocol::Smqp);
        if relations.is_empty() && !has_smqp {
            root.report(
                "no relation is defined",
                "add [relation.People] with attributes = [\"Name\"]",
            );
        }
        let (routes, topic_routes) = route::read_all(&mut root, &relations, &listeners, &declared);
        let upstreams = upstream::read_all(&upstream_entries, &relations, &routes, &server.name);

        Self {
            path: path.to_owned(),
            server,
            log,
            log_file,
            dns,
            cache_size,
            admin,
            listeners,
            relations,
            upstreams,
            routes,
            topic_routes,
            warnings: root.take_warnings(),
        }
    }

    /// Returns the files that the configuration names, and that are read along with it.
    pub(crate) fn files(&self) -> Vec<PathBuf> {
        let mut files = FileList::default();
        if let Some(hosts) = &self.dns.hosts {
            files.add(hosts);
        }
        for listener in &self.listeners {
            files.add_listener(listener);
        }
        for upstream in &self.upstreams {
            files.add_upstream(upstream);
        }
        files.0
    }
}

/// Collects the paths for [`Config::files`].
#[derive(Default)]
struct FileList(Vec<PathBuf>);

impl FileList {
    fn add(&mut self, path: &Path) {
        self.0.push(path.to_owned());
    }

    fn add_secret(&mut self, secret: &Secret) {
        if let Some(file) = &secret.file {
            self.add(file);
        }
    }

    fn add_client_tls(&mut self, tls: Option<&ClientTls>) {
        if let Some(tls) = tls {
            self.0.extend(tls.files().cloned());
        }
    }

    fn add_listener(&mut self, listener: &Listener) {
        if let Some(tls) = &listener.tls {
            self.0.extend(tls.files().cloned());
        }
        for (_, password) in &listener.cip.peers {
            self.add_secret(password);
        }
    }

    fn add_upstream(&mut self, upstream: &Upstream) {
        match &upstream.centroid.source {
            CentroidSource::File(path) => self.add(path),
            CentroidSource::Poll { password: Some(password), .. } => self.add_secret(password),
            CentroidSource::Poll { password: None, .. }
            | CentroidSource::None
            | CentroidSource::Records => {}
        }
        match &upstream.kind {
            UpstreamKind::File(file) => {
                self.add(&file.path);
                if let Some(field_list) = file.field_list() {
                    self.add(&field_list);
                }
            }
            UpstreamKind::Remote(remote) => {
                self.add_client_tls(remote.cluster.tls.as_ref());
                if let Some(credentials) = &remote.credentials {
                    self.add_secret(&credentials.password);
                }
                if let Some(credentials) = &remote.ldap.bind {
                    self.add_secret(&credentials.password);
                }
            }
            UpstreamKind::Broker(broker) => {
                if let Store::JetStream(jetstream) = &broker.store
                    && let Some(user) = &jetstream.user
                {
                    self.add_secret(&user.password);
                }
                for link in &broker.links {
                    self.add_client_tls(link.cluster.tls.as_ref());
                    self.add_secret(&link.credentials.password);
                }
            }
        }
    }
}
