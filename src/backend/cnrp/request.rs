//! Builds a CNRP query. How a service matches names is its own affair (§4.1.4), so what can be
//! sent depends on its [`NameMatching`].

use std::sync::Arc;

use super::{COMMON_NAME, Cnrp, ID};
use crate::backend::dialect::Ask;
use crate::backend::pushdown::{Condition, Prepared, Settled};
use crate::backend::schema::Rule;
use crate::config::NameMatching;
use crate::ir::{Comparison, Hint, Pattern, Protocol, Term};
use crate::upstream::Request;
use crate::wire::cnrp::{self, Property};

pub(crate) struct Lookup {
    pub document: Request,
    /// The same id in lower case, since a service may hold case against us.
    pub on_a_miss: Option<Request>,
    /// Finding nothing proves nothing: an id in another case, or with more words, could match.
    pub miss_is_open: bool,
    /// What stays settled if the service ignores the properties.
    pub settled_by_name: Settled,
    /// Some property cannot be checked in the reply.
    pub relies_on_properties: bool,
    /// Such a request cannot name a dataset.
    pub is_by_id: bool,
}

impl AsRef<Request> for Lookup {
    fn as_ref(&self) -> &Request {
        &self.document
    }
}

pub(crate) fn prepare(
    cnrp: &Cnrp,
    ask: &Ask<'_>,
    conditions: &[Condition],
) -> Result<Prepared<Lookup>, String> {
    let on =
        |field: usize| conditions.iter().filter(move |own| own.field == field && !own.withheld);
    let is_native = |c: &&Condition| {
        c.verbatim
            && ask.query.dialect == Some(Protocol::Cnrp)
            && c.term.comparison == Comparison::Like
    };
    if conditions.iter().any(|own| own.withheld && (is_native(&own) || own.field == ID)) {
        return Err("Only the service can judge this".to_owned());
    }
    let native_name = on(COMMON_NAME).find(is_native).filter(|condition| {
        cnrp.matching == NameMatching::WildcardWords
            || condition.term.pattern.as_literal().is_some()
    });
    let name = match native_name {
        Some(condition) => Some(condition.term.pattern.to_starred()),
        None => sure_value(cnrp.matching, &on(COMMON_NAME).collect::<Vec<_>>()),
    };
    let id =
        on(ID).filter(|c| c.verbatim).find_map(|c| c.term.pattern.as_literal().map(|id| (id, c)));
    let wildcards = cnrp.matching == NameMatching::WildcardWords;
    let common_name = match (name, id) {
        (Some(name), _) => name,
        (None, Some((id, c))) if !wildcards || c.term.comparison == Comparison::Whole => {
            let caseless =
                id.to_lowercase() == id.to_uppercase() && c.term.comparison == Comparison::Whole;
            let is_sure = wildcards
                || cnrp.plain_ids
                || caseless
                || ask.query.dialect == Some(Protocol::Cnrp);
            return Ok(by_id(id, !is_sure));
        }
        _ if wildcards && !conditions.is_empty() => "*".to_owned(),
        _ => return Err(missing_name(cnrp.matching)),
    };
    let settled_by_name: Settled = native_name.iter().map(|c| Arc::clone(&c.term)).collect();
    let (mut properties, mut settled, mut relies_on_properties) =
        (Vec::new(), settled_by_name.clone(), false);
    for (field, declared) in &cnrp.query_properties {
        let readable = cnrp.schema.fields[*field].readable;
        if let Some(hints) = hints_for(cnrp, ask, *field) {
            relies_on_properties |= !readable || hints.iter().any(|hint| hint.is_typed());
            for Hint { kind, term, .. } in hints {
                let value = term.as_ref().map_or("*".to_owned(), |term| term.pattern.to_starred());
                let kind = kind.clone();
                properties.push(Property { kind, ..Property::new(&declared.name, &value) });
                settled.extend(term.clone());
            }
            continue;
        }
        if cnrp.is_minimal {
            continue;
        }
        let decided_there = on(*field).find(|c| is_native(c) || (c.verbatim && !readable));
        let decided_there =
            decided_there.filter(|c| wildcards || c.term.pattern.as_literal().is_some());
        let matching = if wildcards { cnrp.matching } else { NameMatching::Exact };
        let value = match decided_there {
            Some(condition) => Some(condition.term.pattern.to_starred()),
            None => sure_value(matching, &on(*field).collect::<Vec<_>>()),
        };
        settled.extend(decided_there.map(|condition| Arc::clone(&condition.term)));
        relies_on_properties |= decided_there.is_some() && !readable;
        match value {
            Some(value) => properties.push(Property {
                kind: declared.default_type.clone(),
                ..Property::new(&declared.name, &value)
            }),
            None if declared.required => {
                return Err(format!("A whole value of {} is needed", declared.name));
            }
            None => {}
        }
    }
    properties.extend(dataset(cnrp, ask));
    let document = Request::new(cnrp::Request::Name { common_name, properties }.to_document());
    Ok(Prepared::new(
        Lookup {
            document,
            on_a_miss: None,
            miss_is_open: false,
            settled_by_name,
            relies_on_properties,
            is_by_id: false,
        },
        settled,
    ))
}

