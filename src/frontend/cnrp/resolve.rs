//! Answers one CNRP document with another, whatever carried it.

use bytes::Bytes;

use super::query::{self, Notice};
use crate::frontend::replay::Question;
use crate::frontend::report::Summary;
use crate::frontend::{Service, Session};
use crate::ir::{Attribute, FaultKind, Path, Query, Referral, Relation, source};
use crate::router::{Grounds, Merged};
use crate::wire::cnrp::{
    Request, ResultsWriter, ServiceDescription, URI_PROPERTY, as_uri, prefix_of, without_prefix,
};

pub(crate) struct Asker<'a> {
    pub session: &'a Session,
    pub service: &'a Service,
    /// How the client reached this service.
    pub own_uri: &'a str,
    pub path: Path,
}

pub(crate) async fn resolve(asker: Asker<'_>, document: &[u8]) -> Bytes {
    let Asker { session, service, own_uri, .. } = asker;
    let question =
        Question { service, client: session.peer, setting: own_uri.as_bytes(), request: document };
    let question = Some(question).filter(|_| asker.path.is_empty());
    if let Some(repeat) = question.as_ref().and_then(Question::repeat) {
        return repeat.take().clone();
    }
    let mut results = ResultsWriter::new();
    let repeatable =
        Box::pin(respond(&asker, document, &mut results)).await.unwrap_or_else(|(code, text)| {
            if code == "4.1.0" {
                session.note_invalid();
            }
            results.status(code, None, &text);
            None
        });
    let reply = results.finish();
    if let Some((question, (grounds, summary))) = question.zip(repeatable) {
        question.keep(&reply, grounds, summary);
    }
    reply.into()
}

/// Writes nothing if it fails. Returns what it takes to repeat the answer, if it may be.
async fn respond(
    asker: &Asker<'_>,
    document: &[u8],
    results: &mut ResultsWriter,
) -> Result<Option<(Grounds, Summary)>, Notice> {
    let Asker { session, service, own_uri, .. } = *asker;
    let relation = service.settings.relation.as_ref().ok_or(("5.2.0", "No relation".to_owned()))?;
    let description = [&relation.name, " at ", &service.directory.name].concat();
    let reachable = || service.directory.reachable(relation, session.client(service));
    let (request, is_valid) = Request::parse(document)
        .map_err(|error| ("4.1.0", format!("Unreadable request: {error}")))?;
    let (query, mut notices) = match &request {
        Request::Service => {
            let names: Vec<String> =
                properties(relation).map(|(name, _)| [prefix_of(name), name].concat()).collect();
            let properties: Vec<&str> = names.iter().map(String::as_str).collect();
            let datasets: Vec<String> =
                reachable().iter().map(|target| target.dataset().to_owned()).collect();
            results.full_service(&ServiceDescription {
                uri: own_uri,
                description: &description,
                datasets: &datasets,
                properties: &properties,
            });
            return Ok(None);
        }
        Request::Id(id) => (query::by_id(relation, id)?, Vec::new()),
        Request::Name { common_name, properties } => {
            let datasets = if properties.is_empty() { Vec::new() } else { reachable() };
            let (mut query, notices) =
                query::by_name(relation, common_name, properties, &datasets)?;
            if !asker.path.is_empty() {
                // Another gateway counts on the matching that we declare, not on our upstreams' own.
                query.dialect = None;
                let typed = query.hints.iter().filter(|hint| hint.is_typed());
                let typed: Vec<Attribute> = typed.map(|hint| hint.attribute).collect();
                query.hints.retain(|hint| typed.contains(&hint.attribute));
            }
            (query, notices)
        }
    };
    notices.extend((!is_valid).then(|| {
        ("3.1.2", "The query does not follow the DTD; what does not fit was ignored".to_owned())
    }));
    let (plan, report) = session.plan(service, Query { path: asker.path.clone(), ..query }, false);
    let (mut merged, summary) = report
        .merge(&plan, None)
        .await
        .map_err(|too_many| ("4.2.0", format!("{too_many}; ask for a range")))?;
    if let (Request::Id(id), Some(key)) = (&request, relation.key)
        && merged.records.iter().any(|record| record.get(key) == id)
    {
        // §4.1.1: ids are opaque, so one in another case is another resource.
        merged.records.retain(|record| record.get(key) == id);
    }
    results.service(0, own_uri, None, &[], &description);
    write_answer(results, relation, &merged, &notices);
    Ok(merged.grounds.map(|grounds| (grounds, summary)))
}

/// The attributes that have no place of their own in a descriptor.
fn properties(relation: &Relation) -> impl Iterator<Item = (&str, Attribute)> {
    let placed = [Some(relation.common_name), relation.key, relation.uri];
    let others = relation.attributes().filter(move |attribute| !placed.contains(&Some(*attribute)));
    others.map(|attribute| (relation.lower_name_of(attribute), attribute))
}

/// Declares a service for each upstream that has records or a fault. Returns their locations.
fn write_origins<'a>(results: &mut ResultsWriter, merged: &'a Merged) -> Vec<&'a str> {
    let answering =
        merged.sources.iter().map(|target| (&target.binding.origin, Some(target.dataset())));
    let mut locations = Vec::new();
    for (origin, dataset) in
        answering.chain(merged.faults.iter().map(|fault| (&fault.origin, None)))
    {
        if !locations.contains(&origin.location.as_str()) {
            locations.push(origin.location.as_str());
            results.service(locations.len(), &origin.location, dataset, &[], &origin.description);
        }
    }
    locations
}

fn write_answer(
    results: &mut ResultsWriter,
    relation: &Relation,
    merged: &Merged,
    notices: &[Notice],
) {
    let locations = write_origins(results, merged);
    let number =
        |location: &str| locations.iter().position(|own| *own == location).map_or(0, |at| at + 1);
    let referrals = (locations.len() + 1..).zip(&merged.referrals);
    for (number, Referral { service, servers, dataset }) in referrals.clone() {
        results.service(number, service, dataset.as_deref(), servers, "");
    }
    notices.iter().for_each(|(code, text)| results.status(code, None, text));
    for fault in &merged.faults {
        let code = match fault.kind {
            FaultKind::Unavailable => "3.2.1",
            FaultKind::Busy | FaultKind::Error => "3.2.0",
            FaultKind::Requirement => "3.1.0",
        };
        results.status(code, Some(number(&fault.origin.location)), &fault.to_string());
    }
    let all_searched = merged.faults.is_empty()
        && merged.referrals.is_empty()
        && notices.iter().all(|(code, _)| *code != "3.1.5");
    if merged.records.is_empty() && all_searched {
        results.status("2.1.0", None, "No resources to return");
    }
    let description = relation.find("description");
    for record in &merged.records {
        let value = |attribute: Option<Attribute>| attribute.map_or("", |own| record.get(own));
        let source = record.get(relation.source());
        let (given, uri) = (value(relation.uri), as_uri(value(relation.uri)));
        let uri = uri.as_deref().unwrap_or(source);
        let core = [record.get(relation.common_name), value(relation.key), uri, value(description)];
        let present = properties(relation).map(|(name, own)| (name, record.get(own)));
        let present = present.chain((given != uri).then(|| (without_prefix(URI_PROPERTY), given)));
        results.descriptor(
            number(source::location(source)),
            core,
            present.filter(|(_, value)| !value.is_empty()),
        );
    }
    referrals.for_each(|(number, referral)| results.referral(number, referral.dataset.is_some()));
}
