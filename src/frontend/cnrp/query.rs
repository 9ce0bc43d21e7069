//! From a CNRP query to the IR.

use std::sync::Arc;

use crate::ir::text::words;
use crate::ir::{Attribute, Comparison, Hint, Pattern, Predicate, Protocol, Query, Relation};
use crate::router::Target;
use crate::wire::cnrp::{Property, without_prefix};

const MOST_PROPERTIES: usize = 256;
const MOST_TEXT_BYTES: usize = 16 << 10;

/// A status code and its text.
pub(crate) type Notice = (&'static str, String);

pub(crate) fn by_id(relation: &Arc<Relation>, id: &str) -> Result<Query, Notice> {
    let key =
        relation.key.ok_or(("5.1.0", "The resources of this service have no ids".to_owned()))?;
    Ok(query(relation, relation.compare(key, Comparison::Whole, Pattern::literal(id))))
}

/// Also returns a notice for each property that is ignored.
pub(crate) fn by_name(
    relation: &Arc<Relation>,
    common_name: &str,
    properties: &[Property],
    datasets: &[&Arc<Target>],
) -> Result<(Query, Vec<Notice>), Notice> {
    if words(common_name).next().is_none() {
        return Err(("4.1.0", "The common name has no word in it".to_owned()));
    }
    let length = common_name.len() + properties.iter().map(|p| p.value.len()).sum::<usize>();
    if properties.len() > MOST_PROPERTIES || length > MOST_TEXT_BYTES {
        let limits =
            format!("at most {MOST_PROPERTIES} properties and {MOST_TEXT_BYTES} bytes of text");
        return Err(("4.2.0", format!("A query can have {limits}")));
    }
    let like = |attribute, value: &str| match value {
        "*" => Predicate::Always(true),
        _ => relation.compare(attribute, Comparison::Like, Pattern::starred(value)),
    };
    let (mut notices, mut range) = (Vec::new(), None);
    let mut as_sent = Vec::new();
    let mut sources: Option<Vec<Predicate>> = None;
    let mut hints: Vec<(Attribute, Vec<Predicate>)> = Vec::new();
    for Property { name, kind, value } in properties {
        let ignored = |why: &str| ("3.1.1", format!("The property '{name}' was ignored: {why}"));
        let attribute = relation.find(without_prefix(name)).or_else(|| relation.find(name));
        match (name.to_ascii_lowercase().as_str(), attribute) {
            ("range", _) => match (range, parse_range(value)) {
                (None, Some(parsed)) => range = Some(parsed),
                _ => notices.push(ignored("give one start and length, counted from 1, as in 1-5")),
            },
            ("dataseturi", _) if value == "*" => {
                sources.get_or_insert_default().push(Predicate::Always(true))
            }
            ("dataseturi", _) => {
                let found = datasets.iter().find(|target| target.dataset() == value);
                let place = found.map(|target| Pattern::literal(&target.binding.origin.location));
                sources
                    .get_or_insert_default()
                    .extend(place.map(|place| {
                        relation.compare(relation.source(), Comparison::Whole, place)
                    }));
                notices.extend(
                    found
                        .is_none()
                        .then(|| ("3.1.5", format!("The dataset {value} is not served here"))),
                );
            }
            (_, None) => notices.push(ignored("this service does not know it")),
            _ if words(value).next().is_none() => notices.push(ignored("it has no value")),
            // §4.2.1.1: repeats of one property are alternatives.
            (_, Some(attribute)) => {
                let condition = like(attribute, value);
                let term = if let Predicate::Term(term) = &condition {
                    Some(Arc::clone(term))
                } else {
                    None
                };
                as_sent.push(Hint { attribute, kind: kind.clone(), term });
                match hints.iter_mut().find(|(own, _)| *own == attribute) {
                    Some((_, alternatives)) => alternatives.push(condition),
                    None => hints.push((attribute, vec![condition])),
                }
            }
        }
    }
    // §4.2.1.1: their order is an order of preference.
    let ranked = hints.iter().filter(|(_, alternatives)| alternatives.len() > 1);
    let preferences = ranked.flat_map(|(_, alternatives)| alternatives.clone()).collect();
    let hints =
        hints.into_iter().map(|(_, alternatives)| alternatives).chain(sources).map(Predicate::any);
    let mut query = query(
        relation,
        Predicate::all([like(relation.common_name, common_name)].into_iter().chain(hints)),
    );
    (query.arrangement.preferences, query.hints) = (preferences, as_sent);
    if let Some((start, length)) = range {
        (query.arrangement.skip, query.arrangement.limit) = (start - 1, Some(length));
    }
    Ok((query, notices))
}

fn query(relation: &Arc<Relation>, predicate: Predicate) -> Query {
    let mut query = Query::new(relation, predicate, Protocol::Cnrp);
    query.arrangement.repeatable = true;
    query.takes_referrals = true;
    query
}

/// §4.1.3 writes `1-5`, and appendix A.1 writes `1,5`.
fn parse_range(text: &str) -> Option<(usize, usize)> {
    let (start, length) = text.split_once(['-', ','])?;
    let positive = |text: &str| text.trim().parse().ok().filter(|number| *number > 0);
    positive(start).zip(positive(length))
}
