//! From the arguments of `query` to the IR.

use std::sync::Arc;

use smallvec::SmallVec;

use super::fields;
use crate::ir::{Attribute, Predicate, Protocol, Query, Relation, text};
use crate::wire::ccso::{Argument, Selection, search_term};

const MOST_TERMS: usize = 256;

/// A field to print.
pub(crate) struct Column<'a> {
    pub name: &'a str,
    pub attribute: Attribute,
    /// Asked for by name, so that its absence is reported.
    pub named: bool,
}

/// Reply codes with their texts.
pub(crate) type Complaints = Vec<(i32, String)>;

pub(crate) fn translate<'a>(
    relation: &'a Arc<Relation>,
    arguments: &[Argument],
) -> Result<(Query, Vec<Column<'a>>), Complaints> {
    if arguments.len() > MOST_TERMS {
        return Err(vec![(
            520,
            format!("A query can have at most {MOST_TERMS} terms and fields."),
        )]);
    }
    let selection = Selection::split(arguments);
    let mut complaints = Complaints::new();
    let predicate = predicate(relation, selection.terms, &mut complaints);
    let mut columns = Vec::with_capacity(selection.returned.len());
    for argument in selection.returned.iter().filter(|a| !a.value.eq_ignore_ascii_case("all")) {
        match fields::find(relation, &argument.value).filter(|_| argument.field.is_none()) {
            Some((name, attribute)) => columns.push(Column { name, attribute, named: true }),
            None => complaints.push((507, fields::unknown(&argument.value))),
        }
    }
    if !complaints.is_empty() {
        return Err(complaints);
    }
    if columns.is_empty() || columns.len() < selection.returned.len() {
        let column =
            |attribute| Column { name: relation.lower_name_of(attribute), attribute, named: false };
        columns = relation.attributes().map(column).collect();
    }
    let mut query = Query::new(relation, predicate, Protocol::Ccso);
    query.projection.clear();
    query.projection.extend(columns.iter().map(|column| column.attribute));
    Ok((query, columns))
}

fn predicate(relation: &Relation, terms: &[Argument], complaints: &mut Complaints) -> Predicate {
    if terms.is_empty() {
        complaints.push((515, "no non-null key field in query.".to_owned()));
    }
    let mut parts = SmallVec::<[_; 4]>::new();
    for Argument { field, value, quoted } in terms {
        let attribute = match field.as_deref().map(|field| (field, fields::find(relation, field))) {
            None => relation.common_name,
            Some((_, Some((_, attribute)))) => attribute,
            Some((field, None)) => {
                complaints.push((507, fields::unknown(field)));
                continue;
            }
        };
        if text::words(value).next().is_none() {
            complaints.push((
                512,
                format!("{}:no word to search for.", relation.lower_name_of(attribute)),
            ));
        }
        parts.push(search_term(relation, attribute, value, *quoted));
    }
    Predicate::all(parts)
}
