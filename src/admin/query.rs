//! Runs the SQL query of a `POST /query`, which the status page sends.
//!
//! The query takes the same routes as a client's, but it is never logged in.

use std::net::IpAddr;

use serde::Deserialize;
use serde_json::{Value, json};

use crate::ir::Comparison;
use crate::net::http::BodyError;
use crate::router::{ClientInfo, Router, TooManyRecordsError};
use crate::sync::drop_in_background;
use crate::wire::snqp::ReplyWriter;
use crate::wire::snqp::sql::{SingleQueryError, single_query};

/// The maximum number of records in a response. `matches` still counts them all.
const MAX_ROWS: usize = 200;

/// The JSON body of the request. Serde quotes this type's name to a client whose body is not an
/// object, so renaming it changes that error message.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Trial {
    sql: String,
    /// Routes are chosen as if the query had come to this listener.
    #[serde(default)]
    listener: String,
    /// Whether values are compared word by word, rather than whole.
    #[serde(default)]
    by_words: bool,
}

/// Why a query has no result. The client gets the text with status 400.
#[derive(Debug, thiserror::Error)]
pub(super) enum QueryError {
    /// The body was too large, too slow or cut off.
    #[error(transparent)]
    Body(#[from] BodyError),
    /// The body is not the expected JSON object.
    #[error(transparent)]
    Json(#[from] serde_json::Error),
    /// The SQL is not exactly one valid query.
    #[error(transparent)]
    Sql(#[from] SingleQueryError),
    /// The result is over the limit on records.
    #[error(transparent)]
    TooManyRecords(#[from] TooManyRecordsError),
}

/// Runs the query in `body` for a client at `address`, and returns the response document.
pub(super) async fn run(
    router: &Router,
    body: &[u8],
    address: IpAddr,
) -> Result<Value, QueryError> {
    let request: Trial = serde_json::from_slice(body)?;
    let comparison = if request.by_words { Comparison::Words } else { Comparison::Whole };
    let query = single_query(&request.sql, &router.relations, comparison)?;
    let relation = query.relation.clone();
    let projection = query.projection.clone();
    let mut plan = router.plan(query, ClientInfo { listener: &request.listener, address });
    let result = plan.execute(usize::MAX, None).await?;

    let attributes: Value =
        projection.iter().map(|attribute| relation.name_of(*attribute)).collect();
    let rows: Value = result
        .records
        .iter()
        .take(MAX_ROWS)
        .map(|record| projection.iter().map(|attribute| record.get(*attribute)).collect::<Value>())
        .collect();
    let faults: Value = result
        .faults
        .iter()
        .map(|fault| format!("{} {fault}", ReplyWriter::fault_code(fault.kind)))
        .collect();
    let matches = result.records.len();
    drop_in_background(result.records);
    Ok(json!({ "attributes": attributes, "matches": matches, "rows": rows, "faults": faults }))
}
