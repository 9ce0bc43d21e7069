//! Gets a request to one of an upstream's servers and the reply back. Knows no protocol.
//!
//! A connection whose reply was not read to its end is never used again, so no caller can be
//! handed another's answer.

mod cluster;
mod driver;
mod failure;
mod http_link;
mod line_link;
mod pool;

pub(crate) use cluster::Cluster;
pub(crate) use driver::{Driver, Link, Request};
pub(crate) use failure::{Cause, Failure};
pub(crate) use http_link::HttpLink;
pub(crate) use line_link::LineLink;