/// What a CNRP client has said of a field, if all of it can be sent as it is.
fn hints_for<'a>(cnrp: &Cnrp, ask: &Ask<'a>, field: usize) -> Option<Vec<&'a Hint>> {
    let is_on_field = |hint: &&Hint| *cnrp.schema.rule(hint.attribute) == Rule::Field(field);
    let hints: Vec<&Hint> = ask.query.hints.iter().filter(is_on_field).collect();
    let attribute = hints.first()?.attribute;
    let can_be_sent = |term: &Arc<Term>| {
        cnrp.matching == NameMatching::WildcardWords || term.pattern.as_literal().is_some()
    };
    // The service would take those of two attributes for alternatives.
    hints
        .iter()
        .all(|hint| hint.attribute == attribute && hint.term.as_ref().is_none_or(can_be_sent))
        .then_some(hints)
}

fn dataset(cnrp: &Cnrp, ask: &Ask<'_>) -> Option<Property> {
    let uri = ask.query.dataset.as_ref().or(cnrp.dataset.as_ref())?;
    Some(Property { kind: Some("uri".to_owned()), ..Property::new("dataseturi", uri) })
}

pub(crate) fn everything(cnrp: &Cnrp, ask: &Ask<'_>) -> Option<Lookup> {
    let demanding = cnrp.query_properties.iter().any(|(_, declared)| declared.required);
    let any = cnrp::Request::Name {
        common_name: "*".to_owned(),
        properties: Vec::from_iter(dataset(cnrp, ask)),
    };
    (cnrp.matching == NameMatching::WildcardWords && !demanding).then(|| plain(&any, None))
}

fn plain(request: &cnrp::Request, on_a_miss: Option<&cnrp::Request>) -> Lookup {
    let document = |request: &cnrp::Request| Request::new(request.to_document());
    Lookup {
        document: document(request),
        on_a_miss: on_a_miss.map(document),
        miss_is_open: false,
        settled_by_name: Settled::new(),
        relies_on_properties: false,
        is_by_id: matches!(request, cnrp::Request::Id(_)),
    }
}

fn by_id(id: String, miss_is_open: bool) -> Prepared<Lookup> {
    let lower = Some(id.to_lowercase()).filter(|lower| *lower != id).map(cnrp::Request::Id);
    Prepared::new(
        Lookup { miss_is_open, ..plain(&cnrp::Request::Id(id), lower.as_ref()) },
        Settled::new(),
    )
}

/// A text for which a service that matches in this way finds all that the conditions do.
fn sure_value(matching: NameMatching, conditions: &[&Condition]) -> Option<String> {
    let terms = || conditions.iter().map(|condition| &condition.term);
    let words = || terms().flat_map(|term| &term.words);
    let carried =
        |text: &String| !text.chars().any(|c| c.is_control() && !matches!(c, '\n' | '\t'));
    let joined = |words: Vec<String>| (!words.is_empty()).then(|| words.join(" "));
    let whole = terms().filter(|term| term.comparison == Comparison::Whole);
    match matching {
        NameMatching::Exact => whole.filter_map(|term| term.pattern.as_literal()).find(carried),
        NameMatching::Substring => {
            let fragments =
                whole.map(|term| &term.pattern).chain(words()).flat_map(Pattern::fragments);
            let fragments = fragments.map(|fragment| fragment.trim().to_owned()).filter(carried);
            fragments.filter(|fragment| !fragment.is_empty()).max_by_key(String::len)
        }
        NameMatching::Words => {
            joined(words().filter_map(Pattern::as_literal).filter(carried).collect())
        }
        NameMatching::WildcardWords => {
            joined(words().map(Pattern::to_starred).filter(carried).collect())
        }
    }
}

fn missing_name(matching: NameMatching) -> String {
    let what = match matching {
        NameMatching::Exact => "The whole name",
        NameMatching::Words => "A whole word of the name",
        NameMatching::Substring | NameMatching::WildcardWords => "Part of the name",
    };
    format!("{what}, or an id, is needed")
}
