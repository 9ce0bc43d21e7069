//! Runs a query from the status page.

use std::net::IpAddr;

use serde::Deserialize;
use serde_json::{Value, json};

use crate::ir::Comparison;
use crate::router::{Client, Directory};
use crate::wire::snqp::ReplyWriter;
use crate::wire::snqp::sql::single_query;

const MOST_SHOWN: usize = 200;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Trial {
    sql: String,
    /// Routes are chosen as if the query had come to this listener.
    #[serde(default)]
    listener: String,
    #[serde(default)]
    by_words: bool,
}

pub(crate) async fn run(
    directory: &Directory,
    request: &[u8],
    address: IpAddr,
) -> Result<Value, String> {
    let trial: Trial = serde_json::from_slice(request).map_err(|error| error.to_string())?;
    let comparison = if trial.by_words { Comparison::Words } else { Comparison::Whole };
    let query = single_query(&trial.sql, &directory.relations, comparison)?;
    let (relation, projection) = (query.relation.clone(), query.projection.clone());
    let plan = directory.plan(query, Client { listener: &trial.listener, address });
    let merged = plan.merge(usize::MAX, None).await.map_err(|error| error.to_string())?;
    let rows = merged
        .records
        .iter()
        .take(MOST_SHOWN)
        .map(|record| projection.iter().map(|own| record.get(*own)).collect::<Value>());
    let faults = merged
        .faults
        .iter()
        .map(|fault| format!("{} {fault}", ReplyWriter::fault_code(fault.kind)));
    Ok(json!({
        "attributes": projection.iter().map(|own| relation.name_of(*own)).collect::<Value>(),
        "matches": merged.records.len(),
        "rows": rows.collect::<Value>(),
        "faults": faults.collect::<Value>(),
    }))
}
