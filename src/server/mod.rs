//! Wires a configuration to sockets, replaces it while running, and shuts down in order.
//!
//! A [`Server`] holds the listeners of one running configuration. [`supervise()`] drives it from
//! signals and file changes: it reloads, hands over to a new binary, and drains.

mod instance;
mod listener;
mod snapshot;
mod socket;
mod supervise;
mod upgrade;
mod watch;

pub(crate) use instance::Server;
pub(crate) use snapshot::Snapshot;
pub(crate) use socket::{InheritedFds, ListenError};
pub(crate) use supervise::{Signals, supervise};
pub(crate) use upgrade::SelfExec;
pub(crate) use watch::FileStamps;
