//! The codec of the CCSO nameserver protocol (Ph), following the 1992 specification and RFC 2378.

mod command;
mod fields;
mod framer;
mod qi_command;
mod reply;
mod value;
mod writer;

pub(crate) use command::{Argument, Command, QueryArguments, is_query};
pub(crate) use fields::{FieldDescriptor, parse_fields};
pub(crate) use framer::ReplyFramer;
pub(crate) use qi_command::{QiArgument, QiCommand};
pub(crate) use reply::{
    IndexedLine, Reply, Status, coded_lines, complete_entries_len, last_code, split_replies,
};
pub(crate) use value::{is_sendable, parse_search_term, quote_value, write_value};
pub(crate) use writer::ReplyWriter;

/// Every fault line starts with this label. Lynx shows a line only from its second colon on, and
/// without the label that would be the colon in the location.
pub(crate) const FAULT_LABEL: &str = "Incomplete: ";
