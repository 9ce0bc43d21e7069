//! The operator's HTTP endpoints. None of them changes anything.
//!
//! The server publishes what is running to an [`AdminState`], and each request reads it from there.

mod gauges;
mod http;
mod query;
mod state;
mod status;

pub(crate) use http::serve;
pub(crate) use state::{AdminState, AdminView, ListenerView};
pub(crate) use status::document as status_document;
