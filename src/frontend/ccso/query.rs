//! Translates the arguments of the `query` command to the IR.
//!
//! Translation goes on after an error, so that the client is told of all its mistakes at once.

use std::sync::Arc;

use smallvec::SmallVec;

use super::fields::{self, UnknownFieldError};
use crate::ir::{Attribute, Predicate, Protocol, Query, Relation, text};
use crate::wire::ccso::{Argument, QueryArguments, parse_search_term};

const MAX_ARGUMENTS: usize = 256;

/// A field to print for each entry.
pub(crate) struct Column<'a> {
    pub name: &'a str,
    pub attribute: Attribute,
    /// Whether the client asked for the field by name. Only then is its absence reported.
    pub is_requested: bool,
}

/// One mistake in a query. Each is sent to the client as a reply line.
#[derive(Debug, thiserror::Error)]
pub(crate) enum QueryError {
    /// The terms and returned fields together are too many.
    #[error("A query can have at most {MAX_ARGUMENTS} terms and fields.")]
    TooManyArguments,
    /// The query has nothing to search for.
    #[error("no non-null key field in query.")]
    NoTerms,
    /// A term or the `return` clause names a field that the relation does not have.
    #[error(transparent)]
    UnknownField(#[from] UnknownFieldError),
    /// The value of a term has no word in it.
    #[error("{field}:no word to search for.")]
    NoWords { field: String },
}

impl QueryError {
    /// Returns the CCSO reply code.
    pub(crate) fn code(&self) -> i32 {
        match self {
            Self::TooManyArguments => 520,
            Self::NoTerms => 515,
            Self::UnknownField(_) => 507,
            Self::NoWords { .. } => 512,
        }
    }
}

/// Returns the query and the fields to print, or every mistake in the arguments.
pub(crate) fn translate<'a>(
    relation: &'a Arc<Relation>,
    arguments: &[Argument],
) -> Result<(Query, Vec<Column<'a>>), Vec<QueryError>> {
    if arguments.len() > MAX_ARGUMENTS {
        return Err(vec![QueryError::TooManyArguments]);
    }
    let selection = QueryArguments::split(arguments, |name| {
        name.eq_ignore_ascii_case("all") || fields::find(relation, name).is_some()
    });
    let mut errors = Vec::new();
    let predicate = translate_terms(relation, selection.terms, &mut errors);
    let mut columns = Vec::with_capacity(selection.return_fields.len());
    let mut returns_all = selection.return_fields.is_empty();
    for argument in selection.return_fields {
        if argument.value.eq_ignore_ascii_case("all") {
            returns_all = true;
        } else if argument.field.is_none()
            && let Some((name, attribute)) = fields::find(relation, &argument.value)
        {
            columns.push(Column { name, attribute, is_requested: true });
        } else {
            errors.push(UnknownFieldError::new(&argument.value).into());
        }
    }
    if !errors.is_empty() {
        return Err(errors);
    }
    if returns_all {
        columns = relation
            .attributes()
            .map(|attribute| Column {
                name: relation.lower_name_of(attribute),
                attribute,
                is_requested: false,
            })
            .collect();
    }
    let mut query = Query::new(relation, predicate, Protocol::Ccso);
    query.projection.clear();
    query.projection.extend(columns.iter().map(|column| column.attribute));
    Ok((query, columns))
}

/// Returns the conjunction of the terms, and adds their mistakes to `errors`.
fn translate_terms(
    relation: &Relation,
    terms: &[Argument],
    errors: &mut Vec<QueryError>,
) -> Predicate {
    if terms.is_empty() {
        errors.push(QueryError::NoTerms);
    }
    let mut predicates = SmallVec::<[_; 4]>::new();
    let mut terms = terms.iter().peekable();
    while let Some(mut term) = terms.next() {
        let attribute = match fields::attribute_of(relation, term) {
            Ok(attribute) => attribute,
            Err(error) => {
                errors.push(error.into());
                continue;
            }
        };
        // qi lets blanks follow the equals sign.
        if term.value.is_empty()
            && !term.quoted
            && let Some(value) = terms.next_if(|next| next.field.is_none())
        {
            term = value;
        }
        if text::words(&term.value).next().is_none() {
            let field = relation.lower_name_of(attribute).to_owned();
            errors.push(QueryError::NoWords { field });
        }
        predicates.push(parse_search_term(relation, attribute, &term.value, term.quoted));
    }
    Predicate::all(predicates)
}
