//! A configuration with everything that it names read from disk.

use std::sync::Arc;

use crate::config::{Config, Problems};
use crate::net::{Expiry, TlsServer};
use crate::router::Directory;

pub(crate) struct Loaded {
    pub config: Config,
    pub directory: Arc<Directory>,
    /// For each listener.
    pub(super) tls: Vec<Option<TlsServer>>,
}

impl Loaded {
    /// Blocks while files are read. Takes over from `earlier` what has not changed.
    pub(crate) fn new(config: Config, earlier: Option<&Directory>) -> Result<Self, Problems> {
        let mut problems = Vec::new();
        let mut load =
            |settings| TlsServer::load(settings).map_err(|problem| problems.push(problem)).ok();
        let tls = config
            .listeners
            .iter()
            .map(|listener| listener.tls.as_ref().and_then(&mut load))
            .collect();
        problems.dedup();
        match Directory::new(&config, earlier) {
            Ok(directory) if problems.is_empty() => {
                Ok(Self { config, directory: Arc::new(directory), tls })
            }
            Ok(_) => Err(Problems(problems)),
            Err(Problems(more)) => Err(Problems([problems, more].concat())),
        }
    }

    pub(crate) fn certificates(&self) -> Vec<Expiry> {
        let own = self.tls.iter().flatten().flat_map(|tls| &tls.expiries);
        let mut all: Vec<Expiry> = own
            .chain(self.directory.surroundings.clusters.iter().flat_map(|c| c.expiries()))
            .cloned()
            .collect();
        all.sort_by(|a, b| a.file.cmp(&b.file));
        all.dedup_by(|a, b| a.file == b.file);
        all
    }
}
