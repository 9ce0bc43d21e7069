//! Faults: what an answer says about the records it may be missing.

use std::fmt;
use std::sync::Arc;

use super::source;
use super::text::one_line;

/// A repository as clients see it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Origin {
    /// `protocol://host:port`
    pub location: String,
    pub description: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FaultKind {
    /// Unreachable, timed out or cut short.
    Unavailable,
    /// The upstream returned an error that may pass.
    Busy,
    /// The upstream returned an error, or something that is not its protocol.
    Error,
    /// No request that the upstream accepts is sure to find every match.
    Requirement,
}

impl FaultKind {
    pub(crate) const ALL: [Self; 4] =
        [Self::Unavailable, Self::Busy, Self::Error, Self::Requirement];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Unavailable => "unavailable",
            Self::Busy => "busy",
            Self::Error => "error",
            Self::Requirement => "requirement",
        }
    }

    fn preposition(self) -> &'static str {
        match self {
            Self::Unavailable => " with ",
            Self::Busy | Self::Error => " from ",
            Self::Requirement => " for ",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Fault {
    pub kind: FaultKind,
    /// Always one line.
    pub error: String,
    pub origin: Arc<Origin>,
}

impl Fault {
    pub(crate) fn new(kind: FaultKind, error: &str, origin: &Arc<Origin>) -> Self {
        Self { kind, error: one_line(error), origin: Arc::clone(origin) }
    }

    /// Reads a fault that an upstream reports about a repository behind it, in the form we write.
    pub(crate) fn relayed(kind: FaultKind, line: &str) -> Option<Self> {
        line.rmatch_indices(kind.preposition()).find_map(|(at, preposition)| {
            let rest = &line[at + preposition.len()..];
            let (place, description) = rest.split_once(' ').unwrap_or((rest, ""));
            let origin = place.contains("://").then(|| Origin {
                location: one_line(source::location(place)),
                description: one_line(description),
            })?;
            Some(Self::new(kind, &line[..at], &Arc::new(origin)))
        })
    }

    /// As [`Self::relayed`], blaming `upstream` itself when the line names no repository.
    pub(crate) fn reported(kind: FaultKind, line: &str, upstream: &Arc<Origin>) -> Self {
        Self::relayed(kind, line).unwrap_or_else(|| Self::new(kind, line, upstream))
    }
}

/// The wording of RFC 2259 §3.9. The location can be pasted into a condition on `Source`.
impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Origin { location, description } = &*self.origin;
        write!(f, "{}{}{location}/*", self.error, self.kind.preposition())?;
        if description.is_empty() { Ok(()) } else { write!(f, " {description}") }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fault_is_read_back_from_its_own_line() {
        let origin = Origin { location: "ccso://h:1".into(), description: "Hall for Arts".into() };
        let fault = Fault::new(FaultKind::Requirement, "No key for this", &Arc::new(origin));
        assert_eq!(fault.to_string(), "No key for this for ccso://h:1/* Hall for Arts");
        assert_eq!(Fault::relayed(fault.kind, &fault.to_string()), Some(fault));
    }
}
