//! Builds a CNRP query. How a service matches names is left to it (§4.1.4), so what can be
//! sent depends on its [`NameMatching`].

use std::sync::Arc;

use super::{COMMON_NAME, Cnrp, ID};
use crate::backend::mapping::{Condition, ExactTerms, Prepared, ResolvedMapping, UnsupportedError};
use crate::backend::remote::Projection;
use crate::config::NameMatching;
use crate::ir::text::{decomposed, to_upper};
use crate::ir::{CnrpProperty, Comparison, Pattern, Protocol, Term};
use crate::upstream::Request;
use crate::wire::cnrp::{self, Property};

/// This is a query document, with what is needed to interpret its reply.
pub(crate) struct CnrpRequest {
    pub document: Request,
    /// This asks for another spelling of the id after a miss, since a service may compare bytes.
    pub fallback: Option<Arc<Prepared<CnrpRequest>>>,
    /// This asks for another spelling of the id after a hit, since that may exist too.
    pub after_hit: Option<Arc<Prepared<CnrpRequest>>>,
    /// An empty reply does not prove that there is no match, because an id in another case, or with
    /// more words, could match.
    pub miss_inconclusive: bool,
    /// The service decides these terms even if it ignores the properties.
    pub exact_name_terms: ExactTerms,
    /// Some property cannot be checked in the reply.
    pub relies_on_properties: bool,
    /// The properties are a CNRP client's own hints, so it gets the results even if one is ignored.
    pub keeps_ignored_hints: bool,
    /// The request is for an id, so it cannot name a dataset.
    pub is_by_id: bool,
}

impl AsRef<Request> for CnrpRequest {
    fn as_ref(&self) -> &Request {
        &self.document
    }
}

