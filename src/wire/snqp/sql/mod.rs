//! The SQL of a query block.
//!
//! `lexer` splits it into tokens, `parser` builds the syntax tree that is defined here, and `bind`
//! resolves its names against a relation to make a query.

mod bind;
mod lexer;
mod parser;

pub(crate) use bind::{SingleQueryError, bind, single_query};
pub(crate) use lexer::Position;
pub(crate) use parser::parse_block;

use crate::ir::Pattern;

/// An identifier, with its position for error messages.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Name {
    pub text: String,
    pub position: Position,
}

/// A reference to an attribute.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Column {
    /// This is the `p` of `p.Surname`.
    pub qualifier: Option<Name>,
    pub name: Name,
}

/// A `where` clause, or a part of one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Condition {
    /// This is `=`, whose meaning depends on the session's comparison type.
    Equals(Column, Pattern),
    /// This is `like`, which always compares the whole value.
    Like(Column, Pattern),
    Not(Box<Condition>),
    And(Vec<Condition>),
    Or(Vec<Condition>),
}

/// A parsed `select` statement, whose names have not been resolved yet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Select {
    pub distinct: bool,
    /// The list is empty for `*`.
    pub columns: Vec<Column>,
    pub relation: Name,
    pub alias: Option<Name>,
    pub condition: Option<Condition>,
    /// Each pair holds a column and whether it is sorted in descending order.
    pub order: Vec<(Column, bool)>,
    pub limit: Option<usize>,
    pub offset: usize,
}

/// The class of an [`SqlError`], which determines its reply code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SqlErrorKind {
    /// The text is not SQL (reply 700).
    Syntax,
    /// The text is SQL, but cannot be answered (reply 750).
    Semantic,
}

/// An error in a statement, with its position in the query block.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message} (line {}, column {})", position.line, position.column)]
pub(crate) struct SqlError {
    pub kind: SqlErrorKind,
    pub message: String,
    pub position: Position,
}

impl SqlError {
    pub(crate) fn semantic(message: String, position: Position) -> Self {
        Self { kind: SqlErrorKind::Semantic, message, position }
    }
}
