//! Runs a query against an upstream that is reached over the network, whatever its protocol.
//!
//! A query goes one way: [`RemoteBackend`] has the schema, `RemotePlan` chooses the requests,
//! [`FetchCtx`] sends each of them, and the protocol's [`Dialect`] reads each reply.

mod backend;
mod context;
mod dialect;
mod plan;
mod schema;

pub(crate) use backend::RemoteBackend;
pub(crate) use context::{FetchCtx, Response};
pub(crate) use dialect::{Dialect, FetchStatus, Fields, NextStep, Projection};
