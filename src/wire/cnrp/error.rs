//! The error type of the CNRP parsers.
//!
//! The messages reach clients, in statuses and in faults.

use std::fmt::Display;

use super::xml_reader::{MAX_DEPTH, MAX_TREE_ELEMENTS};

/// The reason why a document is not well-formed XML, or not the CNRP document that was expected.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum XmlError {
    /// The XML reader rejected the document, with this message.
    #[error("malformed XML: {0}")]
    Syntax(String),
    /// The bytes are not valid in the document's encoding, which is named here.
    #[error("malformed XML: the document is not valid {0}")]
    InvalidEncoding(&'static str),
    /// The document ended before all its elements were closed.
    #[error("malformed XML: the document ends inside an element")]
    Truncated,
    /// An end tag does not match the element that is open.
    #[error("malformed XML: </{end_tag}> does not close <{open_element}>")]
    MismatchedEndTag { end_tag: String, open_element: String },
    /// Elements are nested more deeply than the parser allows.
    #[error("elements are nested over {MAX_DEPTH} deep")]
    TooDeep,
    /// The parts of the document that are read as trees are too large.
    #[error("the document has over {MAX_TREE_ELEMENTS} elements apart from its resources")]
    TooManyElements,
    /// The document refers to this entity, which is not one of XML's predefined ones.
    #[error("the entity &{0}; is not expanded")]
    UnknownEntity(String),
    /// The document does not have exactly one root element, named `cnrp`.
    #[error("not one <cnrp> document")]
    NotCnrp,
    /// A request does not hold exactly one query.
    #[error("<cnrp> must hold one <query> or <servicequery>")]
    NotOneQuery,
    /// This child of a query has child elements.
    #[error("<{0}> must hold only text")]
    NotText(String),
    /// A query does not ask for exactly one id or common name.
    #[error("<query> must hold one <id>, or one <commonname> and its properties")]
    NotOneSubject,
    /// A reply has no `results` element.
    #[error("the reply has no <results>")]
    NoResults,
    /// A reply's `results` element has this child, which CNRP does not define.
    #[error("unknown element <{0}>")]
    UnknownElement(String),
}

impl XmlError {
    /// Wraps an error from the XML reader, which has several error types.
    pub(super) fn syntax(error: impl Display) -> Self {
        Self::Syntax(error.to_string())
    }
}