/// Writes a query that finds every record that meets the conditions. It asks by name if it can, and
/// otherwise by id.
pub(crate) fn prepare(
    cnrp: &Cnrp,
    projection: &Projection<'_>,
    conditions: &[Condition],
) -> Result<Prepared<CnrpRequest>, UnsupportedError> {
    let conditions_on = |field: usize| {
        conditions.iter().filter(move |condition| condition.field == field && !condition.residual)
    };
    let is_native = |condition: &&Condition| {
        condition.verbatim
            && projection.query.client_protocol == Some(Protocol::Cnrp)
            && condition.term.comparison == Comparison::Like
    };
    if conditions
        .iter()
        .any(|condition| condition.residual && (is_native(&condition) || condition.field == ID))
    {
        return Err(UnsupportedError::ServerMustDecide);
    }
    let native_name = conditions_on(COMMON_NAME).find(is_native).filter(|condition| {
        cnrp.matching == NameMatching::WildcardWords
            || condition.term.pattern.as_literal().is_some()
    });
    let name = match native_name {
        Some(condition) => Some(condition.term.pattern.to_glob()),
        None => superset_value(cnrp.matching, &conditions_on(COMMON_NAME).collect::<Vec<_>>()),
    };
    let id = conditions_on(ID)
        .filter(|condition| condition.verbatim)
        .find_map(|condition| condition.term.pattern.as_literal().map(|id| (id, condition)));
    let wildcards = cnrp.matching == NameMatching::WildcardWords;
    let common_name = match (name, id) {
        (Some(name), _) => name,
        (None, Some((id, condition)))
            if !wildcards || condition.term.comparison == Comparison::Whole =>
        {
            let caseless = id.to_lowercase() == id.to_uppercase()
                && condition.term.comparison == Comparison::Whole;
            let miss_is_conclusive = wildcards
                || cnrp.plain_ids
                || caseless
                || projection.query.client_protocol == Some(Protocol::Cnrp);
            let is_opaque = projection.query.client_protocol == Some(Protocol::Cnrp);
            let typed = condition.term.typed.as_deref().filter(|_| is_opaque);
            let spellings = id_spellings(typed.unwrap_or(&id), is_opaque, cnrp.plain_ids);
            return Ok(by_id(spellings, !is_opaque, !miss_is_conclusive));
        }
        _ if wildcards && !conditions.is_empty() => "*".to_owned(),
        _ => return Err(missing_name(cnrp.matching)),
    };
    let exact_name_terms: ExactTerms =
        native_name.iter().map(|condition| Arc::clone(&condition.term)).collect();
    let mut properties = Vec::new();
    let mut exact_terms = exact_name_terms.clone();
    let mut relies_on_properties = false;
    for (field, declared) in &cnrp.query_properties {
        let readable = cnrp.schema.fields[*field].readable;
        if let Some(client_properties) = client_properties_for(cnrp, projection, *field) {
            relies_on_properties |=
                !readable || client_properties.iter().any(|property| property.is_typed());
            for CnrpProperty { value_type, term, .. } in client_properties {
                let value = term.as_ref().map_or("*".to_owned(), |term| term.pattern.to_glob());
                let value_type = value_type.clone();
                properties.push(Property { value_type, ..Property::new(&declared.name, &value) });
                if let Some(term) = term {
                    exact_terms.push(Arc::clone(term));
                }
            }
            continue;
        }
        if cnrp.is_minimal {
            continue;
        }
        let service_decides = conditions_on(*field)
            .find(|condition| is_native(condition) || (condition.verbatim && !readable));
        let service_decides = service_decides
            .filter(|condition| wildcards || condition.term.pattern.as_literal().is_some());
        let matching = if wildcards { cnrp.matching } else { NameMatching::Exact };
        let value = match service_decides {
            Some(condition) => Some(condition.term.pattern.to_glob()),
            None => superset_value(matching, &conditions_on(*field).collect::<Vec<_>>()),
        };
        if let Some(condition) = service_decides {
            exact_terms.push(Arc::clone(&condition.term));
            relies_on_properties |= !readable;
        }
        match value {
            Some(value) => properties.push(Property {
                value_type: declared.default_type.clone(),
                ..Property::new(&declared.name, &value)
            }),
            None if declared.required => {
                return Err(UnsupportedError::NoProperty { property: declared.name.clone() });
            }
            None => {}
        }
    }
    if let Some(dataset) = dataset(cnrp, projection) {
        properties.push(dataset);
    }
    let keeps_ignored_hints = projection.query.client_protocol == Some(Protocol::Cnrp)
        && exact_terms.len() > exact_name_terms.len();
    let build = |common_name, properties| {
        let request = CnrpRequest {
            exact_name_terms: exact_name_terms.clone(),
            relies_on_properties,
            keeps_ignored_hints,
            ..CnrpRequest::new(&cnrp::Request::Name { common_name, properties })
        };
        Prepared::new(request, exact_terms.clone())
    };
    // A gateway composes accents itself, but another service may compare bytes.
    let has_accents = |text: &str| decomposed(text).is_some();
    if wildcards
        || !(has_accents(&common_name)
            || properties.iter().any(|property| has_accents(&property.value)))
    {
        return Ok(build(common_name, properties));
    }
    let mut prepared = build(common_name.clone(), properties.clone());
    for property in properties.iter_mut().filter(|property| property.name != "dataseturi") {
        property.value = decomposed(&property.value).unwrap_or_else(|| property.value.clone());
    }
    prepared.decomposed =
        Some(Box::new(build(decomposed(&common_name).unwrap_or(common_name), properties)));
    Ok(prepared)
}

/// Returns the properties that a CNRP client gave for a field, if all can be sent as they are.
fn client_properties_for<'a>(
    cnrp: &Cnrp,
    projection: &Projection<'a>,
    field: usize,
) -> Option<Vec<&'a CnrpProperty>> {
    let is_on_field = |property: &&CnrpProperty| {
        *cnrp.schema.resolved(property.attribute) == ResolvedMapping::Field(field)
    };
    let client_properties: Vec<&CnrpProperty> =
        projection.query.cnrp_properties.iter().filter(is_on_field).collect();
    let attribute = client_properties.first()?.attribute;
    let can_be_sent = |term: &Arc<Term>| {
        cnrp.matching == NameMatching::WildcardWords || term.pattern.as_literal().is_some()
    };
    // If two attributes map to this field, the service would read their values as alternatives.
    let is_sendable = |property: &&CnrpProperty| {
        property.attribute == attribute && property.term.as_ref().is_none_or(can_be_sent)
    };
    if client_properties.iter().all(is_sendable) { Some(client_properties) } else { None }
}

fn dataset(cnrp: &Cnrp, projection: &Projection<'_>) -> Option<Property> {
    let uri = projection.query.dataset.as_ref().or(cnrp.dataset.as_ref())?;
    Some(Property { value_type: Some("uri".to_owned()), ..Property::new("dataseturi", uri) })
}

/// Asks for every resource, which only a service that takes wildcards can give.
pub(crate) fn full_scan(cnrp: &Cnrp, projection: &Projection<'_>) -> Option<CnrpRequest> {
    let needs_property = cnrp.query_properties.iter().any(|(_, declared)| declared.required);
    if cnrp.matching != NameMatching::WildcardWords || needs_property {
        return None;
    }
    let properties = Vec::from_iter(dataset(cnrp, projection));
    Some(CnrpRequest::new(&cnrp::Request::Name { common_name: "*".to_owned(), properties }))
}

