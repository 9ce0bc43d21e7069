//! Writes a query's result as CCSO reply lines.
//!
//! Faults go first, with negated codes, then the count, the entries and the final line. The Net::PH
//! client loses step with any other order.

use super::query::Column;
use crate::ir::{Fault, FaultKind, Record};
use crate::wire::ccso::{FAULT_LABEL, ReplyWriter};

fn fault_code(kind: FaultKind) -> i32 {
    match kind {
        FaultKind::Unavailable | FaultKind::Busy => 475,
        FaultKind::Error => 502,
        FaultKind::Unsupported => 515,
    }
}

/// Writes the faults and the match count. If there are no records, it writes the final line in
/// place of the count, and the reply is complete.
pub(crate) fn write_head(reply: &mut ReplyWriter<'_>, faults: &[Fault], record_count: usize) {
    for fault in faults {
        reply.line(-fault_code(fault.kind), &format!("{FAULT_LABEL}{fault}"));
    }
    if record_count > 0 {
        reply.match_count(record_count);
    } else if let Some(code) = faults.iter().map(|fault| fault_code(fault.kind)).min() {
        reply.status(code, "The search is incomplete; some repositories did not answer it.");
    } else {
        reply.status(501, "No matches to your query.");
    }
}

/// Writes one record. Entries are numbered from 1. For another gateway, a field's name is repeated
/// for each of its values, so that they can be told from the lines of one value.
pub(crate) fn write_entry(
    reply: &mut ReplyWriter<'_>,
    number: usize,
    record: &Record,
    columns: &[Column<'_>],
    is_for_gateway: bool,
) {
    let width = columns.iter().map(|column| column.name.len()).max().unwrap_or(0);
    for column in columns {
        let value = record.get(column.attribute);
        if is_for_gateway && !value.is_empty() {
            for value in record.values(column.attribute).iter() {
                reply.field(-200, number, column.name, width, value);
            }
        } else if !value.is_empty() {
            reply.field(-200, number, column.name, width, value);
        } else if column.is_requested {
            reply.field(-508, number, column.name, width, "Not present in entry.");
        }
    }
}
