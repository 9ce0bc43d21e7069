//! Reads a ROADS template's outline, which names some fields differently from its records.
//!
//! `URI-v*` is a field `URI` that may be repeated. `Author-(USER*)` is a cluster: every field of
//! the template USER, with `Author-` before its name.

use crate::backend::remote::FetchCtx;
use crate::backend::whois::{ask, field_names, template_names};
use crate::config::Remote;
use crate::ir::Fault;

/// No more clusters than this are asked for.
const MAX_CLUSTERS: usize = 16;

/// Returns the name that records give to a field of an outline.
pub(crate) fn record_name(outline_name: &str) -> &str {
    let suffix = ["-v*", "-V*"].iter().find_map(|suffix| outline_name.strip_suffix(suffix));
    suffix.unwrap_or(outline_name)
}

/// Returns a cluster's prefix and its template, or `None` for any other field.
fn parse_cluster(name: &str) -> Option<(&str, &str)> {
    name.strip_suffix("*)")?.split_once('(')
}

/// Returns the names in a template's outline, and then the fields of its clusters, each marked
/// with `-v*`. It returns none if there is no such template.
pub(crate) async fn discover(
    template: &str,
    config: &Remote,
    ctx: &FetchCtx<'_>,
) -> Result<Vec<String>, Fault> {
    // The server closes the connection if it is asked to show a template that it does not list.
    let templates = template_names(&ask("list", config, ctx).await?);
    let show = async |name: &str| -> Result<Vec<String>, Fault> {
        if !templates.iter().any(|listed| listed.eq_ignore_ascii_case(name)) {
            return Ok(Vec::new());
        }
        Ok(field_names(&ask(&format!("show {name}"), config, ctx).await?))
    };
    let outline = show(template).await?;
    let clusters: Vec<_> = outline.iter().filter_map(|name| parse_cluster(name)).collect();
    let mut names = outline.clone();
    for (prefix, cluster) in clusters.into_iter().take(MAX_CLUSTERS) {
        for member in show(cluster).await? {
            if !member.eq_ignore_ascii_case(super::TEMPLATE_TYPE)
                && parse_cluster(&member).is_none()
            {
                names.push(format!("{prefix}{}-v*", record_name(&member)));
            }
        }
    }
    Ok(names)
}
