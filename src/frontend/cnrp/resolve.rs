//! Answers a CNRP request document with a results document, independently of the transport.
//!
//! Results refer to services by number. The gateway is service 0, and is followed by the upstreams
//! that have records or faults, and then by the targets of referrals.

use bytes::Bytes;

use super::query;
use super::status::{RequestError, Warning};
use crate::frontend::query_log::LogFields;
use crate::frontend::response_cache::CacheKey;
use crate::frontend::{ConnInfo, ListenerSnapshot};
use crate::ir::{Attribute, FaultKind, Query, Record, Referral, Relation, Via, source};
use crate::router::{QueryResult, Validators};
use crate::wire::cnrp::{
    CORE_PROPERTIES, Request, ResultsWriter, ServiceDescription, as_uri, property_prefix,
    strip_property_prefix,
};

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
pub(crate) async fn resolve(ctx: RequestCtx<'_>, document: &[u8]) -> Bytes {
    let cache_key = CacheKey {
        snapshot: ctx.snapshot,
        client: ctx.conn.peer,
        vary: ctx.service_uri.as_bytes(),
        request: document,
    };
    // The Via chain affects the response, and is not part of the key.
    let is_cacheable = ctx.via.is_empty();
    if is_cacheable && let Some(hit) = cache_key.lookup() {
        return hit.serve().clone();
    }
    let mut writer = ResultsWriter::new();
    let cache_metadata = match Box::pin(respond(&ctx, document, &mut writer)).await {
        Ok(cache_metadata) => cache_metadata,
        Err(error) => {
            if error.is_invalid_request() {
                ctx.conn.record_invalid_request();
            }
            writer.status(error.code(), None, &error.to_string());
            None
        }
    };
    let response = writer.finish();
    if is_cacheable && let Some((validators, log_fields)) = cache_metadata {
        cache_key.insert(&response, validators, log_fields);
    }
    response.into()
}

/// Parses and executes a request, and writes its results. It writes nothing if it fails.
///
/// If the response may be cached, it returns what the cache must store with it.
async fn respond(
    ctx: &RequestCtx<'_>,
    document: &[u8],
    writer: &mut ResultsWriter,
) -> Result<Option<(Validators, LogFields)>, RequestError> {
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
    let (plan, mut query_log) = conn.plan(snapshot, query, false);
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
            asked_id = Some(id.as_str());
        }
    }
    writer.service(0, service_uri, None, &[], &description);
    write_result(writer, relation, &result, &warnings, asked_id);
    Ok(result.validators.map(|validators| (validators, log_fields)))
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

/// Returns the attributes that a descriptor lists as properties, with their names. Those are all
/// but the common name, the key and the URI.
fn property_attributes(relation: &Relation) -> impl Iterator<Item = (&str, Attribute)> {
    let core = [Some(relation.common_name), relation.key, relation.uri];
    relation
        .attributes()
        .filter(move |attribute| !core.contains(&Some(*attribute)))
        .map(|attribute| (relation.lower_name_of(attribute), attribute))
}

/// Declares a service for each upstream that has records or a fault. Returns their locations, in
/// the order of their numbers.
fn write_upstream_services<'a>(
    writer: &mut ResultsWriter,
    result: &'a QueryResult,
) -> Vec<&'a str> {
    let with_records = result
        .sources
        .iter()
        .map(|upstream| (&upstream.mapping.upstream_id, Some(upstream.dataset())));
    let with_faults = result.faults.iter().map(|fault| (&fault.upstream_id, None));
    let mut locations = Vec::new();
    for (id, dataset) in with_records.chain(with_faults) {
        if !locations.contains(&id.location.as_str()) {
            locations.push(id.location.as_str());
            writer.service(locations.len(), &id.location, dataset, &[], &id.description);
        }
    }
    locations
}

/// Writes the services, the statuses, the descriptors and the referrals, in that order.
/// `asked_id` is an id that every record has, perhaps among others.
fn write_result(
    writer: &mut ResultsWriter,
    relation: &Relation,
    result: &QueryResult,
    warnings: &[Warning<'_>],
    asked_id: Option<&str>,
) {
    let locations = write_upstream_services(writer, result);
    let service_number = |location: &str| {
        locations.iter().position(|declared| *declared == location).map_or(0, |index| index + 1)
    };
    let numbered_referrals = (locations.len() + 1..).zip(&result.referrals);
    for (number, Referral { service, servers, dataset }) in numbered_referrals.clone() {
        writer.service(number, service, dataset.as_deref(), servers, "");
    }

    for warning in warnings {
        writer.status(warning.code(), None, &warning.to_string());
    }
    for upstream_id in &result.ignored_hints {
        let text = format!("A property was ignored by {}", upstream_id.location);
        writer.status("3.1.1", None, &text);
    }
    for fault in &result.faults {
        let code = match fault.kind {
            FaultKind::Unavailable => "3.2.1",
            FaultKind::Busy | FaultKind::Error => "3.2.0",
            FaultKind::Unsupported => "3.1.0",
        };
        writer.status(code, Some(service_number(&fault.upstream_id.location)), &fault.to_string());
    }
    let is_complete = result.faults.is_empty()
        && result.referrals.is_empty()
        && !warnings.iter().any(|warning| matches!(warning, Warning::UnknownDataset(_)));
    if result.records.is_empty() && is_complete {
        writer.status("2.1.0", None, "No resources to return");
    }

    let description = relation.find("description");
    for record in &result.records {
        let number = service_number(source::location(record.get(relation.source())));
        write_descriptor(writer, number, relation, description, record, asked_id);
    }
    for (number, referral) in numbered_referrals {
        writer.referral(number, referral.dataset.is_some());
    }
}

/// Writes one record. A descriptor must have a URI, so the record's source stands in for one that
/// is missing or unusable. A stored value that is not sent as the URI is sent as a property.
fn write_descriptor(
    writer: &mut ResultsWriter,
    service_number: usize,
    relation: &Relation,
    description: Option<Attribute>,
    record: &Record,
    asked_id: Option<&str>,
) {
    let value_of =
        |attribute: Option<Attribute>| attribute.map_or("", |attribute| record.get(attribute));
    let stored_uri = value_of(relation.uri);
    let valid_uri = as_uri(stored_uri);
    let uri = valid_uri.as_deref().unwrap_or(record.get(relation.source()));
    let id = asked_id.unwrap_or(relation.key.map_or("", |key| record.raw_key(key)));
    let core = [record.get(relation.common_name), id, uri, value_of(description)];
    let mut properties = Vec::new();
    let roles = [Some(relation.common_name), relation.key, relation.uri];
    for (name, role) in CORE_PROPERTIES.into_iter().zip(roles) {
        let Some(attribute) = role else { continue };
        let values = record.values(attribute);
        if values.iter().count() > 1 || (role == relation.uri && stored_uri != uri) {
            properties.push((strip_property_prefix(name), values));
        }
    }
    let properties = property_attributes(relation)
        .map(|(name, attribute)| (name, record.values(attribute)))
        .chain(properties);
    writer.descriptor(service_number, core, properties);
}
