//! SMQP: the broker, the proxy in front of it, and the bridge to the directories.

pub(crate) mod backup;
pub(crate) mod capacity;
pub(crate) mod conformance;
mod directory;
pub(crate) mod durability;
pub(crate) mod format_1;
mod moves;
mod proxy;
mod redirects;
mod rights;
