//! CNRP upstreams.
//!
//! A resource's fields are `commonname`, `id`, `resourceuri`, `description` and its properties,
//! which are known with or without their `x-`.

mod connector;
mod request;

use std::sync::Arc;

pub(crate) use connector::CnrpConnector;
use request::CnrpRequest;

use super::mapping::{
    Condition, Field, Prepared, RowFilter, Schema, UnsupportedError, UpstreamMapping, find_field,
};
use super::remote::{Dialect, FetchCtx, FetchStatus, NextStep, Projection, Response};
use crate::config::{NameMatching, Remote};
use crate::ir::{Attribute, Fault, FaultKind, Query, Relation, UpstreamId, union_records};
use crate::upstream::Request;
use crate::wire::cnrp::{self, PropertyDeclaration, ResourceDescriptor, Results, Service, Status};
use crate::wire::{Row, VIA_NAME, format_via};

const COMMON_NAME: usize = 0;
const ID: usize = 1;
const CORE_FIELDS: [&str; 4] = ["commonname", "id", "resourceuri", "description"];

/// This is the dialect of one CNRP service.
pub(crate) struct Cnrp {
    schema: Schema,
    /// A query may have these properties. Each comes with its field.
    query_properties: Vec<(usize, PropertyDeclaration)>,
    /// The service declares no query properties. The registered ones stand in, and are sent only
    /// for a CNRP client.
    is_minimal: bool,
    /// The service matches names in this way, as configured or as it describes itself.
    matching: NameMatching,
    plain_ids: bool,
    dataset: Option<String>,
    /// The service describes datasets, so a reply may hold resources from several.
    has_datasets: bool,
}

impl Dialect for Cnrp {
    type Request = CnrpRequest;

    async fn discover_schema(config: &Remote, ctx: &FetchCtx<'_>) -> Result<Self, Fault> {
        let reply = ctx.call(&Request::new(cnrp::Request::Service.to_document())).await?;
        let results = Results::parse(&reply);
        let Some(service) = results.services.first().filter(|_| results.error.is_none()) else {
            let fault = result_faults(&results, &ctx.mapping.upstream_id).pop();
            return Err(
                fault.unwrap_or_else(|| ctx.fault(FaultKind::Error, "No service described"))
            );
        };
        let fields = fields(service, ctx.mapping);
        let with_field = |property: &PropertyDeclaration| {
            Some((find_field(&fields, field_name(&property.name))?, property.clone()))
        };
        let is_minimal = service.query_schema.is_empty();
        let registered = cnrp::REGISTERED_PROPERTIES.map(|name| PropertyDeclaration {
            name: name.to_owned(),
            default_type: None,
            required: false,
        });
        let declared = if is_minimal { &registered[..] } else { &service.query_schema };
        let query_properties = declared
            .iter()
            .filter(|property| property.name != "dataseturi")
            .filter_map(with_field)
            .collect();
        let says_wildcards = service.properties.iter().any(|property| {
            property.name == cnrp::MATCHING_PROPERTY && property.value == cnrp::WILDCARD_WORDS
        });
        let assumed =
            if says_wildcards { NameMatching::WildcardWords } else { NameMatching::Words };
        let default = |attribute| default_field(&ctx.mapping.relation, attribute);
        Ok(Self {
            schema: Schema::with_names(ctx.mapping, fields, default, field_name),
            query_properties,
            is_minimal,
            matching: config.matching.unwrap_or(assumed),
            plain_ids: config.plain_ids,
            dataset: ctx.mapping.dataset.clone(),
            has_datasets: !service.datasets.is_empty()
                || service
                    .properties
                    .iter()
                    .any(|property| property.name.eq_ignore_ascii_case("dataseturi")),
        })
    }

    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn prepare(
        &self,
        projection: &Projection<'_>,
        conditions: &[Condition],
    ) -> Result<Prepared<CnrpRequest>, UnsupportedError> {
        request::prepare(self, projection, conditions)
    }

