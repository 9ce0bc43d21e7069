//! SMQP: the broker, the proxy in front of it, and the bridge to the directories.

pub(crate) mod conformance;
mod directory;
pub(crate) mod durability;
mod moves;
mod proxy;
mod redirects;
