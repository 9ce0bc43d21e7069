//! The codec of the Simple Nomenclator Query Protocol (RFC 2259), including its subset of SQL.

mod reply;
pub(crate) mod sql;
mod time;
mod writer;

pub(crate) use reply::{Reply, ReplyFramer, Status, complete_tuples_len};
pub(crate) use time::{format_time, parse_time};
pub(crate) use writer::{ReplyWriter, quote};
