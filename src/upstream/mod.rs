//! Gets a request to one of an upstream's servers and the reply back. Knows no protocol.
//!
//! A connection whose reply was not read to its end is never used again, so no caller can be
//! handed another's answer. Replies are returned whole, so a retry cannot repeat a record.

mod attempt;
mod balance;
mod budget;
mod cache;
mod cluster;
mod dialer;
mod dns;
mod driver;
mod exchange;
mod failure;
mod health;
mod http_link;
mod line_link;
mod pinned;
mod pool;
mod received;
mod seat;
mod server;
mod upkeep;

pub(crate) use cache::{Cache, Entry, Epoch};
pub(crate) use cluster::Cluster;
pub(crate) use dns::Resolver;
pub(crate) use driver::{Driver, Link, Request};
pub(crate) use failure::{Cause, Failure};
pub(crate) use health::Condition;
pub(crate) use http_link::{HttpLink, MediaTypes};
pub(crate) use line_link::LineLink;
pub(crate) use pinned::Pinned;
pub(crate) use received::{Part, Parts, Received};
pub(crate) use seat::Seat;
pub(crate) use server::ServerReport;

pub(crate) type Outcome = Result<Received, Failure>;
