//! Answers a CNRP request document with a results document, independently of the transport.

use super::query;
use super::results::{Results, property_attributes};
use super::status::{RequestError, Warning};
use crate::frontend::query_log::LogFields;
use crate::frontend::response_cache::CacheKey;
use crate::frontend::{ConnInfo, ListenerSnapshot};
use crate::ir::{Attribute, Query, Record, Via};
use crate::net::http::ResponseBody;
use crate::wire::cnrp::{Request, ResultsWriter, ServiceDescription, property_prefix};

/// What the transport knows about a request, besides its document.
pub(crate) struct RequestCtx<'a> {
    pub conn: &'a ConnInfo,
    pub snapshot: &'a ListenerSnapshot,
    /// The URI that the client used to reach this service.
    pub service_uri: &'a str,
    /// The gateways that the request has passed through. It is empty for a direct client.
    pub via: Via,
}

/// Returns the results document for a request, from the response cache if possible.
pub(crate) async fn resolve(ctx: RequestCtx<'_>, document: &[u8]) -> ResponseBody {
    let cache_key = CacheKey {
        snapshot: ctx.snapshot,
        client: ctx.conn.peer,
        vary: ctx.service_uri.as_bytes(),
        request: document,
    };
    // The Via chain affects the response, and is not part of the key.
    let is_cacheable = ctx.via.is_empty();
    if is_cacheable && let Some(hit) = cache_key.lookup() {
        return hit.serve().clone().into();
    }
    let mut writer = ResultsWriter::new();
    let (results, log_fields) = match Box::pin(respond(&ctx, document, &mut writer)).await {
        Ok(Some(answered)) => answered,
        Ok(None) => return writer.finish().into(),
        Err(error) => {
            if error.is_invalid_request() {
                ctx.conn.record_invalid_request();
            }
            writer.status(error.code(), None, &error.to_string());
            return writer.finish().into();
        }
    };
    if let Some(next_record) = results.write_part(&mut writer, 0) {
        return Box::pin(results.into_body(writer.into_part(), next_record)).await;
    }
    let response = writer.finish();
    if is_cacheable && let Some(validators) = results.result.validators {
        cache_key.insert(&response, validators, log_fields);
    }
    response.into()
}

/// Parses and executes a request, and writes what comes before the descriptors. It writes nothing if
/// it fails, and returns no results if the request is for the service's description.
async fn respond(
    ctx: &RequestCtx<'_>,
    document: &[u8],
    writer: &mut ResultsWriter,
) -> Result<Option<(Results, LogFields)>, RequestError> {
    let RequestCtx { conn, snapshot, service_uri, .. } = *ctx;
    let relation = snapshot.config.relation.as_ref().ok_or(RequestError::NoRelation)?;
    let description = [&relation.name, " at ", &snapshot.router.name].concat();
    let reachable_upstreams =
        || snapshot.router.reachable_upstreams(relation, conn.client_info(snapshot));
    let (request, is_valid) = Request::parse(document).map_err(RequestError::Unreadable)?;
    let (query, mut warnings) = match &request {
        Request::Service => {
            let names: Vec<String> = property_attributes(relation)
                .map(|(name, _)| [property_prefix(name), name].concat())
                .collect();
            let properties: Vec<&str> = names.iter().map(String::as_str).collect();
            let datasets: Vec<String> = reachable_upstreams()
                .iter()
                .map(|upstream| upstream.dataset().to_owned())
                .collect();
            writer.service_description(&ServiceDescription {
                uri: service_uri,
                description: &description,
                datasets: &datasets,
                properties: &properties,
            });
            return Ok(None);
        }
        Request::Id(id) => (query::by_id(relation, id)?, Vec::new()),
        Request::Name { common_name, properties } => {
            let upstreams = if properties.is_empty() { Vec::new() } else { reachable_upstreams() };
            let (mut query, warnings) =
                query::by_name(relation, common_name, properties, &upstreams)?;
            if !ctx.via.is_empty() {
                use_declared_matching(&mut query);
            }
            (query, warnings)
        }
    };
    if !is_valid {
        warnings.push(Warning::InvalidDocument);
    }

    let query = Query { via: ctx.via.clone(), ..query };
    let (mut plan, mut query_log) = conn.plan(snapshot, query, false);
    let result = plan.execute(snapshot.config.max_records, None).await;
    query_log.record(&result);
    let log_fields = query_log.finish();
    let mut result = result.map_err(RequestError::TooManyRecords)?;

    let mut asked_id = None;
    if let Request::Id(id) = &request
        && let Some(key) = relation.key
    {
        let has_id = |record: &Record| {
            record.raw_key(key) == id
                || record.raw_key(key) == record.get(key)
                    && record.values(key).iter().any(|value| value == id)
        };
        // Ids are opaque (§4.1.1), so one that differs in case or in its accents is another resource.
        if result.records.iter().any(has_id) {
            result.records.retain(has_id);
            asked_id = Some(id.clone());
        }
    }
    writer.service(0, service_uri, None, &[], &description);
    let results = Results { relation: relation.clone(), result, asked_id };
    results.write_head(writer, &warnings);
    Ok(Some((results, log_fields)))
}

/// Stops a query from being matched by each upstream's native rules, because another gateway relies
/// on the matching that this one declares. Attributes with a typed property are the exception,
/// since only the upstream can match those.
fn use_declared_matching(query: &mut Query) {
    query.client_protocol = None;
    let typed_attributes: Vec<Attribute> = query
        .cnrp_properties
        .iter()
        .filter(|property| property.is_typed())
        .map(|property| property.attribute)
        .collect();
    query.cnrp_properties.retain(|property| typed_attributes.contains(&property.attribute));
}
