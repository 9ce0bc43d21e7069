//! A client's question, and one upstream's answer to it.

use std::fmt;
use std::sync::Arc;

use jiff::Timestamp;
use smallvec::SmallVec;

use super::{Attribute, Fault, Predicate, Record, Referral, Relation, Term};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Protocol {
    Snqp,
    Ccso,
    Cnrp,
    Smqp,
    Whois,
    /// Only for upstreams.
    Ldap,
}

impl Protocol {
    pub(crate) const ALL: [Self; 6] =
        [Self::Snqp, Self::Ccso, Self::Cnrp, Self::Smqp, Self::Whois, Self::Ldap];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Snqp => "snqp",
            Self::Ccso => "ccso",
            Self::Cnrp => "cnrp",
            Self::Smqp => "smqp",
            Self::Whois => "whois",
            Self::Ldap => "ldap",
        }
    }

    pub(crate) fn default_port(self) -> u16 {
        match self {
            Self::Snqp => 4224,
            Self::Ccso => 105,
            Self::Cnrp => 1096,
            Self::Smqp => 720,
            Self::Whois => 63,
            Self::Ldap => 389,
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
    pub projection: SmallVec<[Attribute; 6]>,
    /// What the client spoke. An upstream that speaks the same has the last word on a match.
    /// `None` leaves that to the gateway.
    pub dialect: Option<Protocol>,
    pub arrangement: Arrangement,
    /// The t-bound: nothing cached at or before this time may be used.
    pub fresher_than: Option<Timestamp>,
    /// The client counts as outside, whatever the operator shows to local hosts.
    pub external: bool,
    /// The client's protocol can carry a referral.
    pub takes_referrals: bool,
    /// Set when following a referral that names one.
    pub dataset: Option<String>,
    pub path: Path,
    /// A CNRP client's properties, in its order, for a CNRP upstream to judge.
    pub hints: Vec<Hint>,
}

#[derive(Clone, Debug)]
pub(crate) struct Hint {
    pub attribute: Attribute,
    /// The notation of the value, such as `iso3166-2`.
    pub kind: Option<String>,
    /// As it stands in the predicate. `None` is any value.
    pub term: Option<Arc<Term>>,
}

/// A number for each route, of any gateway, that a query has taken.
pub(crate) type Path = SmallVec<[u64; 2]>;

impl Hint {
    /// Its value is in a notation that only the service can match.
    pub(crate) fn is_typed(&self) -> bool {
        self.kind.as_ref().is_some_and(|kind| !kind.eq_ignore_ascii_case("freeform"))
    }
}

impl Query {
    /// Asks for every attribute of the matching records, in no particular order.
    pub(crate) fn new(relation: &Arc<Relation>, predicate: Predicate, dialect: Protocol) -> Self {
        Self {
            projection: relation.attributes().collect(),
            relation: Arc::clone(relation),
            predicate,
            dialect: Some(dialect),
            arrangement: Arrangement::default(),
            fresher_than: None,
            external: false,
            takes_referrals: false,
            dataset: None,
            path: Path::new(),
            hints: Vec::new(),
        }
    }
}

/// What is done to the merged records before the client sees them, in the order of the fields.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Arrangement {
    /// Gives unranked answers an order that does not depend on which replica answered.
    pub repeatable: bool,
    /// Within an unranked answer, a record that meets an earlier one of these comes first.
    pub preferences: Vec<Predicate>,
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

/// Records that match a query. Without a fault or a referral, they are all that do.
#[derive(Default)]
pub(crate) struct Answer {
    pub records: Vec<Record>,
    pub faults: Vec<Fault>,
    pub referrals: Vec<Referral>,
    pub order: Order,
    /// Set when the data is older than the query.
    pub current_through: Option<Timestamp>,
    /// Set when it was made wholly from the cache.
    pub basis: Option<Box<dyn Basis>>,
}

/// What an answer was made from. While that holds, the same query gets the same answer.
pub(crate) trait Basis: Send + Sync {
    fn holds(&self, now: std::time::Instant) -> bool;

    /// Counts a use of the answer as a use of the cache.
    fn count_use(&self);
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Order {
    #[default]
    Arbitrary,
    /// The same each time.
    Stable,
    /// By relevance, and the same each time.
    Ranked,
}

impl From<Fault> for Answer {
    fn from(fault: Fault) -> Self {
        Self { faults: vec![fault], ..Self::default() }
    }
}