    fn add_hop_metadata(&self, request: &Request, query: &Query) -> Option<Request> {
        let is_gateway = self.matching == NameMatching::WildcardWords;
        if !is_gateway {
            return None;
        }
        Some(Request { header: Some((VIA_NAME, format_via(&query.via))), ..request.clone() })
    }

    fn is_complete(reply: &[u8]) -> bool {
        result_faults(&Results::parse(reply), &Arc::default()).is_empty()
    }

    fn full_scan(&self, projection: &Projection<'_>) -> Option<CnrpRequest> {
        request::full_scan(self, projection)
    }

    async fn read_reply<'a>(
        &self,
        ctx: &FetchCtx<'_>,
        _: &Projection<'_>,
        prepared: &'a Prepared<CnrpRequest>,
        response: Response,
        filter: &mut RowFilter<'_>,
    ) -> NextStep<'a, CnrpRequest> {
        let request = &prepared.request;
        let mut results = Results::parse(&response.body.tail);
        if response.fault.is_some() {
            // A reply that was cut short cannot be well-formed, and one fault is enough.
            results.error = None;
        }
        let mut faults = result_faults(&results, &ctx.mapping.upstream_id);
        if let Some(fault) = response.fault {
            faults.push(fault);
        }
        if !self.retain_dataset(&mut results, request.is_by_id) {
            let message = "The service does not say which dataset a resource is in";
            faults.push(ctx.fault(FaultKind::Unsupported, message));
        }
        if results.descriptors.is_empty() && results.referrals.is_empty() && faults.is_empty() {
            if let Some(fallback) = &request.fallback {
                return NextStep::Fallback(fallback);
            }
            if request.miss_inconclusive {
                let message = "No id is written just so; any other search needs a name";
                faults.push(ctx.fault(FaultKind::Unsupported, message));
            }
        }
        // 3.1.1 says that some property was ignored, but not which.
        let is_ignored = results.statuses.iter().any(|status| status.code == "3.1.1");
        let has_ignored_hint = is_ignored && request.keeps_ignored_hints;
        let verdict_stands = has_ignored_hint || (faults.is_empty() && !is_ignored);
        if !verdict_stands && faults.is_empty() && request.relies_on_properties {
            faults.push(ctx.fault(FaultKind::Unsupported, "A property of the query was ignored"));
        }
        let exact_terms =
            if verdict_stands { &prepared.exact_terms } else { &request.exact_name_terms };
        let earlier = std::mem::take(&mut filter.records);
        for descriptor in &results.descriptors {
            filter.add(&row(descriptor, &self.schema.fields), exact_terms);
        }
        // Two spellings of an id find the same resource if the service ignores case.
        if !earlier.is_empty() {
            filter.records = union_records(vec![earlier, std::mem::take(&mut filter.records)]);
        }
        let referrals = results.referrals;
        if faults.is_empty()
            && referrals.is_empty()
            && let Some(next) = &request.after_hit
        {
            return NextStep::Fallback(next);
        }
        NextStep::Done(FetchStatus {
            faults,
            referrals,
            ranked: true,
            has_ignored_hint,
            ..FetchStatus::default()
        })
    }
}

impl Cnrp {
    /// Drops what is not in the configured dataset. It returns false if it has dropped a
    /// resource that may be in it.
    fn retain_dataset(&self, results: &mut Results, is_by_id: bool) -> bool {
        let Some(wanted) = &self.dataset else { return true };
        let is_ignored = |status: &Status| matches!(status.code.as_str(), "3.1.3" | "3.1.4");
        let was_honoured =
            !self.has_datasets || !(is_by_id || results.statuses.iter().any(is_ignored));
        let all_are_known = was_honoured
            || results.descriptors.iter().all(|descriptor| descriptor.dataset.is_some());
        results.descriptors.retain(|descriptor| {
            descriptor.dataset.as_ref().map_or(was_honoured, |dataset| dataset == wanted)
        });
        all_are_known
    }
}

/// Returns a property's field name. It keeps its `x-` prefix only where it would otherwise be taken
/// for a core field.
fn field_name(property: &str) -> &str {
    let bare = cnrp::strip_property_prefix(property);
    if CORE_FIELDS[..3].iter().any(|core| core.eq_ignore_ascii_case(bare)) {
        property
    } else {
        bare
    }
}

