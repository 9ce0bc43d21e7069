//! The Simple Nomenclator Query Protocol, RFC 2259.

mod reply;
pub(crate) mod sql;
mod time;
mod writer;

pub(crate) use reply::{Reply, ReplyFramer, Status, whole_tuples};
pub(crate) use time::{parse_time, write_time};
pub(crate) use writer::{ReplyWriter, quote};