impl CnrpRequest {
    /// Makes a request that decides none of the client's terms.
    fn new(request: &cnrp::Request) -> Self {
        Self {
            document: Request::new(request.to_document()),
            fallback: None,
            after_hit: None,
            miss_inconclusive: false,
            exact_name_terms: ExactTerms::new(),
            relies_on_properties: false,
            keeps_ignored_hints: false,
            is_by_id: matches!(request, cnrp::Request::Id(_)),
        }
    }
}

/// Returns the spellings of an id to try, starting with the one that is given. A CNRP client's own
/// id is tried only in lower case besides.
fn id_spellings(id: &str, is_opaque: bool, plain_ids: bool) -> Vec<String> {
    let lower_case = id.to_lowercase();
    let mut candidates = vec![id.to_owned(), lower_case.clone()];
    if !is_opaque && !plain_ids {
        let mut letters = lower_case.chars();
        let capitalized = letters.next().map(to_upper).into_iter().chain(letters).collect();
        candidates.extend([id.chars().map(to_upper).collect(), capitalized]);
    }
    if !is_opaque {
        let accented: Vec<_> = candidates.iter().filter_map(|id| decomposed(id)).collect();
        candidates.extend(accented);
    }
    let mut spellings = Vec::new();
    for candidate in candidates {
        if !spellings.contains(&candidate) {
            spellings.push(candidate);
        }
    }
    spellings
}

/// Makes a query by id that tries each spelling in turn. It stops at the first hit unless
/// `finds_all` is set.
fn by_id(
    mut spellings: Vec<String>,
    finds_all: bool,
    miss_inconclusive: bool,
) -> Prepared<CnrpRequest> {
    let prepare = |id: &str, fallback, after_hit, miss_inconclusive| {
        let request = CnrpRequest::new(&cnrp::Request::Id(id.to_owned()));
        let request = CnrpRequest { fallback, after_hit, miss_inconclusive, ..request };
        Prepared::new(request, ExactTerms::new())
    };
    let first = spellings.remove(0);
    // These are two chains, because a miss casts no doubt once some spelling has been found.
    let mut after_miss = None;
    let mut after_hit = None;
    for id in spellings.iter().rev() {
        after_miss = Some(Arc::new(prepare(id, after_miss, after_hit.clone(), miss_inconclusive)));
        if finds_all {
            after_hit = Some(Arc::new(prepare(id, after_hit.clone(), after_hit, false)));
        }
    }
    prepare(&first, after_miss, after_hit, miss_inconclusive)
}

/// Returns a search value that finds every record that meets the conditions, given how the service
/// matches. Returns `None` if there is no such value.
fn superset_value(matching: NameMatching, conditions: &[&Condition]) -> Option<String> {
    let terms = || conditions.iter().map(|condition| &condition.term);
    let words = || terms().flat_map(|term| &term.words);
    let fits_in_xml =
        |text: &String| !text.chars().any(|c| c.is_control() && !matches!(c, '\n' | '\t'));
    let joined = |words: Vec<String>| if words.is_empty() { None } else { Some(words.join(" ")) };
    let whole = terms().filter(|term| term.comparison == Comparison::Whole);
    match matching {
        NameMatching::Exact => whole.filter_map(|term| term.pattern.as_literal()).find(fits_in_xml),
        NameMatching::Substring => {
            let fragments =
                whole.map(|term| &term.pattern).chain(words()).flat_map(Pattern::fragments);
            let fragments =
                fragments.map(|fragment| fragment.trim().to_owned()).filter(fits_in_xml);
            fragments.filter(|fragment| !fragment.is_empty()).max_by_key(String::len)
        }
        NameMatching::Words => {
            joined(words().filter_map(Pattern::as_literal).filter(fits_in_xml).collect())
        }
        NameMatching::WildcardWords => {
            joined(words().map(Pattern::to_glob).filter(fits_in_xml).collect())
        }
    }
}

fn missing_name(matching: NameMatching) -> UnsupportedError {
    let needed = match matching {
        NameMatching::Exact => "The whole name",
        NameMatching::Words => "A whole word of the name",
        NameMatching::Substring | NameMatching::WildcardWords => "Part of the name",
    };
    UnsupportedError::NoName { needed }
}
