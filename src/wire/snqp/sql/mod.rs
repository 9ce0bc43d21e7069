//! The SQL of a query block, first as syntax and then bound to a relation.

mod bind;
mod lexer;
mod parser;

pub(crate) use bind::{bind, single_query};
pub(crate) use lexer::Position;
pub(crate) use parser::parse_block;

use crate::ir::Pattern;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Name {
    pub text: String,
    pub at: Position,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Column {
    /// The `p` of `p.Surname`.
    pub qualifier: Option<Name>,
    pub name: Name,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Condition {
    /// `=`, under the session's comparison type.
    Equals(Column, Pattern),
    /// `like`, always on the whole value.
    Like(Column, Pattern),
    Not(Box<Condition>),
    And(Vec<Condition>),
    Or(Vec<Condition>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Select {
    pub distinct: bool,
    /// Empty for `*`.
    pub columns: Vec<Column>,
    pub relation: Name,
    pub alias: Option<Name>,
    pub condition: Option<Condition>,
    /// Each column, and whether it is descending.
    pub order: Vec<(Column, bool)>,
    pub limit: Option<usize>,
    pub offset: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SqlErrorKind {
    /// Not SQL: reply 700.
    Syntax,
    /// SQL that cannot be answered: reply 750.
    Semantic,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message} (line {}, column {})", at.line, at.column)]
pub(crate) struct SqlError {
    pub kind: SqlErrorKind,
    pub message: String,
    pub at: Position,
}

impl SqlError {
    pub(crate) fn semantic(message: String, at: Position) -> Self {
        Self { kind: SqlErrorKind::Semantic, message, at }
    }
}
