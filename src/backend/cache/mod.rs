//! Decides when a stored reply may answer a query.
//!
//! The store itself is [`crate::upstream::Cache`], which all upstreams share and which knows only
//! bytes. A reply with a fault, or one that was read under a login, is never stored.

mod policy;
mod subsumption;
mod validator;

pub(crate) use policy::{CacheRequest, UpstreamCache};
pub(crate) use subsumption::supersets;
pub(crate) use validator::ReplyValidator;
