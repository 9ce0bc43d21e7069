//! Notices changes to the configuration and the files it names.
//!
//! The files are polled through their paths. Unlike inotify, that sees every way of replacing a
//! file, such as Kubernetes swapping a link further up, and it works on network file systems.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::config::{Config, Diagnostics, FileStamp};

pub(super) const POLL_INTERVAL: Duration = Duration::from_millis(250);

/// The fingerprints of the configuration file and the files that it names, each taken just before
/// the file was last read.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct FileStamps(BTreeMap<PathBuf, FileStamp>);

impl FileStamps {
    /// Loads a configuration, and records the fingerprint of every file that it depends on.
    pub(crate) fn load_config(path: &Path) -> (Result<Config, Diagnostics>, Self) {
        let mut stamps = BTreeMap::new();
        // The file is stamped before it is read, so that a write during the read shows up as a
        // change.
        stamps.insert(path.to_owned(), FileStamp::of(path));
        let config = Config::load(path);
        if let Ok(config) = &config {
            for file in config.files() {
                let stamp = FileStamp::of(&file);
                stamps.insert(file, stamp);
            }
        }
        (config, Self(stamps))
    }

    /// Returns the fingerprints that the same files have now.
    pub(super) fn restat(&self) -> Self {
        Self(self.0.keys().map(|path| (path.clone(), FileStamp::of(path))).collect())
    }
}
