//! CCSO upstreams, which are assumed to have the restrictions of the original qi server.

mod account;
mod connector;
mod dialect;
mod faults;
mod fields;
mod query;
mod relay;
mod write;

pub(super) use account::open_session;
pub(crate) use connector::CcsoConnector;
pub(crate) use faults::reply_faults;
pub(crate) use fields::{FieldAccess, ServerField};
pub(crate) use query::MAX_WORD_BYTES;
pub(crate) use relay::Relay;
