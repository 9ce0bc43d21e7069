//! SMQP upstreams: remote servers, and our own broker.

mod channel;
mod driver;
mod forward;
mod hub;
mod socket;
mod topics;

pub(crate) use channel::Channel;
pub(crate) use driver::Connector;
pub(crate) use hub::{Hub, Reach, Setback};
pub(crate) use topics::{Topics, listing_faults, topic_fields};
