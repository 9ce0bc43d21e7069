//! Compares what a Ph client gets through the gateway with what a CCSO server gives it directly.

use tokio::time::Instant;

use super::questions::Question;
use super::report::Finding;
use super::target::Target;
use crate::backend::MAX_WORD_BYTES;
use crate::config::Mapping;
use crate::ir::text::normalize;
use crate::ir::{Attribute, Comparison, Predicate, Protocol};
use crate::upstream::Request;
use crate::wire::ccso::{Reply, is_sendable, parse_search_term, write_value};

/// Returns a finding if the gateway lacks an entry that the server gives, and reports no fault.
/// Questions that a Ph client could not send to the server are passed over.
pub(super) async fn compare(question: &Question, target: &mut Target<'_>) -> Option<Finding> {
    let remote = target.remote().filter(|remote| remote.protocol == Protocol::Ccso)?;
    if question.is_disjunction {
        return None;
    }
    let relation = target.relation();
    let compared =
        relation.key.filter(|key| field_of(target, *key).is_some()).unwrap_or(relation.common_name);
    let compared_field = field_of(target, compared)?.to_owned();

    let mut line = b"query".to_vec();
    let mut terms = Vec::new();
    for term in &question.terms {
        let typed = if term.is_prefix { format!("{}*", term.text) } else { term.text.clone() };
        let value = remote.charset.encode_owned(typed.clone());
        if !is_sendable(&value) || value.len() > MAX_WORD_BYTES {
            return None;
        }
        let is_quoted = term.comparison == Comparison::Whole;
        line.extend_from_slice(format!(" {}=", field_of(target, term.attribute)?).as_bytes());
        write_value(&value, is_quoted, &mut line);
        terms.push(parse_search_term(relation, term.attribute, &typed, is_quoted));
    }
    let typed_query = remote.charset.decode(&line).into_owned();
    line.extend_from_slice(format!(" return {compared_field}\r\n").as_bytes());

    target.throttle().await;
    let deadline = Instant::now() + target.upstream.config.timeout;
    let bytes = target.upstream.cluster.as_ref()?.call(&Request::new(line), deadline).await.ok()?;
    let direct = Reply::parse(&bytes, remote.charset);
    if direct.entries.is_empty() {
        return None;
    }
    let result = target.ask(Predicate::all(terms), Some(Protocol::Ccso)).await.result;
    if !result.faults.is_empty() {
        return None;
    }
    let mut given: Vec<&str> = result.records.iter().map(|record| record.get(compared)).collect();
    for entry in &direct.entries {
        let value = normalize(entry.get(&compared_field));
        let Some(position) = given.iter().position(|text| *text == value) else {
            let example = format!("{typed_query}: lacks {value:?}");
            return Some(Finding::new(
                "A Ph client gets less than from the server itself",
                &example,
                None,
            ));
        };
        given.swap_remove(position);
    }
    None
}

/// Names the server's field if the attribute is exactly that field.
fn field_of<'a>(target: &'a Target<'_>, attribute: Attribute) -> Option<&'a str> {
    match target.mapping_of(attribute)? {
        Mapping::Field(field) => Some(field),
        _ => None,
    }
}
