//! The client side of SMQP: sessions with remote servers and with the built-in broker.
//!
//! An upstream opens a session and logs in. The client that it returns works the same way over TCP
//! and in this process. Each session belongs to one account, so sessions are not pooled.

mod client;
mod connector;
mod forward;
mod tcp;
mod upstream;

pub(crate) use client::BrokerClient;
pub(crate) use connector::SmqpConnector;
pub(crate) use upstream::{BrokerError, BrokerUpstream, Location};
