//! WHOIS++ (RFC 1835), and the Common Indexing Protocol that rides on it.

pub(crate) mod cip;
mod reply;
mod request;
mod writer;

pub(crate) use reply::{Block, Reply, ReplyFramer};
pub(crate) use request::{Constraint, Expression, Request, escape};
pub(crate) use writer::Writer;
