//! SMQP: the broker, the proxy in front of it, and the bridge to the directories.

mod bridge;
pub(crate) mod conformance;
mod durability;
mod proxy;
mod redirects;
