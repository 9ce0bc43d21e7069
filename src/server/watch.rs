//! Notices changes to the configuration and the files it names.
//!
//! The files are polled through their paths. Unlike inotify, that sees every way of replacing a
//! file, such as Kubernetes swapping a link further up, and it works on network file systems.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::config::{Config, Problems, Stamp};

pub(crate) const POLL: Duration = Duration::from_millis(250);

/// Each file as it was just before it was last read.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Watched(BTreeMap<PathBuf, Stamp>);

impl Watched {
    /// Reads a configuration, and notes the state of every file that it depends on.
    pub(crate) fn read(path: &Path) -> (Result<Config, Problems>, Self) {
        let stamped = |path: PathBuf| (Stamp::of(&path), path);
        let own = stamped(path.to_owned());
        let config = Config::load(path);
        let named = config.iter().flat_map(Config::files).map(stamped);
        let watched =
            Self([own].into_iter().chain(named).map(|(stamp, path)| (path, stamp)).collect());
        (config, watched)
    }

    /// The same files as they are now.
    pub(crate) fn again(&self) -> Self {
        Self(self.0.keys().map(|path| (path.clone(), Stamp::of(path))).collect())
    }
}
