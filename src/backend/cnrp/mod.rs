//! CNRP upstreams.
//!
//! A resource's fields are `commonname`, `id`, `resourceuri`, `description` and its properties,
//! which are known with or without their `x-`.

mod driver;
mod request;

use std::sync::Arc;

pub(crate) use driver::Connector;
use request::Lookup;

use super::Binding;
use super::dialect::{Ask, Dialect, Errand, Fetched};
use super::peer::Peer;
use super::pushdown::{Condition, Prepared};
use super::schema::{Field, Schema, find_field};
use super::sieve::Sieve;
use crate::config::{NameMatching, Remote};
use crate::ir::{Attribute, Fault, FaultKind, Origin, Query, Relation};
use crate::upstream::{Received, Request};
use crate::wire::cnrp::{self, Declaration, Descriptor, Results, Service, Status};
use crate::wire::{PATH_NAME, Row, write_path};

const COMMON_NAME: usize = 0;
const ID: usize = 1;
const CORE_FIELDS: [&str; 4] = ["commonname", "id", "resourceuri", "description"];

pub(crate) struct Cnrp {
    schema: Schema,
    /// The properties that a query may have, each with its field.
    query_properties: Vec<(usize, Declaration)>,
    /// It declares none, so those are the registered ones, and are sent only for a CNRP client.
    is_minimal: bool,
    matching: NameMatching,
    plain_ids: bool,
    dataset: Option<String>,
    has_datasets: bool,
}

impl Dialect for Cnrp {
    type Request = Lookup;

    async fn learn(settings: &Remote, peer: Peer<'_>) -> Result<Self, Fault> {
        let reply = peer.call(&Request::new(cnrp::Request::Service.to_document())).await?;
        let results = Results::parse(&reply);
        let Some(service) = results.services.first().filter(|_| results.error.is_none()) else {
            let fault = result_faults(&results, &peer.binding.origin).pop();
            return Err(
                fault.unwrap_or_else(|| peer.fault(FaultKind::Error, "No service described"))
            );
        };
        let fields = fields(service, peer.binding);
        let with_field =
            |d: &Declaration| Some((find_field(&fields, field_name(&d.name))?, d.clone()));
        let is_minimal = service.query_schema.is_empty();
        let registered = cnrp::REGISTERED.map(|name| Declaration {
            name: name.to_owned(),
            default_type: None,
            required: false,
        });
        let declared = if is_minimal { &registered[..] } else { &service.query_schema };
        let query_properties =
            declared.iter().filter(|own| own.name != "dataseturi").filter_map(with_field).collect();
        let says_wildcards = service.properties.iter().any(|property| {
            property.name == cnrp::MATCHING_PROPERTY && property.value == cnrp::WILDCARD_WORDS
        });
        let assumed =
            if says_wildcards { NameMatching::WildcardWords } else { NameMatching::Words };
        let default = |attribute| default_field(&peer.binding.relation, attribute);
        Ok(Self {
            schema: Schema::with_names(peer.binding, fields, default, field_name),
            query_properties,
            is_minimal,
            matching: settings.matching.unwrap_or(assumed),
            plain_ids: settings.plain_ids,
            dataset: peer.binding.dataset.clone(),
            has_datasets: !service.datasets.is_empty()
                || service.properties.iter().any(|own| own.name.eq_ignore_ascii_case("dataseturi")),
        })
    }

    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn prepare(&self, ask: &Ask<'_>, conditions: &[Condition]) -> Result<Prepared<Lookup>, String> {
        request::prepare(self, ask, conditions)
    }

    fn dress(&self, request: &Request, query: &Query) -> Option<Request> {
        let is_gateway = self.matching == NameMatching::WildcardWords;
        is_gateway.then(|| Request {
            header: Some((PATH_NAME, write_path(&query.path))),
            ..request.clone()
        })
    }

    fn is_complete(reply: &[u8]) -> bool {
        result_faults(&Results::parse(reply), &Arc::default()).is_empty()
    }

    fn everything(&self, ask: &Ask<'_>) -> Option<Lookup> {
        request::everything(self, ask)
    }

    async fn fetch(
        &self,
        errand: Errand<'_>,
        prepared: &Prepared<Lookup>,
        sieve: &mut Sieve<'_>,
    ) -> Fetched {
        let peer = errand.peer;
        let mut request = &prepared.request.document;
        let mut fallback = prepared.request.on_a_miss.as_ref();
        loop {
            let (Received { rest: bytes, .. }, cut_short) = errand.receive(self, request).await;
            let mut results = Results::parse(&bytes);
            results.error = results.error.filter(|_| cut_short.is_none());
            let mut faults = result_faults(&results, &peer.binding.origin);
            faults.extend(cut_short);
            if !self.keep_own_dataset(&mut results, prepared.request.is_by_id) {
                faults.push(peer.fault(
                    FaultKind::Requirement,
                    "The service does not say which dataset a resource is in",
                ));
            }
            let is_miss =
                results.descriptors.is_empty() && results.referrals.is_empty() && faults.is_empty();
            if let Some(other) = fallback.take().filter(|_| is_miss) {
                request = other;
                continue;
            }
            if prepared.request.miss_is_open && is_miss {
                faults.push(peer.fault(
                    FaultKind::Requirement,
                    "No id is written just so; any other search needs a name",
                ));
            }
            // 3.1.1 says that some property was ignored, but not which.
            let heeded = faults.is_empty() && results.statuses.iter().all(|s| s.code != "3.1.1");
            let settled =
                if heeded { &prepared.settled } else { &prepared.request.settled_by_name };
            if !heeded && faults.is_empty() && prepared.request.relies_on_properties {
                faults.push(
                    peer.fault(FaultKind::Requirement, "A property of the query was ignored"),
                );
            }
            results
                .descriptors
                .iter()
                .for_each(|descriptor| sieve.add(&row(descriptor, &self.schema.fields), settled));
            return Fetched { faults, referrals: results.referrals, outdated: false, ranked: true };
        }
    }
}

