//! The message headers that brokers and their links add to those that SMQP defines.

/// A link sets this to the id that the first broker gave the message.
pub(crate) const ORIGIN_HEADER: &str = "X-Origin";
/// A link sets this to the domains that the message has been through, separated by commas.
pub(crate) const ROUTE_HEADER: &str = "X-Route";
/// A reply or a receipt carries in this the `Cmuid` of the message that it is about.
pub(crate) const IN_REPLY_TO_HEADER: &str = "X-In-Reply-To";
