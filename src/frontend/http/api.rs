//! The routes of the API, and the status of their responses.
//!
//! Only JSON can say that an upstream is missing. So a partial answer in another format is an error,
//! unless the client has said that it takes one.

use std::sync::Arc;

use hyper::header::{HeaderName, HeaderValue, LINK, VARY};
use hyper::{Response, StatusCode};
use serde_json::{Value, json};

use super::parameters::{Format, Parameters, decode};
use super::problem::Problem;
use super::{RequestCtx, body, openapi};
use crate::config::suggest_name;
use crate::ir::{Attribute, Query, Relation};
use crate::net::http::{ResponseBody, response};

const COMPLETE_HEADER: HeaderName = HeaderName::from_static("nomengate-complete");

/// What a request asks for, which decides what an empty answer means.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Search,
    Lookup,
    Sql,
}

fn not_found(detail: &str) -> Problem {
    Problem::new(StatusCode::NOT_FOUND, detail)
}

fn json_response(document: &Value) -> Response<ResponseBody> {
    response(StatusCode::OK, "application/json", format!("{document:#}\n"))
}

fn describe(relation: &Relation) -> Value {
    let name_of = |attribute: Attribute| relation.name_of(attribute);
    json!({
        "name": relation.name,
        "attributes": Value::from_iter(relation.attributes().map(name_of)),
        "key": relation.key.map(name_of),
        "name_attribute": name_of(relation.common_name),
        "path": format!("/api/{}", relation.name),
    })
}

fn find_relation<'a>(
    relations: &'a [Arc<Relation>],
    name: &str,
) -> Result<&'a Arc<Relation>, Problem> {
    relations.iter().find(|relation| relation.name.eq_ignore_ascii_case(name)).ok_or_else(|| {
        let hint = suggest_name(name, relations.iter().map(|relation| relation.name.as_str()));
        not_found(&format!("There is no relation `{name}`; {hint}"))
    })
}

/// Answers a GET. `path` is what follows `/api`.
pub(super) async fn respond(
    ctx: RequestCtx<'_>,
    path: &str,
) -> Result<Response<ResponseBody>, Problem> {
    let RequestCtx { conn, snapshot, .. } = ctx;
    conn.check_rate(snapshot)?;
    let relations: Vec<_> =
        snapshot.router.allowed_relations(conn.client_info(snapshot)).cloned().collect();
    let mut parameters = Parameters::parse(ctx.query_string)?;
    let path = path.trim_start_matches('/');
    let sql = if path.is_empty() { parameters.take("sql")? } else { None };
    if path == "openapi.json" {
        parameters.finish()?;
        return Ok(json_response(&openapi::document(&snapshot.config.http.title, &relations)));
    }
    if path.is_empty() && sql.is_none() {
        parameters.finish()?;
        let relations = Value::from_iter(relations.iter().map(|relation| describe(relation)));
        return Ok(json_response(
            &json!({ "relations": relations, "openapi": "/api/openapi.json" }),
        ));
    }
    let format = parameters.take_format(ctx.headers)?;
    let takes_partial = parameters.take_choice("partial", &[("true", true), ("false", false)])?;
    let (kind, query) = match (sql, path.split_once('/')) {
        (Some(sql), _) => (Kind::Sql, parameters.into_sql_query(&sql, &relations)?),
        (None, None) => {
            (Kind::Search, parameters.into_search(find_relation(&relations, &decode(path)?)?)?)
        }
        // A script with an empty variable must not get everyone.
        (None, Some((_, ""))) => {
            return Err(not_found("The key is empty. To search, leave out the last slash."));
        }
        (None, Some((name, value))) => {
            let relation = find_relation(&relations, &decode(name)?)?;
            let key = relation.key.ok_or_else(|| {
                not_found(&format!("{} has no key; search it instead.", relation.name))
            })?;
            (Kind::Lookup, parameters.into_lookup(relation, key, &decode(value)?)?)
        }
    };
    answer(ctx, kind, query, format, takes_partial.unwrap_or(format == Format::Json)).await
}

async fn answer(
    ctx: RequestCtx<'_>,
    kind: Kind,
    mut query: Query,
    format: Format,
    takes_partial: bool,
) -> Result<Response<ResponseBody>, Problem> {
    let relation = Arc::clone(&query.relation);
    // A vCard must have a name.
    if format == Format::Vcard && !query.projection.contains(&relation.common_name) {
        query.projection.push(relation.common_name);
    }
    let projection = query.projection.to_vec();
    let offset = query.paging.offset;
    let max_records = ctx.snapshot.config.max_records;
    let page_size = query
        .paging
        .limit
        .filter(|limit| kind == Kind::Search && (1..=max_records).contains(limit));
    let (mut result, has_more) = match page_size {
        Some(page_size) => ctx.conn.execute_page(ctx.snapshot, query, page_size).await,
        None => (ctx.conn.execute(ctx.snapshot, query).await?, false),
    };
    let is_complete = result.faults.is_empty();
    if result.has_only_faults() {
        return Err(Problem::without_answer(result.faults));
    }
    if !is_complete && !takes_partial {
        let detail =
            "The answer is incomplete. Add `partial=true` to get the records that were found.";
        return Err(Problem::from_faults(detail, result.faults));
    }
    if is_complete && kind == Kind::Lookup && result.records.is_empty() {
        return Err(not_found(&format!("No record of {} has that key.", relation.name)));
    }
    let records = std::mem::take(&mut result.records);
    let mut response = body::response(format, relation, projection, records, &result.faults);
    let headers = response.headers_mut();
    headers.insert(
        COMPLETE_HEADER,
        HeaderValue::from_static(if is_complete { "true" } else { "false" }),
    );
    headers.insert(VARY, HeaderValue::from_static("Accept"));
    if has_more && let Some(page_size) = page_size {
        let is_offset = |pair: &&str| {
            decode(pair.split('=').next().unwrap_or("")).is_ok_and(|name| name == "offset")
        };
        let others =
            Vec::from_iter(ctx.query_string.split('&').filter(|pair| !is_offset(pair))).join("&");
        let link = format!("<?{others}&offset={}>; rel=\"next\"", offset + page_size);
        if let Ok(link) = HeaderValue::try_from(link) {
            headers.insert(LINK, link);
        }
    }
    Ok(response)
}
