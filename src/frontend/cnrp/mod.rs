//! The CNRP frontend.
//!
//! `http` carries the documents, `resolve` answers each one, and `query` translates it to the IR.
//! Section numbers in these modules refer to draft 06 of the CNRP specification.

mod http;
mod query;
mod resolve;
mod results;
mod status;

pub(crate) use http::serve;
