//! A client's query, and one upstream's answer to it.
//!
//! A query keeps the meaning that the client gave it, whichever protocol the upstream speaks.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use smallvec::SmallVec;

use super::{
    Attribute, Fault, Predicate, Record, Referral, Relation, ServerTimes, Term, UpstreamId,
};

/// A protocol that a listener or an upstream speaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Protocol {
    Snqp,
    Ccso,
    Cnrp,
    Smqp,
    Whois,
    Ldap,
    /// The JSON API and the search page. No upstream speaks it.
    Http,
}

impl Protocol {
    /// The protocols that an upstream can speak. A listener can speak [`Self::Http`] as well.
    pub(crate) const OF_UPSTREAMS: [Self; 6] =
        [Self::Snqp, Self::Ccso, Self::Cnrp, Self::Smqp, Self::Whois, Self::Ldap];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Snqp => "snqp",
            Self::Ccso => "ccso",
            Self::Cnrp => "cnrp",
            Self::Smqp => "smqp",
            Self::Whois => "whois",
            Self::Ldap => "ldap",
            Self::Http => "http",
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
            Self::Http => 80,
        }
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// A search of one relation, independent of the protocol that it arrived in.
#[derive(Clone, Debug)]
pub(crate) struct Query {
    pub relation: Arc<Relation>,
    pub predicate: Predicate,
    /// The client will see these attributes. Records may lack all others.
    pub projection: SmallVec<[Attribute; 6]>,
    /// This is the protocol that the client spoke. An upstream that speaks the same one has the
    /// final say on what matches. With `None`, the gateway always decides.
    pub client_protocol: Option<Protocol>,
    /// The client wrote in Latin-1. This matters for an upstream whose character set is not known.
    pub latin1: bool,
    /// The client is another gateway, which takes an answer with no fault to be complete.
    pub is_from_gateway: bool,
    /// This upstream has been sent the client's own request as well. Its answer to this query has
    /// only the records that the client's request does not find.
    pub relayed_to: Option<Arc<UpstreamId>>,
    pub paging: Paging,
    /// The client is refused if its page has more records than this.
    pub max_records: usize,
    /// This is the t-bound: nothing cached at or before this time may be used.
    pub fresher_than: Option<Timestamp>,
    /// The client is treated as external, whatever the operator shows to local hosts.
    pub external: bool,
    /// The client's protocol can carry a referral.
    pub accepts_referrals: bool,
    /// An upstream that cannot be asked for every match is asked for those that it can find. The
    /// answer has a fault either way.
    pub accepts_subset: bool,
    /// The client waits no longer than this for any upstream.
    pub time_limit: Option<Duration>,
    /// This is set when the query follows a referral that names a dataset.
    pub dataset: Option<String>,
    /// The query has already passed through these routes.
    pub via: Via,
    /// These are a CNRP client's properties, in the order it sent them, for a CNRP upstream to
    /// match.
    pub cnrp_properties: Vec<CnrpProperty>,
    /// This is set if the access log is on.
    pub server_times: Option<ServerTimes>,
}

/// A property of a CNRP query, kept so that it can be forwarded to a CNRP upstream.
#[derive(Clone, Debug)]
pub(crate) struct CnrpProperty {
    pub attribute: Attribute,
    /// This names the notation of the value, such as `iso3166-2`.
    pub value_type: Option<String>,
    /// This is the property's term as it appears in the predicate. `None` stands for any value.
    pub term: Option<Arc<Term>>,
}

/// The chain of routes that a query has taken through any gateways, with one id for each route.
///
/// Like HTTP's `Via` header, it is used to detect loops.
pub(crate) type Via = SmallVec<[u64; 2]>;

impl CnrpProperty {
    /// Returns whether the value is in a notation that only the CNRP service can match.
    pub(crate) fn is_typed(&self) -> bool {
        self.value_type
            .as_ref()
            .is_some_and(|value_type| !value_type.eq_ignore_ascii_case("freeform"))
    }
}

impl Query {
    /// Builds a query for every attribute of the matching records, in no particular order.
    pub(crate) fn new(
        relation: &Arc<Relation>,
        predicate: Predicate,
        client_protocol: Protocol,
    ) -> Self {
        Self {
            projection: relation.attributes().collect(),
            relation: Arc::clone(relation),
            predicate,
            client_protocol: Some(client_protocol),
            latin1: false,
            is_from_gateway: false,
            relayed_to: None,
            paging: Paging::default(),
            max_records: usize::MAX,
            fresher_than: None,
            external: false,
            accepts_referrals: false,
            accepts_subset: false,
            time_limit: None,
            dataset: None,
            via: Via::new(),
            cnrp_properties: Vec::new(),
            server_times: None,
        }
    }

    /// Returns how many of the first records decide the result: those before the page, and those on
    /// it up to one more than `max_records`.
    pub(crate) fn records_needed(&self) -> usize {
        let on_page = self.paging.limit.unwrap_or(usize::MAX);
        self.paging.offset.saturating_add(on_page.min(self.max_records.saturating_add(1)))
    }
}

/// How the merged records are sorted, deduplicated and paged before the client sees them.
///
/// The steps are applied in the order of the fields.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Paging {
    /// Unranked answers get an order that does not depend on which replica answered.
    pub stable_order: bool,
    /// Within an unranked answer, a record that matches an earlier one of these predicates comes
    /// first.
    pub preferences: Vec<Predicate>,
    pub sort_keys: Vec<SortKey>,
    pub distinct: bool,
    pub offset: usize,
    pub limit: Option<usize>,
}

impl Paging {
    /// Returns whether the records of an answer in this order may have to change places.
    pub(crate) fn reorders(&self, order: RecordOrder) -> bool {
        !self.sort_keys.is_empty()
            || (self.stable_order && order == RecordOrder::Arbitrary)
            || (!self.preferences.is_empty() && order != RecordOrder::Ranked)
    }
}

/// One column of an `order by` clause.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SortKey {
    pub attribute: Attribute,
    pub descending: bool,
}

/// The records of one upstream that match a query.
///
/// If there is no fault and no referral, no matching record is missing.
#[derive(Default)]
pub(crate) struct Answer {
    pub records: Vec<Record>,
    pub faults: Vec<Fault>,
    pub referrals: Vec<Referral>,
    pub order: RecordOrder,
    /// A CNRP service ignored one of a CNRP client's properties, so some records may not have it.
    pub has_ignored_hint: bool,
    /// If the data is older than the query, this is the time up to which it is current.
    pub as_of: Option<Timestamp>,
    /// This is set when the answer was built entirely from the cache.
    pub validator: Option<Box<dyn Validator>>,
}

/// A handle on the cached data that an answer was built from.
///
/// While it is valid, the same query gets the same answer, so a rendered response can be reused.
pub(crate) trait Validator: Send + Sync {
    /// Returns whether the cached data can still be used at `now`.
    fn is_valid(&self, now: std::time::Instant) -> bool;

    /// Records a reuse of the answer as a cache hit.
    fn record_hit(&self);
}

/// What an answer guarantees about the order of its records.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum RecordOrder {
    /// The order may differ from one query to the next.
    #[default]
    Arbitrary,
    /// The order is the same each time.
    Stable,
    /// The records are ordered by relevance, and the order is the same each time.
    Ranked,
}

impl From<Fault> for Answer {
    fn from(fault: Fault) -> Self {
        Self { faults: vec![fault], ..Self::default() }
    }
}
