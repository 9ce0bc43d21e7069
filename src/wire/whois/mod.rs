//! The codec of WHOIS++ (RFC 1835), and of the Common Indexing Protocol, which is carried over it.

pub(crate) mod cip;
mod reply;
mod request;
mod writer;

pub(crate) use reply::{Block, Reply, ReplyFramer};
pub(crate) use request::{Constraint, Expression, Request, SyntaxError, escape};
pub(crate) use writer::ReplyWriter;
