//! SMQP: the broker, the proxy in front of it, and the bridge to the directories.

mod bridge;
pub(crate) mod conformance;
pub(crate) mod durability;
mod proxy;
mod redirects;
