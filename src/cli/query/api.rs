//! Asks a gateway's JSON API.

use std::sync::Arc;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use tokio::time::Instant;

use super::client::{self, is_sql};
use super::{Arguments, ServerAnswer};
use crate::cli::{CliResult, server_args};
use crate::config::Remote;
use crate::ir::{Fault, FaultKind, Protocol, UpstreamId};
use crate::upstream::Request;
use crate::wire::answer::fault_from_json;
use crate::wire::ccso::QueryArguments;

/// Returns whether the URL's path may be that of the API. A CNRP service can have such a path too.
pub(super) fn may_be_api(remote: &Remote) -> bool {
    let mut segments =
        remote.cluster.servers.iter().flat_map(|server| server.address.path.split(['/', '?']));
    remote.protocol == Protocol::Cnrp && segments.any(|segment| segment == "api")
}

/// Turns SQL, or words and `attribute=value` pairs, into parameters.
fn parameters(text: &str) -> CliResult<Vec<(String, String)>> {
    if is_sql(text) {
        return Ok(vec![("sql".to_owned(), text.to_owned())]);
    }
    let line = client::ccso_query_line(text);
    let arguments = client::ccso_arguments(&line)?;
    let QueryArguments { terms, .. } = QueryArguments::split(&arguments, |_| true);
    let mut parameters: Vec<(String, String)> = Vec::new();
    let mut words = Vec::new();
    for term in terms {
        let Some(field) = &term.field else {
            words.push(&*term.value);
            continue;
        };
        // All terms must match, and the API takes a repeated parameter for an alternative.
        match parameters.iter_mut().find(|(name, _)| name.eq_ignore_ascii_case(field)) {
            Some((_, value)) => *value = format!("{value} {}", term.value),
            None => parameters.push((field.to_string(), term.value.to_string())),
        }
    }
    let fields = client::requested_columns(Protocol::Ccso, text).join(",");
    for (name, value) in [("q", words.join(" ")), ("fields", fields)] {
        if !value.is_empty() {
            parameters.push((name.to_owned(), value));
        }
    }
    Ok(parameters)
}

/// Returns `None` if the server answers, but not as the API does.
pub(super) async fn find_records(
    arguments: &Arguments,
    remote: &Remote,
    text: &str,
    server_id: &Arc<UpstreamId>,
) -> CliResult<Option<ServerAnswer>> {
    let mut remote = remote.clone();
    for server in &mut remote.cluster.servers {
        let path = &mut server.address.path;
        if is_sql(text)
            && let Some(end) = path.rfind("/api/")
        {
            path.truncate(end + "/api".len());
        }
        for (name, value) in parameters(text)? {
            let [name, value] =
                [&name, &value].map(|part| utf8_percent_encode(part, NON_ALPHANUMERIC));
            *path += &format!("{}{name}={value}", if path.contains('?') { '&' } else { '?' });
        }
    }
    let deadline = Instant::now() + arguments.server.timeout;
    let body = match server_args::cluster(&remote)?.call(&Request::http_get(), deadline).await {
        Ok(body) => body,
        Err(error) => return Ok(Some(error.to_fault(server_id).into())),
    };
    let document: Value = serde_json::from_slice(&body).unwrap_or_default();
    let (Some(records), Some(faults)) =
        (document["records"].as_array(), document["faults"].as_array())
    else {
        let detail = document["detail"].as_str();
        return Ok(detail.map(|detail| Fault::new(FaultKind::Error, detail, server_id).into()));
    };
    let to_record = |record: &Value| {
        let fields = record.as_object().into_iter().flatten();
        fields
            .map(|(name, value)| (name.clone(), value.as_str().unwrap_or("").to_owned()))
            .collect()
    };
    Ok(Some(ServerAnswer {
        columns: client::requested_columns(
            if is_sql(text) { Protocol::Snqp } else { Protocol::Ccso },
            text,
        ),
        records: records.iter().map(to_record).collect(),
        faults: faults.iter().map(fault_from_json).collect(),
        warnings: Vec::new(),
    }))
}
