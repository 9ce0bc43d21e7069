//! Relates a relation's attributes to one upstream's fields, in both directions.
//!
//! `pushdown` turns a predicate on attributes into requests on fields, and `filter` turns the rows
//! of a reply into the records that match. Nothing here sends a request.

mod centroid;
mod configured;
mod error;
mod filter;
mod pushdown;
mod schema;
mod subset;

pub(crate) use centroid::{CentroidBuilder, ReportError};
pub(crate) use configured::UpstreamMapping;
pub(crate) use error::UnsupportedError;
pub(crate) use filter::{RecordSender, RowFilter};
pub(crate) use pushdown::{Condition, ExactTerms, Planner, Prepared, Requests};
pub(crate) use schema::{Field, ResolvedMapping, Schema, SchemaReport, broken_mapping, find_field};
pub(crate) use subset::searchable_subset;
