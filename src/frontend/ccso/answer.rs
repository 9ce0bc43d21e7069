//! From an answer to CCSO reply lines.
//!
//! Faults go first and negated, then the count, the entries and the final line: Net::PH loses
//! step with any other order.

use super::query::Column;
use crate::ir::{FaultKind, Record};
use crate::router::Merged;
use crate::wire::ccso::{FAULT_LABEL, ReplyWriter};

fn fault_code(kind: FaultKind) -> i32 {
    match kind {
        FaultKind::Unavailable | FaultKind::Busy => 475,
        FaultKind::Error => 502,
        FaultKind::Requirement => 515,
    }
}

/// Writes all that precedes the entries. False if there are none, and the reply is finished.
pub(crate) fn begin(reply: &mut ReplyWriter<'_>, merged: &Merged) -> bool {
    for fault in &merged.faults {
        reply.line(-fault_code(fault.kind), &format!("{FAULT_LABEL}{fault}"));
    }
    match (merged.records.len(), merged.faults.iter().map(|fault| fault_code(fault.kind)).min()) {
        (0, None) => reply.status(501, "No matches to your query."),
        (0, Some(code)) => {
            reply.status(code, "The search is incomplete; some repositories did not answer it.")
        }
        (count, _) => reply.match_count(count),
    }
    !merged.records.is_empty()
}

pub(crate) fn entry(
    reply: &mut ReplyWriter<'_>,
    index: usize,
    record: &Record,
    columns: &[Column<'_>],
) {
    let width = columns.iter().map(|column| column.name.len()).max().unwrap_or(0);
    for Column { name, attribute, named } in columns {
        match record.get(*attribute) {
            "" if *named => reply.field(-508, index, name, width, "Not present in entry."),
            "" => {}
            value => reply.field(-200, index, name, width, value),
        }
    }
}
