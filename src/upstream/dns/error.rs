//! The ways in which a name can fail to resolve.

use hickory_resolver::net::NetError;
use hickory_resolver::proto::ProtoError;

/// The reason why a name gave no addresses.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum DnsError {
    /// The text is not a domain name.
    #[error("not a valid name: {0}")]
    InvalidName(ProtoError),
    /// The system's resolver configuration cannot be used.
    #[error("resolv.conf: {0}")]
    ResolvConf(NetError),
    /// hickory could not be set up, or it failed a query.
    #[error(transparent)]
    Resolver(NetError),
    /// No name server answered in time.
    #[error("request timed out")]
    TimedOut,
    /// The name has no records of the types that were asked for.
    #[error("no such name")]
    NoSuchName,
    /// The only target of the SRV records is ".".
    #[error("the service is not offered")]
    ServiceNotOffered,
}