impl Cnrp {
    /// Drops what is not in the configured dataset. False if it has dropped something that may be.
    fn keep_own_dataset(&self, results: &mut Results, is_by_id: bool) -> bool {
        let Some(wanted) = &self.dataset else { return true };
        let is_ignored = |own: &Status| matches!(own.code.as_str(), "3.1.3" | "3.1.4");
        let was_heeded =
            !self.has_datasets || !(is_by_id || results.statuses.iter().any(is_ignored));
        let is_sure = was_heeded || results.descriptors.iter().all(|own| own.dataset.is_some());
        results
            .descriptors
            .retain(|own| own.dataset.as_ref().map_or(was_heeded, |own| own == wanted));
        is_sure
    }
}

/// A property keeps its prefix only where it would otherwise be taken for a core field.
fn field_name(property: &str) -> &str {
    let bare = cnrp::without_prefix(property);
    if CORE_FIELDS[..3].iter().any(|core| core.eq_ignore_ascii_case(bare)) {
        property
    } else {
        bare
    }
}

pub(super) fn default_field(relation: &Relation, attribute: Attribute) -> String {
    let roles = [Some(relation.common_name), relation.key, relation.uri];
    match roles.iter().position(|role| *role == Some(attribute)) {
        Some(core) => CORE_FIELDS[core].to_owned(),
        None => field_name(&format!("x-{}", relation.name_of(attribute))).to_owned(),
    }
}

fn fields(service: &Service, binding: &Binding) -> Vec<Field> {
    let mut fields: Vec<Field> = CORE_FIELDS.map(Field::open).into();
    let mut add = |name: &str, readable| {
        if find_field(&fields, name).is_none() {
            fields.push(Field { readable, shown: readable, ..Field::open(name) });
        }
    };
    match &service.resource_schema {
        Some(declared) => {
            declared.iter().for_each(|property| add(field_name(&property.name), true))
        }
        // The service does not say what its resources hold, so they may hold anything.
        None => {
            for attribute in binding.relation.declared() {
                match binding.mapping(attribute) {
                    Some(mapping) => mapping.fields().iter().for_each(|f| add(field_name(f), true)),
                    None if binding.constrained_value(attribute).is_some() => {}
                    None => add(&default_field(&binding.relation, attribute), true),
                }
            }
        }
    }
    service.query_schema.iter().for_each(|property| add(field_name(&property.name), false));
    fields
}

/// A property that is among `fields` takes the spelling it has there.
pub(crate) fn row<'a>(descriptor: &'a Descriptor, fields: &'a [Field]) -> Row<'a> {
    let mut row = Row::default();
    for property in descriptor.properties.iter().filter(|own| own.name != cnrp::URI_PROPERTY) {
        let name = field_name(&property.name);
        row.push(find_field(fields, name).map_or(name, |at| &fields[at].name), &property.value);
    }
    // Another gateway fills the required URI with the Source when it has nothing else.
    let uri = if descriptor.uri == row.get(Relation::SOURCE) { "" } else { &descriptor.uri };
    let exact = descriptor.properties.iter().find(|own| own.name == cnrp::URI_PROPERTY);
    let uri = exact.map_or(uri, |own| &own.value);
    let core = [&descriptor.common_name, &descriptor.id, uri, &descriptor.description];
    let mut whole = Row::default();
    for (name, value) in CORE_FIELDS.into_iter().zip(core) {
        if !value.is_empty() && row.get(name).is_empty() {
            whole.push(name, value);
        }
    }
    whole.append(row);
    whole
}

/// Everything in a reply that says its descriptors may not be all the matches.
pub(crate) fn result_faults(results: &Results, origin: &Arc<Origin>) -> Vec<Fault> {
    let fault = |status @ Status { code, text }: &Status| {
        let kind = match code.as_str() {
            "3.1.1" | "3.1.2" | "3.1.3" | "3.1.4" => return None,
            _ if code.starts_with("1.") || code.starts_with("2.") => return None,
            "3.1.0" => FaultKind::Requirement,
            "3.2.1" => FaultKind::Unavailable,
            "4.0.0" | "4.2.1" | "4.2.2" => FaultKind::Busy,
            _ => FaultKind::Error,
        };
        let own = || Fault::new(kind, &wording(status), origin);
        Some(Fault::relayed(kind, text).unwrap_or_else(own))
    };
    let errors = results.error.iter().map(|error| format!("Unreadable reply ({error})"));
    let errors = errors.map(|error| Fault::new(FaultKind::Error, &error, origin));
    results.statuses.iter().filter_map(fault).chain(errors).collect()
}

fn wording(status: &Status) -> String {
    format!("{} ({})", status.text.trim_end_matches('.'), status.code)
}
