//! The client side of SMQP: sessions with remote servers and with the built-in broker.

mod client;
mod connector;
mod forward;
mod tcp;
mod upstream;

pub(crate) use client::Channel;
pub(crate) use connector::Connector;
pub(crate) use upstream::{Hub, Reach, Setback};
