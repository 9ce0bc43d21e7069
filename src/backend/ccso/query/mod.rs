//! Writes `query` commands that find every match on the original qi, and reads their replies.
//!
//! qi first looks a query's keys up in an index that lacks some words, and only then tests the
//! terms, byte by byte. `index` says which keys are sure, `spelling` how a word may be stored, and
//! `lines` chooses the commands. `request` adds a Ph client's terms as they were typed.

mod index;
mod lines;
mod reply;
mod request;
mod spelling;

pub(crate) use index::{MAX_WORD_BYTES, may_use_wildcard_key};
pub(super) use reply::read;
pub(super) use request::{QueryRequest, prepare};