/// Names the field of an attribute that the operator did not map.
pub(super) fn default_field(relation: &Relation, attribute: Attribute) -> String {
    let roles = [Some(relation.common_name), relation.key, relation.uri];
    match roles.iter().position(|role| *role == Some(attribute)) {
        Some(core) => CORE_FIELDS[core].to_owned(),
        None => field_name(&format!("x-{}", relation.name_of(attribute))).to_owned(),
    }
}

/// Lists the core fields and the properties of a service.
fn fields(service: &Service, mapping: &UpstreamMapping) -> Vec<Field> {
    let mut fields: Vec<Field> = CORE_FIELDS.map(Field::public).into();
    let mut add = |name: &str, readable| {
        if find_field(&fields, name).is_none() {
            fields.push(Field { readable, shown: readable, ..Field::public(name) });
        }
    };
    match &service.resource_schema {
        Some(declared) => {
            for property in declared {
                add(field_name(&property.name), true);
            }
        }
        // The service does not say what its resources hold, so they may hold anything.
        None => {
            for attribute in mapping.relation.declared() {
                match mapping.get(attribute) {
                    Some(configured) => {
                        for field in configured.fields() {
                            add(field_name(field), true);
                        }
                    }
                    None if mapping.constrained_value(attribute).is_some() => {}
                    None => add(&default_field(&mapping.relation, attribute), true),
                }
            }
        }
    }
    for property in &service.query_schema {
        add(field_name(&property.name), false);
    }
    fields
}

/// Makes a row of a resource. A property that is among `fields` takes the spelling it has there.
pub(crate) fn row<'a>(descriptor: &'a ResourceDescriptor, fields: &'a [Field]) -> Row<'a> {
    let mut row = Row::default();
    let mut whole = Row::default();
    for property in &descriptor.properties {
        if let Some(core) = cnrp::CORE_PROPERTIES.iter().position(|name| *name == property.name) {
            whole.push(CORE_FIELDS[core], &property.value);
            continue;
        }
        let name = field_name(&property.name);
        row.push_typed(
            find_field(fields, name).map_or(name, |field| &fields[field].name),
            &property.value,
            property.value_type.as_deref(),
        );
    }
    // Another gateway fills the required URI with the Source when it has nothing else.
    let uri = if descriptor.uri == row.get(Relation::SOURCE) { "" } else { &descriptor.uri };
    let core = [&descriptor.common_name, &descriptor.id, uri, &descriptor.description];
    for (name, value) in CORE_FIELDS.into_iter().zip(core) {
        if !value.is_empty() && row.get(name).is_empty() && whole.get(name).is_empty() {
            whole.push(name, value);
        }
    }
    whole.append(row);
    whole
}

/// Returns a fault for everything in a reply that says its descriptors may not be all the matches.
pub(crate) fn result_faults(results: &Results, upstream_id: &Arc<UpstreamId>) -> Vec<Fault> {
    let mut faults = Vec::new();
    for status in &results.statuses {
        let kind = match status.code.as_str() {
            "3.1.1" | "3.1.2" | "3.1.3" | "3.1.4" => continue,
            code if code.starts_with("1.") || code.starts_with("2.") => continue,
            "3.1.0" => FaultKind::Unsupported,
            "3.2.1" => FaultKind::Unavailable,
            "4.0.0" | "4.2.1" | "4.2.2" => FaultKind::Busy,
            _ => FaultKind::Error,
        };
        let relayed = Fault::parse_relayed(kind, &status.text);
        faults.push(relayed.unwrap_or_else(|| Fault::new(kind, &status_text(status), upstream_id)));
    }
    if let Some(error) = &results.error {
        let message = format!("Unreadable reply ({error})");
        faults.push(Fault::new(FaultKind::Error, &message, upstream_id));
    }
    faults
}

fn status_text(status: &Status) -> String {
    format!("{} ({})", status.text.trim_end_matches('.'), status.code)
}
