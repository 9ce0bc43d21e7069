//! Answers one CNRP document with another, whatever carried it.

use std::sync::Arc;

use super::query::{self, Notice};
use crate::directory::Merged;
use crate::frontend::{Service, Session};
use crate::ir::{Attribute, FaultKind, Origin, Relation, source};
use crate::wire::cnrp::{Request, ResultsWriter, ServiceDescription, property_name};

/// `own_uri` is how the client reached this service.
pub(crate) async fn resolve(
    session: &Session,
    service: &Service,
    own_uri: &str,
    document: &[u8],
) -> Vec<u8> {
    let mut results = ResultsWriter::new();
    if let Err((code, text)) = respond(session, service, own_uri, document, &mut results).await {
        if code == "4.1.0" {
            session.note_invalid();
        }
        results.status(code, None, &text);
    }
    results.finish()
}

/// Writes nothing if it fails.
async fn respond(
    session: &Session,
    service: &Service,
    own_uri: &str,
    document: &[u8],
    results: &mut ResultsWriter,
) -> Result<(), Notice> {
    let relation = service.settings.relation.as_ref().ok_or(("5.2.0", "No relation".to_owned()))?;
    let description = format!("{} at {}", relation.name, service.directory.name);
    let request = Request::parse(document);
    let (query, notices) = match request
        .map_err(|e| ("4.1.0", format!("Unreadable request: {e}")))?
    {
        Request::Service => {
            let properties = properties(relation);
            let properties: Vec<&str> = properties.iter().map(|(name, _)| name.as_str()).collect();
            results.full_service(&ServiceDescription {
                uri: own_uri,
                description: &description,
                properties: &properties,
            });
            return Ok(());
        }
        Request::Id(id) => (query::by_id(relation, &id)?, Vec::new()),
        Request::Name { common_name, properties } => {
            query::by_name(relation, &common_name, &properties)?
        }
    };
    let merged = session.search(service, query).await;
    let merged = merged.map_err(|too_many| ("4.2.0", format!("{too_many}; ask for a range")))?;
    results.service(0, own_uri, &description);
    write_answer(results, relation, &merged, &notices);
    Ok(())
}

/// The attributes that have no place of their own in a descriptor.
fn properties(relation: &Relation) -> Vec<(String, Attribute)> {
    let placed = [Some(relation.common_name), relation.key, relation.uri];
    let others = relation.attributes().filter(|attribute| !placed.contains(&Some(*attribute)));
    others.map(|attribute| (property_name(relation.name_of(attribute)), attribute)).collect()
}

fn write_answer(
    results: &mut ResultsWriter,
    relation: &Relation,
    merged: &Merged,
    notices: &[Notice],
) {
    let mut origins: Vec<&Arc<Origin>> = Vec::new();
    for origin in merged.origins.iter().chain(merged.faults.iter().map(|fault| &fault.origin)) {
        if origins.iter().all(|known| known.location != origin.location) {
            origins.push(origin);
            results.service(origins.len(), &origin.location, &origin.description);
        }
    }
    let number =
        |location: &str| origins.iter().position(|o| o.location == location).map_or(0, |at| at + 1);
    notices.iter().for_each(|(code, text)| results.status(code, None, text));
    for fault in &merged.faults {
        let code = match fault.kind {
            FaultKind::Unavailable => "3.2.1",
            FaultKind::Busy | FaultKind::Error => "3.2.0",
            FaultKind::Requirement => "3.1.0",
        };
        results.status(code, Some(number(&fault.origin.location)), &fault.to_string());
    }
    if merged.records.is_empty() && merged.faults.is_empty() {
        results.status("2.1.0", None, "No resources to return");
    }
    let (properties, description) = (properties(relation), relation.find("description"));
    for record in &merged.records {
        let value = |attribute: Option<Attribute>| attribute.map_or("", |own| record.get(own));
        let source = record.get(relation.source());
        let uri = Some(value(relation.uri)).filter(|uri| !uri.is_empty()).unwrap_or(source);
        let core = [record.get(relation.common_name), value(relation.key), uri, value(description)];
        let present = properties.iter().map(|(name, own)| (name.as_str(), record.get(*own)));
        results.descriptor(
            number(source::location(source)),
            core,
            present.filter(|(_, v)| !v.is_empty()),
        );
    }
}
