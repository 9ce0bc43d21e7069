//! Turns the error lines of a CCSO reply into faults.

use std::sync::Arc;

use crate::ir::{Fault, FaultKind, UpstreamId};
use crate::wire::Charset;
use crate::wire::ccso::{FAULT_LABEL, Reply, Status, split_replies};

/// Reports whether a code says that the server cannot serve now. qi sends 555 during maintenance.
pub(super) fn is_temporary(code: u32) -> bool {
    matches!(code, 400..=499 | 555)
}

/// Reports whether each of some whole replies is free of faults.
pub(super) fn has_no_fault(replies: &[u8]) -> bool {
    split_replies(replies)
        .all(|reply| reply_faults(&Reply::parse(reply, Charset::Auto), &Arc::default()).is_empty())
}

/// Returns a fault for everything in a reply that says its entries may not be all the matches.
pub(crate) fn reply_faults(reply: &Reply<'_>, upstream_id: &Arc<UpstreamId>) -> Vec<Fault> {
    // A server that fails a query explains in negated lines and then ends in a bare error.
    let error = reply.final_status.iter().filter(|end| end.code >= 300 && end.code != 501);
    let statuses = reply.errors.iter().chain(error.filter(|_| reply.errors.is_empty()));
    let mut faults: Vec<Fault> = statuses.map(|status| fault(status, upstream_id)).collect();
    faults.dedup_by(|later, first| {
        later.upstream_id == first.upstream_id && later.kind == first.kind
    });
    let received = reply.entry_count();
    let ended = reply.final_status.is_some();
    if let Some(announced) =
        reply.announced_count.filter(|count| *count > received && ended && faults.is_empty())
    {
        let error = format!("Only {received} of {announced} matches received");
        faults.push(Fault::new(FaultKind::Error, &error, upstream_id));
    }
    faults
}

/// Makes the fault for an error line. A fault that another gateway relays keeps its upstream.
pub(super) fn fault(status: &Status<'_>, upstream_id: &Arc<UpstreamId>) -> Fault {
    let kinds: &[FaultKind] = match status.code {
        code if is_temporary(code) => &[FaultKind::Busy, FaultKind::Unavailable],
        504 | 515 => &[FaultKind::Unsupported],
        _ => &[FaultKind::Error],
    };
    let labelled = status.text.strip_prefix(FAULT_LABEL);
    let relayed = kinds.iter().find_map(|kind| Fault::parse_relayed(*kind, labelled?));
    relayed.unwrap_or_else(|| Fault::new(kinds[0], &status_text(status), upstream_id))
}

pub(super) fn status_text(status: &Status<'_>) -> String {
    format!("{} ({})", status.text.trim_end_matches('.'), status.code)
}
