//! Sends a request to one of an upstream's servers and returns the reply. This layer knows lines
//! and HTTP, but no directory protocol.
//!
//! A [`Cluster`] holds the servers of one upstream. For each request it picks a server (`selection`,
//! `balance`), sends the request on one of its connections (`attempt`, `pool`), and moves on to
//! another server after a failure (`retry`) or a delay (`race`).
//!
//! A connection whose reply was not read to its end is never used again, so no caller can receive
//! another's reply. Replies are returned whole, so a retry cannot repeat a record.

mod attempt;
mod balance;
mod body;
mod budget;
mod cache;
mod checks;
mod cluster;
mod connector;
mod descriptions;
mod dialer;
mod dns;
mod drain;
mod error;
mod framed;
mod health;
mod http_connection;
mod line_connection;
mod pinned;
mod pool;
mod race;
mod retry;
mod selection;
mod server;
mod session;
mod spool;
mod tasks;

pub(crate) use attempt::Read;
pub(crate) use body::{Body, Chunk, Chunks};
pub(crate) use cache::{Cache, CacheEntry, Generation};
pub(crate) use checks::{CheckError, CheckTarget, SearchCheck};
pub(crate) use cluster::Cluster;
pub(crate) use connector::{Connection, Connector, Request};
pub(crate) use descriptions::{Descriptions, Transcript};
pub(crate) use dns::{DnsError, Resolver};
pub(crate) use error::{UpstreamError, UpstreamErrorKind};
pub(crate) use health::HealthStatus;
pub(crate) use http_connection::{HttpConnection, MediaTypes};
pub(crate) use line_connection::LineConnection;
pub(crate) use pinned::PinnedConnection;
pub(crate) use server::ServerReport;
pub(crate) use session::SessionPermit;
pub(crate) use spool::set_max_spool;

/// The whole reply to a request, or an error that holds as much of the reply as arrived.
pub(crate) type CallResult = Result<Body, UpstreamError>;
