//! Chooses one of a server's templates, for an operator who has not named one.

use std::sync::Arc;

use tokio::time::Instant;

use super::template_names;
use crate::upstream::{Cluster, Request, UpstreamError};
use crate::wire::Charset;
use crate::wire::whois::{Reply, escape};

/// These are the usual names of a template for people, in order of preference.
const PEOPLE_TEMPLATES: [&str; 3] = ["people", "user", "person"];
/// The records of no more templates than this are counted.
const MAX_TEMPLATES: usize = 64;

/// Returns a template for people that has records, or else the one with the most records. If no
/// records can be counted, it goes by the names alone.
pub(crate) async fn choose(
    cluster: &Arc<Cluster>,
    deadline: Instant,
) -> Result<Option<String>, UpstreamError> {
    let bytes = cluster.call(&Request::new("list\r\n"), deadline).await?;
    let mut names = template_names(&Reply::parse(&bytes, Charset::Auto).blocks);
    let preference =
        |name: &str| PEOPLE_TEMPLATES.iter().position(|known| known.eq_ignore_ascii_case(name));
    names.sort_by_key(|name| preference(name).unwrap_or(usize::MAX));
    let mut chosen = names.first();
    if names.len() > 1 {
        let mut most_records = 0;
        for name in names.iter().take(MAX_TEMPLATES) {
            let records = count_records(name, cluster, deadline).await.unwrap_or(0);
            if records > most_records {
                most_records = records;
                chosen = Some(name);
                if preference(name).is_some() {
                    break;
                }
            }
        }
    }
    Ok(chosen.cloned())
}

/// Returns `None` if the server does not answer with a summary.
async fn count_records(template: &str, cluster: &Arc<Cluster>, deadline: Instant) -> Option<u64> {
    let request = Request::new(format!("template={}:format=summary\r\n", escape(template)));
    let reply = Reply::parse(&cluster.call(&request, deadline).await.ok()?, Charset::Auto);
    let summary = reply.blocks.iter().find(|block| block.has_format("SUMMARY"))?;
    summary.row.get("Matches").trim().parse().ok()
}
