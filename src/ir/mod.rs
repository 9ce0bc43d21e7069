//! The intermediate representation (IR): the query and answer types that every protocol is
//! translated to and from.
//!
//! Nothing here does I/O, and [`Predicate::eval_partial`] is the only place that decides whether a
//! record matches a query.

mod describe;
mod fault;
mod matching_rule;
mod pattern;
mod predicate;
mod query;
mod record;
mod referral;
mod relation;
mod server_times;
pub(crate) mod source;
mod term;
pub(crate) mod text;
mod top_k;
mod topic;
mod values;
mod words;
mod write;

pub(crate) use fault::{Fault, FaultKind, UpstreamId};
pub(crate) use matching_rule::{Insignificant, MatchingRule};
pub(crate) use pattern::{Pattern, Token};
pub(crate) use predicate::Predicate;
pub(crate) use query::{
    Answer, CnrpProperty, Paging, Protocol, Query, RecordOrder, SortKey, Validator, Via,
};
pub(crate) use record::{Record, RecordBuilder, union_records};
pub(crate) use referral::Referral;
pub(crate) use relation::{Attribute, Relation};
pub(crate) use server_times::ServerTimes;
pub(crate) use term::{Comparison, Term};
pub(crate) use top_k::{Origin, TopK};
pub(crate) use topic::{MAX_LEVELS, Topic, TopicError};
pub(crate) use values::{ValueList, Values};
pub(crate) use words::{Centroid, WordIndex, WordList};
pub(crate) use write::{LoginStep, Selector, Write, WriteField, WriteKind, WriteReply};
