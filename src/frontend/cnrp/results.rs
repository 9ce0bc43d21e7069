//! Writes a query's result as a results document, a long one part by part as the client reads it.
//!
//! Results refer to services by number. The gateway is service 0, and is followed by the upstreams
//! that have records or faults, and then by the targets of referrals.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{self, StreamExt};

use super::status::Warning;
use crate::ir::{Attribute, FaultKind, Record, Referral, Relation, UpstreamId, source};
use crate::net::http::{PART_BYTES, ResponseBody};
use crate::router::QueryResult;
use crate::sync::drop_in_background;
use crate::sync::yield_slice;
use crate::wire::cnrp::{CORE_PROPERTIES, ResultsWriter, as_uri, strip_property_prefix};

/// A query's result, with all that is needed to write it.
pub(super) struct Results {
    pub relation: Arc<Relation>,
    pub result: QueryResult,
    /// An id that every record has, perhaps among others.
    pub asked_id: Option<String>,
}

impl Results {
    /// Returns each upstream that has records or a fault, with its dataset, in the order of their
    /// numbers.
    fn upstream_services(&self) -> Vec<(&UpstreamId, Option<&str>)> {
        let sources = self.result.sources.iter();
        let with_records =
            sources.map(|upstream| (&*upstream.mapping.upstream_id, Some(upstream.dataset())));
        let with_faults = self.result.faults.iter().map(|fault| (&*fault.upstream_id, None));
        let mut services: Vec<(&UpstreamId, Option<&str>)> = Vec::new();
        for (id, dataset) in with_records.chain(with_faults) {
            if services.iter().all(|(declared, _)| declared.location != id.location) {
                services.push((id, dataset));
            }
        }
        services
    }

    /// Writes the services after the gateway's own, and then the statuses.
    pub(super) fn write_head(&self, writer: &mut ResultsWriter, warnings: &[Warning<'_>]) {
        let result = &self.result;
        let services = self.upstream_services();
        for (number, (id, dataset)) in (1..).zip(&services) {
            writer.service(number, &id.location, *dataset, &[], &id.description);
        }
        for (number, referral) in (services.len() + 1..).zip(&result.referrals) {
            let Referral { service, servers, dataset } = referral;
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
            writer.status(
                code,
                Some(service_number(&services, &fault.upstream_id.location)),
                &fault.to_string(),
            );
        }
        let is_complete = result.faults.is_empty()
            && result.referrals.is_empty()
            && !warnings.iter().any(|warning| matches!(warning, Warning::UnknownDataset(_)));
        if result.records.is_empty() && is_complete {
            writer.status("2.1.0", None, "No resources to return");
        }
    }

    /// Writes descriptors from the record at `start` on, until the part is full. It returns where the
    /// next part starts, or writes the referrals and returns `None` if no record is left.
    pub(super) fn write_part(&self, writer: &mut ResultsWriter, start: usize) -> Option<usize> {
        let relation = &*self.relation;
        let services = self.upstream_services();
        let description = relation.find("description");
        for (index, record) in self.result.records.iter().enumerate().skip(start) {
            if writer.len() >= PART_BYTES {
                return Some(index);
            }
            let number = service_number(&services, source::location(record.get(relation.source())));
            write_descriptor(
                writer,
                number,
                relation,
                description,
                record,
                self.asked_id.as_deref(),
            );
        }
        for (number, referral) in (services.len() + 1..).zip(&self.result.referrals) {
            writer.referral(number, referral.dataset.is_some());
        }
        None
    }

    /// Returns a part after the first, and where the next one starts.
    fn later_part(&self, start: usize) -> (Vec<u8>, Option<usize>) {
        let mut writer = ResultsWriter::continuation(2 * PART_BYTES);
        match self.write_part(&mut writer, start) {
            Some(next) => (writer.into_part(), Some(next)),
            None => (writer.finish(), None),
        }
    }

    /// Returns a body that has `first_part`, and then the records from `start` on.
    ///
    /// The parts are written twice, the first time only to add up their lengths. A client thus gets a
    /// Content-Length, and need not know the chunked encoding.
    pub(super) async fn into_body(self, first_part: Vec<u8>, start: usize) -> ResponseBody {
        let mut length = first_part.len();
        let mut next = Some(start);
        while let Some(start) = next {
            let part;
            (part, next) = self.later_part(start);
            length += part.len();
            yield_slice().await;
        }
        let later_parts = stream::unfold(Some((self, start)), |state| async move {
            let (results, start) = state?;
            let (part, next) = results.later_part(start);
            let Some(next) = next else {
                drop_in_background(results);
                return Some((part, None));
            };
            Some((part, Some((results, next))))
        });
        let parts = stream::iter([first_part]).chain(later_parts).map(Bytes::from);
        ResponseBody::in_parts(parts, Some(length as u64))
    }
}

fn service_number(services: &[(&UpstreamId, Option<&str>)], location: &str) -> usize {
    services.iter().position(|(id, _)| id.location == location).map_or(0, |index| index + 1)
}

/// Returns the attributes that a descriptor lists as properties, with their names. Those are all
/// but the common name, the key and the URI.
pub(super) fn property_attributes(relation: &Relation) -> impl Iterator<Item = (&str, Attribute)> {
    let core = [Some(relation.common_name), relation.key, relation.uri];
    relation
        .attributes()
        .filter(move |attribute| !core.contains(&Some(*attribute)))
        .map(|attribute| (relation.lower_name_of(attribute), attribute))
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
