//! The message with which a result names the upstreams that are missing from an answer.

use rasn_ldap::ResultCode;

use super::Status;
use crate::ir::{Fault, FaultKind};

const PREFIX: &str = "The answer is incomplete: ";
const SEPARATOR: &str = " | ";
/// A message names this many faults, and counts the rest.
const MAX_NAMED_FAULTS: usize = 10;

/// The first of these kinds that an answer has decides its code.
const CODES: [(FaultKind, ResultCode); 4] = [
    (FaultKind::Unavailable, ResultCode::Unavailable),
    (FaultKind::Error, ResultCode::Other),
    (FaultKind::Busy, ResultCode::Busy),
    (FaultKind::Unsupported, ResultCode::UnwillingToPerform),
];

impl Status {
    /// Returns the result for an answer with these faults, or `None` if there are none.
    pub(crate) fn incomplete(faults: &[Fault]) -> Option<Self> {
        let (_, code) =
            CODES.into_iter().find(|(kind, _)| faults.iter().any(|fault| fault.kind == *kind))?;
        let mut texts: Vec<String> =
            faults.iter().take(MAX_NAMED_FAULTS).map(Fault::to_string).collect();
        if faults.len() > MAX_NAMED_FAULTS {
            texts.push(format!("and {} more", faults.len() - MAX_NAMED_FAULTS));
        }
        Some(Self::new(code, format!("{PREFIX}{}", texts.join(SEPARATOR))))
    }
}

/// Reads the faults back from a gateway's message. Any other message gives `None`.
pub(crate) fn relayed_faults(message: &str) -> Option<Vec<Fault>> {
    let parse = |line| CODES.iter().find_map(|(kind, _)| Fault::parse_relayed(*kind, line));
    let faults: Vec<Fault> =
        message.strip_prefix(PREFIX)?.split(SEPARATOR).filter_map(parse).collect();
    if faults.is_empty() { None } else { Some(faults) }
}
