//! From a parsed `select` to the IR.

use std::sync::Arc;

use super::{Column, Condition, Select, SqlError, parse_block};
use crate::ir::{
    Arrangement, Attribute, Comparison, Predicate, Protocol, Query, Relation, SortKey,
};

/// Reports every unknown name, not only the first. `comparison` is what `=` means.
pub(crate) fn bind(
    select: Select,
    relations: &[Arc<Relation>],
    comparison: Comparison,
) -> Result<Query, Vec<SqlError>> {
    let named = relations.iter().find(|own| own.name.eq_ignore_ascii_case(&select.relation.text));
    let Some(relation) = named else {
        let message = format!("Unknown relation, \"{}\"", select.relation.text);
        let mut errors = vec![SqlError::semantic(message, select.relation.at)];
        errors.extend(select.columns.iter().map(unknown_attribute));
        select.condition.iter().for_each(|condition| unknown_attributes(condition, &mut errors));
        return Err(errors);
    };
    let alias = select.alias.as_ref().map_or("", |alias| &alias.text);
    let mut binder = Binder { relation, alias, comparison, errors: Vec::new() };
    let projection: Vec<Attribute> = select.columns.iter().map(|c| binder.attribute(c)).collect();
    let predicate = select.condition.map_or(Predicate::Always(true), |c| binder.predicate(c));
    let order = select.order.iter().map(|(column, descending)| SortKey {
        attribute: binder.attribute(column),
        descending: *descending,
    });
    let mut query = Query::new(relation, predicate, Protocol::Snqp);
    query.arrangement = Arrangement {
        repeatable: select.limit.is_some() || select.offset > 0,
        preferences: Vec::new(),
        order: order.collect(),
        distinct: select.distinct,
        skip: select.offset,
        limit: select.limit,
    };
    if !projection.is_empty() {
        query.projection.clear();
        for attribute in projection {
            query.projection.extend((!query.projection.contains(&attribute)).then_some(attribute));
        }
    }
    if binder.errors.is_empty() { Ok(query) } else { Err(binder.errors) }
}

/// Parses and binds text that must be exactly one query.
pub(crate) fn single_query(
    sql: &str,
    relations: &[Arc<Relation>],
    comparison: Comparison,
) -> Result<Query, String> {
    let [statement] = <[_; 1]>::try_from(parse_block(sql)).map_err(|_| "Give exactly one query")?;
    let bound = statement
        .map_err(|error| vec![error])
        .and_then(|select| bind(select, relations, comparison));
    bound.map_err(|errors| errors.iter().map(SqlError::to_string).collect::<Vec<_>>().join("\n"))
}

fn unknown_attribute(Column { name, .. }: &Column) -> SqlError {
    SqlError::semantic(
        format!("Attribute \"{}\" not found in any relation used", name.text),
        name.at,
    )
}

fn unknown_attributes(condition: &Condition, errors: &mut Vec<SqlError>) {
    match condition {
        Condition::Equals(column, _) | Condition::Like(column, _) => {
            errors.push(unknown_attribute(column))
        }
        Condition::Not(inner) => unknown_attributes(inner, errors),
        Condition::And(parts) | Condition::Or(parts) => {
            parts.iter().for_each(|part| unknown_attributes(part, errors))
        }
    }
}

struct Binder<'a> {
    relation: &'a Relation,
    alias: &'a str,
    comparison: Comparison,
    errors: Vec<SqlError>,
}

impl Binder<'_> {
    /// For an unknown name, notes the error and returns a stand-in.
    fn attribute(&mut self, column @ Column { qualifier, name }: &Column) -> Attribute {
        let is_ours = |name: &str| {
            [self.alias, &self.relation.name].iter().any(|own| own.eq_ignore_ascii_case(name))
        };
        if let Some(other) = qualifier.as_ref().filter(|qualifier| !is_ours(&qualifier.text)) {
            self.errors.push(SqlError::semantic(
                format!("Unknown relation, \"{}\"", other.text),
                other.at,
            ));
        }
        self.relation.find(&name.text).unwrap_or_else(|| {
            self.errors.push(unknown_attribute(column));
            self.relation.source()
        })
    }

    fn predicate(&mut self, condition: Condition) -> Predicate {
        let relation = self.relation;
        // Collected first, since a predicate stops reading its parts once it is decided.
        let mut each = |parts: Vec<Condition>| {
            parts.into_iter().map(|p| self.predicate(p)).collect::<Vec<_>>()
        };
        match condition {
            Condition::And(parts) => Predicate::all(each(parts)),
            Condition::Or(parts) => Predicate::any(each(parts)),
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
