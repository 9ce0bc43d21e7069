//! Asks a directory what `nomengate init` needs to know before there is a configuration.

use std::sync::Arc;

use tokio::time::Instant;

use super::discovery::Found;
use super::search::{LdapSearch, status_text};
use crate::config;
use crate::upstream::{Cluster, UpstreamErrorKind};

/// This is what the root DSE says.
pub(crate) struct RootDse {
    pub is_active_directory: bool,
    /// These are the DNs under which people may be found.
    pub bases: Vec<String>,
}

/// Why a directory did not answer.
#[derive(Debug, thiserror::Error)]
pub(crate) enum SurveyError {
    #[error("{0}")]
    Connection(UpstreamErrorKind),
    #[error("{}", status_text(*code, text))]
    Refused { code: u32, text: String },
}

async fn ask(
    cluster: &Arc<Cluster>,
    search: &LdapSearch,
    deadline: Instant,
) -> Result<Found, SurveyError> {
    let reply = cluster.call(&search.request(), deadline).await;
    let reply = reply.map_err(|error| SurveyError::Connection(error.kind))?;
    Found::read(&reply).map_err(|(code, text)| SurveyError::Refused { code, text })
}

pub(crate) async fn read_root(
    cluster: &Arc<Cluster>,
    config: &config::Ldap,
    deadline: Instant,
) -> Result<RootDse, SurveyError> {
    let wanted = ["defaultNamingContext", "namingContexts", "supportedCapabilities"];
    let root = ask(cluster, &LdapSearch::of_entry(config, "", &wanted), deadline).await?;
    let mut bases = root.values("defaultNamingContext");
    if bases.is_empty() {
        bases = root.values("namingContexts");
    }
    Ok(RootDse { is_active_directory: root.is_active_directory(), bases })
}

/// Reports whether any entry under the configured base passes the configured filter.
pub(crate) async fn has_entries(
    cluster: &Arc<Cluster>,
    config: &config::Ldap,
    deadline: Instant,
) -> Result<bool, SurveyError> {
    Ok(ask(cluster, &LdapSearch::of_any_entry(config, ""), deadline).await?.entry_count > 0)
}
