//! A client's question, and one upstream's answer to it.

use std::fmt;
use std::sync::Arc;

use super::{Attribute, Fault, Predicate, Record, Relation};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Protocol {
    Snqp,
    Ccso,
    Cnrp,
}

impl Protocol {
    pub(crate) const ALL: [Self; 3] = [Self::Snqp, Self::Ccso, Self::Cnrp];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Snqp => "snqp",
            Self::Ccso => "ccso",
            Self::Cnrp => "cnrp",
        }
    }

    pub(crate) fn default_port(self) -> u16 {
        match self {
            Self::Snqp => 4224,
            Self::Ccso => 105,
            Self::Cnrp => 1096,
        }
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Query {
    pub relation: Arc<Relation>,
    pub predicate: Predicate,
    /// The attributes the client will see. Records may lack all others.
    pub projection: Vec<Attribute>,
    /// What the client spoke. An upstream that speaks the same has the last word on a match.
    pub dialect: Protocol,
    pub arrangement: Arrangement,
}

impl Query {
    /// Asks for every attribute of the matching records, in no particular order.
    pub(crate) fn new(relation: &Arc<Relation>, predicate: Predicate, dialect: Protocol) -> Self {
        Self {
            projection: relation.attributes().collect(),
            relation: Arc::clone(relation),
            predicate,
            dialect,
            arrangement: Arrangement::default(),
        }
    }
}

/// What is done to the merged records before the client sees them, in the order of the fields.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Arrangement {
    /// Gives unranked answers an order that does not depend on which replica answered.
    pub repeatable: bool,
    pub order: Vec<SortKey>,
    pub distinct: bool,
    pub skip: usize,
    pub limit: Option<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SortKey {
    pub attribute: Attribute,
    pub descending: bool,
}

/// Records that match a query. Without a fault, they are all that do.
#[derive(Clone, Debug, Default)]
pub(crate) struct Answer {
    pub records: Vec<Record>,
    pub faults: Vec<Fault>,
    /// The order of the records means something, and is the same each time.
    pub ordered: bool,
}

impl From<Fault> for Answer {
    fn from(fault: Fault) -> Self {
        Self { faults: vec![fault], ..Self::default() }
    }
}
