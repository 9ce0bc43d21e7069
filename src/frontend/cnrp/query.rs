//! Translates a CNRP query to the IR.
//!
//! A property that cannot be used does not fail the query. It is left out, with a warning.

use std::sync::Arc;

use super::status::{RequestError, Warning};
use crate::ir::text::words;
use crate::ir::{
    Attribute, CnrpProperty, Comparison, Pattern, Predicate, Protocol, Query, Relation, Term,
};
use crate::router::BoundUpstream;
use crate::wire::cnrp::{Property, strip_property_prefix};

pub(super) const MAX_PROPERTIES: usize = 256;
pub(super) const MAX_TEXT_BYTES: usize = 16 << 10;

/// Translates a query for the resource that has this id.
pub(crate) fn by_id(relation: &Arc<Relation>, id: &str) -> Result<Query, RequestError> {
    let key = relation.key.ok_or(RequestError::NoIds)?;
    let mut term = Term::new(key, Comparison::Whole, Pattern::literal(id));
    // The pattern has its accents composed, and a CNRP upstream must get the id as it is.
    if !id.is_ascii() {
        term.typed = Some(id.into());
    }
    Ok(new_query(relation, term.into()))
}

/// Translates a query by common name, and returns a warning for each property that is ignored.
/// `upstreams` are those that a `dataseturi` property may name.
pub(crate) fn by_name<'a>(
    relation: &Arc<Relation>,
    common_name: &str,
    properties: &'a [Property],
    upstreams: &[&Arc<BoundUpstream>],
) -> Result<(Query, Vec<Warning<'a>>), RequestError> {
    if words(common_name).next().is_none() {
        return Err(RequestError::EmptyName);
    }
    let value_bytes: usize = properties.iter().map(|property| property.value.len()).sum();
    if properties.len() > MAX_PROPERTIES || common_name.len() + value_bytes > MAX_TEXT_BYTES {
        return Err(RequestError::TooLarge);
    }
    let mut warnings = Vec::new();
    let mut range = None;
    // These are the properties as the client sent them, for passing on to CNRP upstreams.
    let mut cnrp_properties = Vec::new();
    // This stays `None` unless a dataset is named. An empty list matches no record.
    let mut datasets: Option<Vec<Predicate>> = None;
    let mut conditions: Vec<(Attribute, Vec<Predicate>)> = Vec::new();
    for Property { name, value_type, value } in properties {
        let ignored = |reason| Warning::IgnoredProperty { name, reason };
        if name.eq_ignore_ascii_case("range") {
            match parse_range(value) {
                Some(parsed) if range.is_none() => range = Some(parsed),
                _ => warnings.push(ignored("give one start and length, counted from 1, as in 1-5")),
            }
            continue;
        }
        if name.eq_ignore_ascii_case("dataseturi") {
            let alternatives = datasets.get_or_insert_default();
            match dataset_predicate(relation, value, upstreams) {
                Some(predicate) => alternatives.push(predicate),
                None => warnings.push(Warning::UnknownDataset(value)),
            }
            continue;
        }
        let Some(attribute) =
            relation.find(strip_property_prefix(name)).or_else(|| relation.find(name))
        else {
            warnings.push(ignored("this service does not know it"));
            continue;
        };
        if words(value).next().is_none() {
            warnings.push(ignored("it has no value"));
            continue;
        }
        let predicate = like(relation, attribute, value);
        let term = match &predicate {
            Predicate::Term(term) => Some(Arc::clone(term)),
            _ => None,
        };
        cnrp_properties.push(CnrpProperty { attribute, value_type: value_type.clone(), term });
        // Repeats of one property are alternatives (§4.2.1.1).
        match conditions.iter_mut().find(|(seen, _)| *seen == attribute) {
            Some((_, alternatives)) => alternatives.push(predicate),
            None => conditions.push((attribute, vec![predicate])),
        }
    }
    // The order of a property's alternatives is an order of preference (§4.2.1.1).
    let preferences = conditions
        .iter()
        .filter(|(_, alternatives)| alternatives.len() > 1)
        .flat_map(|(_, alternatives)| alternatives.clone())
        .collect();
    let name_predicate = like(relation, relation.common_name, common_name);
    let property_predicates = conditions
        .into_iter()
        .map(|(_, alternatives)| alternatives)
        .chain(datasets)
        .map(Predicate::any);
    let predicate = Predicate::all([name_predicate].into_iter().chain(property_predicates));
    let mut query = new_query(relation, predicate);
    query.paging.preferences = preferences;
    query.cnrp_properties = cnrp_properties;
    if let Some((start, length)) = range {
        query.paging.offset = start - 1;
        query.paging.limit = Some(length);
    }
    Ok((query, warnings))
}

fn new_query(relation: &Arc<Relation>, predicate: Predicate) -> Query {
    let mut query = Query::new(relation, predicate, Protocol::Cnrp);
    query.paging.stable_order = true;
    query.accepts_referrals = true;
    query
}

/// Returns the predicate for one value of an attribute. A lone `*` matches every record.
fn like(relation: &Relation, attribute: Attribute, value: &str) -> Predicate {
    if value == "*" {
        return Predicate::Always(true);
    }
    relation.compare(attribute, Comparison::Like, Pattern::from_glob(value))
}

/// Returns the predicate that selects a dataset's records, or `None` if no upstream has that URI.
fn dataset_predicate(
    relation: &Relation,
    uri: &str,
    upstreams: &[&Arc<BoundUpstream>],
) -> Option<Predicate> {
    if uri == "*" {
        return Some(Predicate::Always(true));
    }
    let upstream = upstreams.iter().find(|upstream| upstream.dataset() == uri)?;
    let location = Pattern::literal(&upstream.mapping.upstream_id.location);
    Some(relation.compare(relation.source(), Comparison::Whole, location))
}

/// Parses a start and a length. Both `1-5` (§4.1.3) and `1,5` (appendix A.1) are accepted.
fn parse_range(text: &str) -> Option<(usize, usize)> {
    let (start, length) = text.split_once(['-', ','])?;
    let start = start.trim().parse().ok()?;
    let length = length.trim().parse().ok()?;
    if start == 0 || length == 0 {
        return None;
    }
    Some((start, length))
}
