//! Parses `health.query`, which is the condition of an SQL query.

use std::sync::Arc;

use super::reader::Item;
use crate::ir::{Comparison, Query, Relation};
use crate::wire::snqp::sql::{SingleQueryError, single_query};

pub(crate) fn parse_health_query(
    condition: &str,
    relation: &Arc<Relation>,
) -> Result<Query, SingleQueryError> {
    let sql = format!("select * from {} where {condition}", relation.name);
    let query = single_query(&sql, std::slice::from_ref(relation), Comparison::Whole)?;
    Ok(Query { client_protocol: None, ..query })
}

/// Reports at `health` if the condition suits none of the relations that the upstream serves.
pub(super) fn validate(health: &Item<'_>, condition: &str, relations: &[Arc<Relation>]) {
    let mut message = None;
    for relation in relations {
        match parse_health_query(condition, relation) {
            Ok(_) => return,
            Err(SingleQueryError::Invalid(errors)) => {
                message = errors.into_iter().next().map(|error| error.message);
            }
            Err(error) => message = Some(error.to_string()),
        }
    }
    if let Some(message) = message {
        let hint = "write what follows `where` in SQL, such as 'Alias = \"probe\"'";
        health.report(format!("bad value for `query`: {message}"), hint);
    }
}
