//! The CNRP listener.

mod http;
mod paced;
mod query;
mod resolve;

pub(crate) use http::serve;
