//! Faults, by which an answer names the upstreams whose records may be missing from it.
//!
//! A fault is written as one line that can be parsed back, so it survives a chain of gateways.

use std::fmt;
use std::sync::Arc;

use super::source;
use super::text::one_line;

/// The identity of an upstream as clients see it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct UpstreamId {
    /// The location has the form `protocol://host:port`.
    pub location: String,
    pub description: String,
}

/// The reason why an upstream's records may be missing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FaultKind {
    /// The upstream was unreachable or timed out, or its reply was cut short.
    Unavailable,
    /// The upstream returned an error that may be temporary.
    Busy,
    /// The upstream returned an error, or something that is not its protocol.
    Error,
    /// No request that the upstream accepts is sure to find every match.
    Unsupported,
}

impl FaultKind {
    pub(crate) const ALL: [Self; 4] =
        [Self::Unavailable, Self::Busy, Self::Error, Self::Unsupported];

    /// Returns the name that metrics and other output use for this kind.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Unavailable => "unavailable",
            Self::Busy => "busy",
            Self::Error => "error",
            Self::Unsupported => "requirement",
        }
    }

    /// Returns the word that joins the message to the location in a fault's line.
    fn preposition(self) -> &'static str {
        match self {
            Self::Unavailable => " with ",
            Self::Busy | Self::Error => " from ",
            Self::Unsupported => " for ",
        }
    }
}

/// A notice that some of an upstream's records may be missing from an answer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Fault {
    pub kind: FaultKind,
    /// The message is always one line.
    pub message: String,
    pub upstream_id: Arc<UpstreamId>,
}

impl Fault {
    pub(crate) fn new(kind: FaultKind, message: &str, upstream_id: &Arc<UpstreamId>) -> Self {
        Self { kind, message: one_line(message), upstream_id: Arc::clone(upstream_id) }
    }

    /// Parses a fault that an upstream reports about one of its own upstreams, in the form that
    /// `Display` writes. Returns `None` if the line names no location.
    pub(crate) fn parse_relayed(kind: FaultKind, line: &str) -> Option<Self> {
        for (index, preposition) in line.rmatch_indices(kind.preposition()) {
            let rest = &line[index + preposition.len()..];
            let (uri, description) = rest.split_once(' ').unwrap_or((rest, ""));
            if uri.contains("://") {
                let upstream_id = UpstreamId {
                    location: one_line(source::location(uri)),
                    description: one_line(description),
                };
                return Some(Self::new(kind, &line[..index], &Arc::new(upstream_id)));
            }
        }
        None
    }

    /// Does the same as [`Self::parse_relayed`], but attributes the fault to `upstream_id` if the
    /// line names no location.
    pub(crate) fn from_reply_line(
        kind: FaultKind,
        line: &str,
        upstream_id: &Arc<UpstreamId>,
    ) -> Self {
        Self::parse_relayed(kind, line).unwrap_or_else(|| Self::new(kind, line, upstream_id))
    }
}

/// Uses the wording of RFC 2259 §3.9. The location can be pasted into a condition on `Source`.
impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let UpstreamId { location, description } = &*self.upstream_id;
        write!(f, "{}{}{location}/*", self.message, self.kind.preposition())?;
        if description.is_empty() { Ok(()) } else { write!(f, " {description}") }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fault_is_parsed_back_from_its_line() {
        let upstream =
            UpstreamId { location: "ccso://h:1".into(), description: "Hall for Arts".into() };
        let fault = Fault::new(FaultKind::Unsupported, "No key for this", &Arc::new(upstream));
        assert_eq!(fault.to_string(), "No key for this for ccso://h:1/* Hall for Arts");
        assert_eq!(Fault::parse_relayed(fault.kind, &fault.to_string()), Some(fault));
    }
}
