//! The operator's HTTP endpoints. None of them changes anything.

mod console;
mod gauges;
mod http;
mod status;
mod trial;

pub(crate) use console::{Console, ListenerView, View};
pub(crate) use http::serve;
