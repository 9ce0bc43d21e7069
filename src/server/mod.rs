//! Wires a configuration to sockets, replaces it while running, and shuts down in order.
//!
//! A [`Server`] holds the listeners of one running configuration. [`supervise()`] drives it from
//! signals, file changes and the control socket: it reloads, hands over to a new binary, and drains.

mod control;
mod controller;
mod drains;
mod init;
mod instance;
mod listener;
mod signals;
mod snapshot;
mod socket;
mod supervise;
mod upgrade;

pub(crate) use control::{ControlReply, ControlRequest};
pub(crate) use instance::Server;
pub(crate) use signals::Signals;
pub(crate) use snapshot::Snapshot;
pub(crate) use socket::{InheritedFds, ListenError};
pub(crate) use supervise::supervise;
pub(crate) use upgrade::SelfExec;
