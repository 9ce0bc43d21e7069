//! Binds a parsed `select` to a relation, which turns it into a [`Query`].

use std::sync::Arc;

use super::{Column, Condition, Name, Select, SqlError, parse_block};
use crate::ir::{Attribute, Comparison, Paging, Predicate, Protocol, Query, Relation, SortKey};

/// Resolves a statement's names and builds its query. `comparison` is what `=` means.
///
/// Every unknown name is reported, not only the first.
pub(crate) fn bind(
    select: Select,
    relations: &[Arc<Relation>],
    comparison: Comparison,
) -> Result<Query, Vec<SqlError>> {
    let relation =
        relations.iter().find(|relation| relation.name.eq_ignore_ascii_case(&select.relation.text));
    let Some(relation) = relation else {
        let mut errors = vec![unknown_relation(&select.relation)];
        errors.extend(select.columns.iter().map(unknown_attribute));
        if let Some(condition) = &select.condition {
            report_all_attributes(condition, &mut errors);
        }
        return Err(errors);
    };
    let alias = select.alias.as_ref().map_or("", |alias| &alias.text);
    let mut binder = Binder { relation, alias, comparison, errors: Vec::new() };
    let projection: Vec<Attribute> =
        select.columns.iter().map(|column| binder.attribute(column)).collect();
    let predicate = match select.condition {
        Some(condition) => binder.predicate(condition),
        None => Predicate::Always(true),
    };
    let sort_keys = select.order.iter().map(|(column, descending)| SortKey {
        attribute: binder.attribute(column),
        descending: *descending,
    });
    let mut query = Query::new(relation, predicate, Protocol::Snqp);
    query.paging = Paging {
        stable_order: select.limit.is_some() || select.offset > 0,
        preferences: Vec::new(),
        sort_keys: sort_keys.collect(),
        distinct: select.distinct,
        offset: select.offset,
        limit: select.limit,
    };
    if !projection.is_empty() {
        query.projection.clear();
        for attribute in projection {
            if !query.projection.contains(&attribute) {
                query.projection.push(attribute);
            }
        }
    }
    if binder.errors.is_empty() { Ok(query) } else { Err(binder.errors) }
}

/// The reason why a text could not be turned into exactly one query.
#[derive(Debug, thiserror::Error)]
pub(crate) enum SingleQueryError {
    /// The text has no statement, or more than one.
    #[error("Give exactly one query")]
    NotOneStatement,
    /// The statement has these errors, which are displayed one to a line.
    #[error("{}", .0.iter().map(SqlError::to_string).collect::<Vec<_>>().join("\n"))]
    Invalid(Vec<SqlError>),
}

/// Parses and binds text that must be exactly one query.
pub(crate) fn single_query(
    sql: &str,
    relations: &[Arc<Relation>],
    comparison: Comparison,
) -> Result<Query, SingleQueryError> {
    let Ok([statement]) = <[_; 1]>::try_from(parse_block(sql)) else {
        return Err(SingleQueryError::NotOneStatement);
    };
    let select = statement.map_err(|error| SingleQueryError::Invalid(vec![error]))?;
    bind(select, relations, comparison).map_err(SingleQueryError::Invalid)
}

fn unknown_relation(name: &Name) -> SqlError {
    SqlError::semantic(format!("Unknown relation, \"{}\"", name.text), name.position)
}

fn unknown_attribute(Column { name, .. }: &Column) -> SqlError {
    SqlError::semantic(
        format!("Attribute \"{}\" not found in any relation used", name.text),
        name.position,
    )
}

/// Reports every attribute in the condition as unknown, for a statement whose relation is unknown.
fn report_all_attributes(condition: &Condition, errors: &mut Vec<SqlError>) {
    match condition {
        Condition::Equals(column, _) | Condition::Like(column, _) => {
            errors.push(unknown_attribute(column))
        }
        Condition::Not(inner) => report_all_attributes(inner, errors),
        Condition::And(operands) | Condition::Or(operands) => {
            for operand in operands {
                report_all_attributes(operand, errors);
            }
        }
    }
}

/// Resolves the names in one statement against its relation, collecting errors as it goes.
struct Binder<'a> {
    relation: &'a Relation,
    alias: &'a str,
    comparison: Comparison,
    errors: Vec<SqlError>,
}

impl Binder<'_> {
    /// Resolves a column. For an unknown name, it records the error and returns a placeholder.
    fn attribute(&mut self, column: &Column) -> Attribute {
        if let Some(qualifier) = &column.qualifier
            && !qualifier.text.eq_ignore_ascii_case(self.alias)
            && !qualifier.text.eq_ignore_ascii_case(&self.relation.name)
        {
            self.errors.push(unknown_relation(qualifier));
        }
        let Some(attribute) = self.relation.find(&column.name.text) else {
            self.errors.push(unknown_attribute(column));
            return self.relation.source();
        };
        attribute
    }

    fn predicate(&mut self, condition: Condition) -> Predicate {
        let relation = self.relation;
        // The operands are collected first, because `all` and `any` stop reading once the result is
        // decided, and errors in the later ones would be missed.
        let mut bind_operands = |operands: Vec<Condition>| {
            operands.into_iter().map(|operand| self.predicate(operand)).collect::<Vec<_>>()
        };
        match condition {
            Condition::And(operands) => Predicate::all(bind_operands(operands)),
            Condition::Or(operands) => Predicate::any(bind_operands(operands)),
            Condition::Not(inner) => self.predicate(*inner).negated(),
            Condition::Equals(column, value) => {
                relation.compare(self.attribute(&column), self.comparison, value)
            }
            Condition::Like(column, value) => {
                relation.compare(self.attribute(&column), Comparison::Whole, value)
            }
        }
    }
}
